"""Machine precision, for the embedding."""

EPS = 2.0**-52
