"""Whole runs from Python. The commands are a thin layer over this."""
