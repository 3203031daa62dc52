"""The `.pws` file."""
