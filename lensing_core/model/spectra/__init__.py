"""Theory power spectra."""
