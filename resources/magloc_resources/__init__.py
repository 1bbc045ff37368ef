"""Examples, icons and the manual."""
