"""Files that hold several images, each with times, channels and slices, read piece by piece."""
