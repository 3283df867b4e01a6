"""Image restoration by convex feasibility."""

__version__ = "0.1.0"
