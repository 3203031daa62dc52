"""From samples to a tree: the search, the integer program and exact regions."""
