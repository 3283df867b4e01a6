"""Blind deconvolution: the kernel of a photograph from the photograph alone."""
