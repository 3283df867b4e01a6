"""Conventions that all the rest shares: tensors, windows, curves, and reads from the device."""
