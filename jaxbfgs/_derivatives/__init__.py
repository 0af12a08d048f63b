"""Derivatives of a solution, from the pieces that are active there."""
