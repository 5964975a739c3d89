"""The flat sky: its grid, transforms, E and B, band powers, and its place on the sphere."""
