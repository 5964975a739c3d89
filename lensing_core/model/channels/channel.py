"""One of several instruments that look at the same sky."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.sky import checks
from lensing_core.sky.grid import Array, Grid

MOST_CHANNELS = 32
ONLY_CHANNEL = "main"  # the name of a lone instrument beside foregrounds or a tracer


@dataclass(frozen=True, eq=False)
class Supplied:
    """`maps(k)` is simulation k on the patch before masking, `[component, y, x]` in µK.

    It is a whole mock observation at the model's theory if `has_sky`, and otherwise noise alone.
    """

    maps: Callable[[int], Array]
    has_sky: bool


@dataclass(frozen=True, eq=False)
class Channel:
    """One set of maps of the sky. A `Model` takes several, by name, in place of its instrument.

    Parameters
    ----------
    instrument
        Its beam, noise and cuts in ℓ.
    bandpass
        A `Bandpass`, or one frequency in GHz. Foregrounds need it.
    grid
        Its pixels, if they are larger than the model's. Both grids cover the same patch.
    mask
        `[y, x]` on its grid; left out, the model's.
    cut_out, supplied
        For runs: as for a `Model`, where they differ between channels.
    """

    instrument: Instrument
    bandpass: Bandpass | float | None = None
    _: KW_ONLY
    grid: Grid | None = None
    mask: Array | None = None
    cut_out: CutOut | None = None
    supplied: Supplied | None = None

    def __post_init__(self) -> None:
        checks.instance(self.instrument, Instrument, "instrument")
        if self.grid is not None:
            checks.instance(self.grid, Grid, "grid")
        if self.bandpass is not None and not isinstance(self.bandpass, Bandpass):
            object.__setattr__(self, "bandpass", Bandpass(self.bandpass))
