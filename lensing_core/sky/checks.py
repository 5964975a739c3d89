"""Checks on the arguments of public functions. Each returns what it was given, or says why not."""

import math
from numbers import Real
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky.grid import Array, Grid


def real_array(values: Any, name: str) -> Array:
    """Return `values` as an array of real numbers, or refuse the argument of this `name`."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array


def instance(value: Any, kind: type, name: str) -> None:
    """Refuse the argument of this `name` unless its `value` is a `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}.")


def as_components(grid: Grid, maps: Array) -> Array:
    """Return `maps` on a `grid` as `[component, y, x]`, given that or `[y, x]`."""
    instance(grid, Grid, "grid")
    maps = real_array(maps, "A real map")
    if maps.ndim not in (2, 3) or maps.shape[-2:] != grid.shape or not maps.size:
        raise InputError(
            f"Expected a real map of shape {grid.shape}, with or without a leading component "
            f"axis, but got {maps.dtype} of shape {maps.shape}."
        )
    return maps.reshape(-1, *grid.shape)


def whole(value: Any, name: str, least: int = 1) -> int:
    """Return a `value` as an integer, at `least` so much, or refuse the argument `name`."""
    if not isinstance(value, Real) or not least <= float(value) < math.inf or value % 1:
        kind = "a positive integer" if least == 1 else f"a whole number of at least {least}"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def thread_count(value: Any) -> int:
    """Return a `value` as a number of threads.

    Zero is taken for one, as a share of a small machine's cores may come out.
    """
    return max(1, whole(value, "threads", 0))


def not_negative(value: Any, name: str) -> None:
    """Refuse the argument of this `name` unless its `value` is a number of zero or more."""
    if not _is_number(value) or not value >= 0:
        raise InputError(f"{name} cannot be negative, and must be a number, but is {value!r}.")


def positive(value: Any, name: str) -> None:
    """Refuse the argument of this `name` unless its `value` is a number above zero."""
    if not _is_number(value) or not value > 0:
        raise InputError(f"{name} must be positive, not {value!r}.")


def finite(value: Any, name: str) -> None:
    """Refuse the argument of this `name` unless its `value` is a finite number."""
    if not _is_number(value) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiub"
