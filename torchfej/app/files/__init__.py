"""Deblurring files and folders, in one process or in many."""
