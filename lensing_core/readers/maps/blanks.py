"""Pixels without data, however a file marks them, and values that no CMB map can hold."""

import logging
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
LARGEST_UK = 1e7  # the CMB's own temperature is 2.7e6 µK
LARGEST_RMS_UK = 1e5  # the dipole is 3e3 µK
LEAST_OUTLIER_UK = 5000.0  # from the median. The CMB's anisotropy stays within 700.
OUTLIER_SIGMAS = 30.0
LEAST_REPEATS = 4  # of a floating-point value, which no sky with noise has twice


def filler(values: Array) -> Array:
    """True for the pixels of one component that hold a constant, such as 0 or −999, for no data."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 3:
        return values == 0
    # A map that was rounded repeats every value, so a filler must be far more common than the rest.
    usual = np.sort(counts)[-3]
    is_filler = (counts >= max(LEAST_REPEATS, 3 * usual)) | ((levels == 0) & (usual == 1))
    return np.isin(values, levels[is_filler])


def with_blanks(path: Path, maps: Array) -> Array:
    """Return maps `[component, ...]` in µK, with NaN in each pixel that holds no usable data."""
    maps = np.where([filler(values) for values in maps], np.nan, maps)
    impossible = np.zeros(maps.shape[1:], bool)
    for values in maps:
        if not len(known := values[np.isfinite(values)]):
            continue
        median = np.median(known)
        rms = 1.4826 * np.median(
            np.abs(known - median)
        )  # that of a Gaussian, whatever the outliers
        if rms > LARGEST_RMS_UK or abs(median) > LARGEST_UK:
            raise InputError(
                f"{path} has values of about {max(rms, abs(median)):.1g} µK, which no CMB map can "
                "hold. Its unit is probably wrong: set data.units."
            )
        impossible |= np.abs(values - median) > max(LEAST_OUTLIER_UK, OUTLIER_SIGMAS * rms)
    if impossible.any():
        log.info(
            f"{path}: {impossible.sum()} pixels are too far from the rest to be CMB or noise, by "
            f"up to {np.nanmax(np.abs(maps[:, impossible])):.1g} µK. They count as blank."
        )
    return np.where(impossible, np.nan, maps)
