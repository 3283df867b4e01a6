"""Restoring the files of microscopes block by block, in one process or on a cluster."""
