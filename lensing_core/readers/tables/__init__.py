"""Spectra, beams and noise curves in text files."""
