"""Simulated skies and their data."""
