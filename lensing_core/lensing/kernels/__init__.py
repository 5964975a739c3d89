"""The tuned inner loops of LenseFlow and of lensing by interpolation."""
