"""Lensing operators and their derivatives."""
