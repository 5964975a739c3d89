"""Data, observed or simulated: the maps of every channel."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensing_core.sky.grid import Array

UserData = Array | Mapping[str, Array]  # what `Data.as_array` gives, or the maps by name


@dataclass(frozen=True, eq=False)
class Data:
    """The `maps` `[component, y, x]` of each channel by name, and last those of any tracer."""

    maps: Mapping[str, Array]

    __array_ufunc__ = None  # so that a NumPy number times data gives data

    def __getitem__(self, name: str) -> Array:
        return self.maps[name]

    def __add__(self, other: "Data") -> "Data":
        return Data({name: maps + other[name] for name, maps in self.maps.items()})

    def __sub__(self, other: "Data") -> "Data":
        return Data({name: maps - other[name] for name, maps in self.maps.items()})

    def __rmul__(self, factor: float) -> "Data":
        return Data({name: factor * maps for name, maps in self.maps.items()})

    def as_array(self) -> Array:
        """Return them as users have them: a plain instrument's maps, or else all in one row."""
        if "" in self.maps:
            return self.maps[""]
        return np.concatenate([maps.ravel() for maps in self.maps.values()])
