"""Samples of f, φ and parameters from the full posterior."""
