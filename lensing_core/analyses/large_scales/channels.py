"""Each channel is read once, and kept as the fit takes it: its depth and its weighted modes."""

from dataclasses import asdict, astuple, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales import costs, dust
from lensing_core.analyses.large_scales.dust import FOLDER, SPHERE
from lensing_core.campaign import layout
from lensing_core.campaign.tasks import Planner
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.large_scales import splits
from lensing_core.infer.large_scales.small_scales import Reduction, model_end
from lensing_core.infer.large_scales.splits import MeasuredNoise
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.sphere.channel import Depth, SphereChannel
from lensing_core.readers.foregrounds import foregrounds_as_given
from lensing_core.readers.sphere.channel import MatrixPlaces, SphereChannelReader, instrument_of
from lensing_core.readers.sphere.survey import aliasing_of, solved_range, sphere_setup
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Rings
from lensing_core.store import results
from lensing_core.store.results import Content

KIND = "sphere channel"


def path_of(name: str) -> Path:
    return FOLDER / f"channels/{name or 'main'}.h5"


class OnItsOwnPixels:
    """The channel of this `name`, as a `worker` reads it from the survey's files.

    Attributes
    ----------
    reader, setup
        What reads its files, and the sky with that channel alone as the config states it.
    noise
        What its splits have measured, if it has any.
    """

    def __init__(self, name: str, worker: Worker, noise: MeasuredNoise | None = None) -> None:
        config, self.noise, self._threads = worker.config, noise, worker.threads
        assert config.large_scales
        self.reader = SphereChannelReader(name, config.each_channel("large_scales")[name])
        channel = self.reader.channel(worker.folder / layout.SKIES)
        if (share := config.large_scales.faintest) and (brightness := dust.brightness_of(worker)):
            channel = channel.with_weights_times(brightness.faintest(channel.depth, share))
            if not channel.depth.weights.any():
                raise InputError(f"large_scales.faintest leaves nothing of the channel {name}.")
        theory = results.read_theory(worker.folder / layout.SPECTRA)
        self.setup = sphere_setup(config, theory, [channel])

    @cached_property
    def reduction(self) -> Reduction:
        (channel,) = self.setup.channels
        measured = self.noise.applied_to(channel) if self.noise else channel
        setup = replace(self.setup, channels=[measured])
        return Reduction(setup, self.reader.maps.limit, self._threads)

    def measure_the_noise(self, maps: Array) -> dict[str, Any]:
        """Take the `noise` from the `maps` of its splits, and return what a file says of that."""
        (channel,), top = self.setup.channels, model_end(self.setup, self.reader.maps.limit)
        channel, differences = replace(channel, ell_max=top), splits.mean_and_differences(maps)[1:]
        self.noise = noise = splits.measured_noise(channel, differences, self.setup.ell_min)
        typical = (2 * channel.depth.precision[-1]) ** -0.5 / ARCMIN
        level = self.reader.config.instrument.noise_uk_arcmin or typical
        return asdict(noise) | {
            "noise_uk_arcmin": [level, level * noise.white**0.5],
            "ell_knee": [splits.knee_of(one) for one in (channel, noise.applied_to(channel))],
            "differences": splits.effective_differences(maps, channel.depth.weights),
        }


def _prepare(name: str, worker: Worker) -> Content:
    found = OnItsOwnPixels(name, worker)
    reader, maps = found.reader, found.reader.read_all(found.reader.data_files)
    attributes = found.measure_the_noise(maps) if len(maps) > 1 else {}
    reduction, depth = found.reduction, found.reduction.channel.depth
    assert isinstance(depth.pixels, Rings)
    arrays = depth.pixels.as_arrays() | {"weights": depth.weights}
    attributes |= asdict(reduction.multipoles) | {
        "fields": reduction.channel.fields,
        "frame": reader.maps.frame,
        "limit": reader.maps.limit,
        "aliasing": aliasing_of(found.setup, found.setup.channels[0], reader.maps.limit),
    }
    if isinstance(reader.maps.window, PixelWindow):
        arrays["window"] = np.array(astuple(reader.maps.window))
    if reader.places:
        arrays["matrix_places"], attributes["u_sign"] = reader.places.indices, reader.places.u_sign
    if len(maps):
        reduced = reduction.of_data(splits.mean_and_differences(maps))
        arrays["weighted_modes"], attributes["converged"] = reduced
    return Content(KIND, arrays, attributes)


class Prepared:
    """The channel of this `name`, from its file in the `folder` of a run with this `config`."""

    def __init__(self, name: str, config: Config, folder: Path) -> None:
        self.name, self._folder, self.path = name, folder, folder / path_of(name)
        self._record = store.read(self.path, [KIND], ("pixels", "weights", "window", "matrix_"))
        self.stated = stated = self._record.attributes
        self.multipoles = Multipoles(stated["ell_max"], stated["m_max"])
        alone = config.each_channel("large_scales")[name]
        self.config = alone.model_copy(update={"fields": stated["fields"]})
        has_splits = "white" in stated
        self.noise = MeasuredNoise(stated["white"], stated["excess_factor"]) if has_splits else None

    def weighted_modes(self) -> Array:
        """Return those of its data, and after them those of any differences of its splits."""
        return store.read(self.path, [KIND], ["weighted_modes"])["weighted_modes"]

    @cached_property
    def unfiltered_depth(self) -> Depth:
        return Depth(Rings.from_arrays(self._record.arrays), self._record["weights"])

    def channel(self) -> SphereChannel:
        """Return it with any observation matrix."""
        record, depth, window = self._record, self.unfiltered_depth, None
        if "matrix_places" in record.arrays:
            places = MatrixPlaces(record["matrix_places"], self.stated["u_sign"])
            matrix = places.matrix(self.config, depth.weights, self._folder / layout.SKIES)
            depth = replace(depth, matrix=matrix)
        if "window" in record.arrays:
            height, width, is_healpix = record["window"].tolist()
            window = PixelWindow(height, width, bool(is_healpix))
        return SphereChannel(
            self.name,
            self.config.fields,
            instrument_of(self.config, self.stated["limit"], window or False),
            read_bandpass(self.config),
            depth,
            self.multipoles.ell_max,
            self.noise.excess_factor if self.noise else None,
        )


def prepared_channels(config: Config, folder: Path) -> list[Prepared]:
    """Return all of the run with this `config` in this `folder`."""
    return [Prepared(name, config, folder) for name in config.serving("large_scales")]


def plan(planner: Planner) -> list[Path]:
    """Add the task of each channel, and return their paths with that of the dust's brightness."""
    config, paths, of_the_dust = planner.config, [], dust.plan(planner)
    assert config.large_scales
    faintest = config.large_scales.faintest
    shared = [solved_range(config), faintest, config.theory.r, foregrounds_as_given(config)]
    for name, alone in config.each_channel("large_scales").items():
        paths.append(
            planner.add(
                SPHERE,
                path_of(name),
                partial(_prepare, name),
                depends=[dust.as_read(alone), *shared],
                needs=of_the_dust if faintest else [],
                effort=costs.of_reduction(alone, max(1, len(alone.data.splits or ()))),
            )
        )
    return [*paths, *of_the_dust]
