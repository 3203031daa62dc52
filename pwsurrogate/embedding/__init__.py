"""A tree as constraints in an optimisation model."""
