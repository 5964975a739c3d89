"""One channel of a config, and what several must have in common."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lensing_core.config.sections import (
    DataSection,
    GridSection,
    InstrumentSection,
    MaskSection,
    MocksSection,
    SimulationsSection,
)
from lensing_core.config.values import File, Number, Section
from lensing_core.errors import InputError
from lensing_core.model.channels.channel import MOST_CHANNELS

Stage = Literal["lensing", "large_scales"]


class ChannelSection(Section):
    """All that may differ between channels."""

    frequency_ghz: Annotated[Number, Field(ge=1, le=1500)] | None = None
    bandpass_file: File | None = None
    grid: GridSection | None = None
    instrument: InstrumentSection
    mask: MaskSection = MaskSection()
    data: DataSection = DataSection()
    simulations: SimulationsSection | None = None
    mocks: MocksSection | None = None
    use: Annotated[tuple[Stage, ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.frequency_ghz and self.bandpass_file:
            raise ValueError("give frequency_ghz or bandpass_file, not both")
        if self.simulations and not self.data.file:
            raise ValueError("simulations calibrate an observed map, but there is no data.file")
        if self.mocks and not self.data.file:
            raise ValueError("mocks stand in for an observed map, but there is no data.file")
        if (matrix := self.instrument.observation_matrix) and self.serves("lensing"):
            raise ValueError(
                f"the observation matrix {matrix.file} cannot serve lensing, since a scan crosses "
                "many tiles. Leave use out, and give lensing a map of its own"
            )
        if not self.serves("lensing"):
            if self.grid and not (self.grid.shape or self.data.patches or self.data.file):
                raise ValueError("grid.shape is missing")
        elif self.data.patches == "auto":
            self._check_tiles()
        elif self.data.patches and not self.grid:
            raise ValueError("data.patches needs a grid, the shape and pixel size of each patch")
        elif self.grid and not self.grid.shape:
            raise ValueError("grid.shape is missing")
        return self

    def serves(self, stage: Stage) -> bool:
        """Return whether this `stage` takes its maps."""
        if self.use:
            return stage in self.use
        return stage == "large_scales" or not self.instrument.observation_matrix

    def _check_tiles(self) -> None:
        if not self.grid:
            raise ValueError("data.patches: auto needs grid.pixel_arcmin, the tiles' pixel size")
        if not self.data.file:
            raise ValueError("data.patches: auto needs data.file, the HEALPix or CAR map to tile")
        if self.mask.border_deg or self.mask.holes:
            raise ValueError("mask.border_deg and mask.holes are for patches: tiles take mask.file")

    @property
    def has_mocks(self) -> bool:
        """Whether the survey supplies whole mock observations, rather than noise or nothing."""
        return bool(self.simulations and self.simulations.files)

    def with_data(self, data: DataSection) -> Self:
        """Return a copy with the `data` of one patch. A tile has a grid of its own size."""
        if not (data.tile and self.grid):
            return self.model_copy(update={"data": data})
        pixel = self.grid.pixel_arcmin
        shape = tuple(2 * math.ceil(30 * side / pixel) for side in data.tile.sides_deg)
        return self.model_copy(
            update={"data": data, "grid": self.grid.model_copy(update={"shape": shape})}
        )

    def highest_ells(self, fields: str) -> list[float | None]:
        """Return the `ell_max` of each of these `fields`, which is None where it has none."""
        polarized = self.instrument.of_polarization()
        return [(self.instrument if name == "T" else polarized).ell_max for name in fields]


def check_alike(channels: Mapping[str, ChannelSection]) -> None:
    """Raise a ValueError if these channels, by name, cannot be fitted together."""
    if len(channels) > MOST_CHANNELS:
        raise ValueError(f"channels: there are {len(channels)}, and the most is {MOST_CHANNELS}")
    for (first, one), (name, other) in combinations(channels.items(), 2):
        share_patches = one.serves("lensing") and other.serves("lensing")
        if bool(other.data.file) != bool(one.data.file):
            raise ValueError(f"channels: only one of {first} and {name} has a data.file")
        if share_patches and other.data.is_tiled != one.data.is_tiled:
            raise ValueError(f"channels: only one of {first} and {name} has data.patches: auto")
        if share_patches and len(other.data.each_patch()) != len(one.data.each_patch()):
            raise ValueError(f"channels: {first} and {name} differ in their number of patches")
        if other.has_mocks != one.has_mocks:
            raise ValueError(
                f"channels: only one of {first} and {name} has simulations.files, but a mock is "
                "one sky in every channel"
            )


@contextmanager
def naming(channel: str) -> Iterator[None]:
    """Put the name of a `channel`, if it has one, in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"channels.{channel}: {error}" if channel else str(error)) from None
