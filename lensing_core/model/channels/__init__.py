"""Several channels on one sky: their bandpasses, their grids, and the foregrounds that they see."""
