"""Estimates, from the image itself, of what the user did not state."""
