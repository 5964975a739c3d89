"""Fourier transforms on strips of columns, one cache line wide."""
