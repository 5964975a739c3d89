"""The scores of a flat patch, for the estimator.

`simulations` makes the datasets, `scores` fits and scores them, and `estimate` does it all at once.
"""
