"""Configs, users' files and HDF5 results."""
