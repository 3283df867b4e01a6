"""Restoration as modules for torch pipelines."""
