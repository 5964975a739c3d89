"""The machine: compiled kernels and their cache, vector lanes, threads and FFT plans."""
