"""A survey's own simulations."""

from collections.abc import Callable
from dataclasses import dataclass

from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class Supplied:
    """`maps(k)` is simulation k on the patch before masking, `[component, y, x]` in µK.

    It is a whole mock observation at the model's theory if `has_sky`, and otherwise noise alone.
    """

    maps: Callable[[int], Array]
    has_sky: bool
