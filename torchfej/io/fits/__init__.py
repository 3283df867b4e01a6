"""FITS. Its modules load astropy, which is slow, so they are imported only when it is met."""
