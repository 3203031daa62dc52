"""One module or folder for each target."""
