"""The only layer that calls the user's function: flat vectors in, values and subgradients out."""
