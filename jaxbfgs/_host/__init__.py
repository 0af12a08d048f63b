"""Running the traced solver on the host with NumPy, so that an eager call need not compile it."""
