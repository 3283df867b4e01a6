"""Deblurring and the layers, built on the sets and the engine."""
