"""The Wiener filter: the most probable unlensed field at a fixed φ."""
