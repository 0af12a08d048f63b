"""Bounds by projection and constraints by an exact penalty, as a layer over the driver."""
