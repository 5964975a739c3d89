"""Tiles: overlapping patches whose cores partition a footprint, and one sky for all of them."""
