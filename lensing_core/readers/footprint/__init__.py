"""The pixels, mask, depth and edges of one patch, for each kind of data file."""
