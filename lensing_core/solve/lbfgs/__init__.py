"""L-BFGS on the profile posterior: its steps, its stages of precision, and when it stops."""
