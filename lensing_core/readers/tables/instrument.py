"""Tables of the beam and of the noise spectrum."""

from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.readers.tables.text import by_multipole, read_table
from lensing_core.sky.grid import Array


def too_short(path: Path, end: float, reach: float) -> InputError:
    return InputError(
        f"{path} ends at ℓ = {end:g}, but the data are used up to {reach:.0f}. Extend it, or "
        "lower instrument.ell_max."
    )


def read_beam(path: Path, reach: float) -> Array:
    """B_ℓ from ℓ = 0. A table may end before `reach` only if it has fallen to nothing."""
    ell, beam = by_multipole(read_table(path))[:2]
    if not 0.5 < beam.max() < 2:
        raise InputError(
            f"{path}: the second column peaks at {beam.max():.3g}, but B_ℓ should be near 1 on "
            "large scales. Is it a normalized table of ℓ and B_ℓ?"
        )
    if ell[-1] < reach - 1 and abs(beam[-1]) > 1e-3:
        raise too_short(path, ell[-1], reach)
    return np.interp(np.arange(int(ell[-1]) + 1), ell, beam)


def read_noise(path: Path, column: int, ell_max: float | None) -> Array:
    """N_ℓ from ℓ = 0, and zero outside the table. The column of ℓ is number 1."""
    columns = by_multipole(read_table(path))
    if column > len(columns):
        raise InputError(f"{path} has {len(columns)} columns, but noise_table.column is {column}.")
    ell, noise = columns[0], columns[column - 1]
    if noise.min() <= 0:
        raise InputError(f"{path}: N_ℓ is not positive at ℓ = {ell[noise.argmin()]:g}.")
    if ell_max and ell[-1] < ell_max - 1:
        raise too_short(path, ell[-1], ell_max)
    if not 1e-14 < noise.min() < 1:
        raise InputError(f"{path}: its lowest value, {noise.min():.2g}, is no plain N_ℓ in µK².")
    every = np.arange(int(ell[-1]) + 1)
    return np.exp(np.interp(every, ell, np.log(noise))) * (every >= ell[0])
