"""From scores to an estimate, by MUSE (Millea & Seljak 2021). It does not know where they are from.

`scores` has those of a dataset and of a group, and `newton` turns them into an `Estimate`.
`iteration` repeats that in `Round`s for any parameters, and `grid` does it at each r of a grid.
"""
