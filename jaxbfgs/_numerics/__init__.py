"""Array helpers, pytree records and the shortest vector in a hull: what every layer uses."""
