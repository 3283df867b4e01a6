"""TIFF, with what ImageJ, OME and GDAL keep in it."""
