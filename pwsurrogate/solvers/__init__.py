"""One solver-neutral program, and an adapter for each solver."""
