"""Separating a convex set from zero (Guo and Lewis, Rescaling nonsmooth optimization)."""
