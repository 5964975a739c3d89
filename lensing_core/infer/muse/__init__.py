"""MUSE, the marginal unbiased score expansion (Millea & Seljak 2021).

`simulations` makes the datasets, `scores` fits and scores them, and `newton` turns the scores into
an estimate. `iteration` repeats that for any parameters, and `grid` does it at each r of a grid.
"""
