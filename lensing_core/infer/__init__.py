"""Estimates that are built on maxima and simulations."""
