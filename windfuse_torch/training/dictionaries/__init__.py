"""Training of the dictionaries: one by one, or all through the solver."""
