"""The formats that maps come in: FITS images, HEALPix tables and NumPy arrays."""
