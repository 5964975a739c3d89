"""A survey that has no maps yet: its channels, and their depths on coarse cells of the sphere."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lensing_core.config.channels import Stage, naming
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.forecast.lensing import HIGHEST_ELL
from lensing_core.infer.forecast.survey import Cells
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.instrument import pixelwise
from lensing_core.model.spectra.theory import Theory
from lensing_core.model.sphere.channel import SphereChannel
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.readers.footprint.extent import allowed_by
from lensing_core.readers.formats.wide import covers_the_sphere, frame_in_use, open_wide
from lensing_core.readers.sphere.channel import SphereChannelReader
from lensing_core.readers.sphere.maps import CellMaps, source_of
from lensing_core.readers.sphere.survey import sphere_setup
from lensing_core.readers.tables.tracer_spectra import check_tracer_spectra, read_tracer_spectra
from lensing_core.sky.grid import Array
from lensing_core.sky.pixels import Rings

NSIDE = 128
CELLS = 12 * NSIDE**2
BEYOND_THE_SCORES = 10  # in ℓ: an even sky needs no more


def _frame_of(config: Config) -> str:
    """That of the first mask or depth, if the config of a channel has any."""
    path, purpose = source_of(config)
    if not path:
        return ""
    if not covers_the_sphere(path, images_too=True):
        advice = "Leave it out, and give forecast.sky_fraction."
        raise InputError(f"{path} has no place on the sphere. {advice}")
    stated = config.mask.frame if purpose == "mask" else config.instrument.depth_frame
    with open_wide(path, purpose, "QU") as wide:
        return config.data.frame or frame_in_use(wide, stated, "data.frame")


class PlannedSurvey:
    """That of a `config` without maps, under this `theory`.

    A channel with no mask and no depth of its own covers all that the others do. If none has any,
    they cover the config's `forecast.sky_fraction`.

    Attributes
    ----------
    cells
        The depth of each channel.
    """

    def __init__(self, config: Config, theory: Theory) -> None:
        self._config, self._theory = config, theory
        each = config.each_channel("large_scales") | config.each_channel()
        placed = {name: alone for name, alone in each.items() if source_of(alone)[0]}
        if not (placed or config.forecast):
            raise InputError(
                "A forecast needs an area. Give instrument.hits_file or inverse_variance_file, "
                "mask.file, or forecast.sky_fraction."
            )
        self._frame = next(filter(None, map(_frame_of, placed.values())), "")
        self._channels: dict[str, SphereChannel] = {}
        self._precisions: dict[str, Array] = {}
        for name, alone in placed.items():
            self._read(name, alone, np.arange(CELLS))
        is_covered = np.any(list(self._precisions.values()), axis=0)
        if not placed and config.forecast:
            is_covered = np.arange(CELLS) < round(CELLS * config.forecast.sky_fraction)
        for name in (name for name in each if name not in placed):
            self._read(name, each[name], np.flatnonzero(is_covered))
        precisions = {name: values[is_covered] for name, values in self._precisions.items()}
        if tracer := config.tracer:
            precisions[TRACER] = self._traced(tracer.mask_file, np.flatnonzero(is_covered))
        assert config.large_scales
        self.cells = Cells((config.large_scales.faintest or 1) / CELLS, precisions)

    def _read(self, name: str, alone: Config, numbers: Array) -> None:
        alone = alone.model_copy(update={"fields": "QU"})
        with naming(name):
            maps = CellMaps(alone, replace(Rings.healpix(NSIDE), numbers=numbers), self._frame)
            self._channels[name] = channel = SphereChannelReader(name, alone, maps).channel(None)
        weights = pixelwise.diagonal(channel.depth.weights)[-2:, 0].mean(axis=0)
        self._precisions[name] = np.bincount(maps.numbers, weights * CELLS / (4 * np.pi), CELLS)

    def _traced(self, mask: Path | None, numbers: Array) -> Array:
        if not (mask and self._config.tracer):
            return np.ones(len(numbers))
        places = replace(Rings.healpix(NSIDE), numbers=numbers).directions
        first = next(iter(self._config.each_channel().values()))
        in_its_frame = first.changed("mask", frame=self._config.tracer.frame)
        return 1.0 * allowed_by(mask, "mask", in_its_frame, places, self._frame)

    def setup(self, stage: Stage) -> SphereSetup | None:
        """Return that of the channels of a `stage`, if it has any."""
        config, section = self._config, self._config.large_scales
        assert section
        top = HIGHEST_ELL if stage == "lensing" else section.ell_max + BEYOND_THE_SCORES
        channels = [
            replace(one, ell_max=int(min(top, one.instrument.of("Q").ell_max or top)))
            for one in (self._channels[name] for name in config.serving(stage))
        ]
        if not channels:
            return None
        setup = sphere_setup(config, self._theory, channels)
        if stage == "lensing" and config.tracer:
            tracer = read_tracer_spectra(config.tracer)
            check_tracer_spectra(config.tracer.spectra_file, tracer, self._theory)
            return replace(setup, tracer=tracer)
        return setup
