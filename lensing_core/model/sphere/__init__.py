"""The sphere as a geometry: the linear model of the large scales, given a lensing template."""
