"""What every folder uses: errors, limits, array types, files, extras and the kernel compiler."""
