"""Maps, masks and depths in FITS, HEALPix and NumPy files."""
