"""What the user did not say and the image shows."""
