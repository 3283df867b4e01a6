"""Closed convex sets: each is one thing known about an image."""
