"""A tree as constraints, and its global optimum."""
