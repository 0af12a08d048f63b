"""Bounds and constraints, as a layer over the driver: SQP, and a merit function for other methods."""
