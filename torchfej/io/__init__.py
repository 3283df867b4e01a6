"""Image and kernel files."""
