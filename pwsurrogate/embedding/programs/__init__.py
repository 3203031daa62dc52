"""A tree as a solver-neutral program."""
