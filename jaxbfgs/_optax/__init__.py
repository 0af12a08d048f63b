"""The methods and searches as optax transformations."""
