"""Each channel is read once, and kept as the fit takes it: its depth and its weighted modes."""

from dataclasses import asdict, astuple, fields
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales import costs
from lensing_core.campaign import layout
from lensing_core.campaign.tasks import Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.large_scales.small_scales import Reduction
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.sphere.channel import Depth, SphereChannel
from lensing_core.readers.foregrounds import foregrounds_as_given
from lensing_core.readers.simulations import supplied_files
from lensing_core.readers.sphere.channel import MatrixPlaces, SphereChannelReader, instrument_of
from lensing_core.readers.sphere.survey import aliasing_of, sphere_setup
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Rings
from lensing_core.store import results
from lensing_core.store.results import Content

FOLDER = Path("large_scales")
KIND = "sphere channel"
SPHERE = Rule("sphere", "One channel's maps, without their small scales.", on_patches=False)


def path_of(name: str) -> Path:
    return FOLDER / f"channels/{name or 'main'}.h5"


class OnItsOwnPixels:
    """The channel of this `name`, as a `worker` reads it from the survey's files."""

    def __init__(self, name: str, worker: Worker) -> None:
        self.reader = SphereChannelReader(name, worker.config.each_channel("large_scales")[name])
        theory = results.read_theory(worker.folder / layout.SPECTRA)
        channel = self.reader.channel(worker.folder / layout.SKIES)
        self.setup = sphere_setup(worker.config, theory, [channel])
        self.reduction = Reduction(self.setup, self.reader.maps.limit, worker.threads)

    def supplied(self, index: int) -> Array:
        """Return the maps of the survey's own simulation `index`."""
        return self.reader.read(supplied_files(self.reader.config)[index])


def _prepare(name: str, worker: Worker) -> Content:
    found = OnItsOwnPixels(name, worker)
    reader, reduction, channel = found.reader, found.reduction, found.reduction.channel
    assert isinstance(channel.depth.pixels, Rings)
    arrays = {f"pixels/{key}": values for key, values in asdict(channel.depth.pixels).items()}
    arrays["weights"] = channel.depth.weights
    attributes = asdict(reduction.multipoles) | {
        "fields": channel.fields,
        "frame": reader.maps.frame,
        "limit": reader.maps.limit,
        "aliasing": aliasing_of(found.setup, found.setup.channels[0], reader.maps.limit),
    }
    if isinstance(reader.maps.window, PixelWindow):
        arrays["window"] = np.array(astuple(reader.maps.window))
    if reader.places:
        arrays["matrix_places"], attributes["u_sign"] = reader.places.indices, reader.places.u_sign
    if isinstance(path := reader.config.data.file, Path):
        arrays["weighted_modes"], attributes["converged"] = reduction.of_data(reader.read(path))
    return Content(KIND, arrays, attributes)


class Prepared:
    """The channel of this `name`, from its file in the `folder` of a run with this `config`."""

    def __init__(self, name: str, config: Config, folder: Path) -> None:
        self.name, self._folder = name, folder
        self.record = store.read(folder / path_of(name), [KIND])
        stated = self.record.attributes
        self.multipoles = Multipoles(stated["ell_max"], stated["m_max"])
        alone = config.each_channel("large_scales")[name]
        self.config = alone.model_copy(update={"fields": stated["fields"]})

    @cached_property
    def unfiltered_depth(self) -> Depth:
        pixels = Rings(*(self.record[f"pixels/{field.name}"] for field in fields(Rings)))
        return Depth(pixels, self.record["weights"])

    def channel(self) -> SphereChannel:
        """Return it with any observation matrix."""
        record, depth, window = self.record, self.unfiltered_depth, None
        if "matrix_places" in record.arrays:
            places = MatrixPlaces(record["matrix_places"], record.attributes["u_sign"])
            matrix = places.matrix(self.config, depth.weights, self._folder / layout.SKIES)
            depth = Depth(depth.pixels, depth.weights, matrix)
        if "window" in record.arrays:
            height, width, is_healpix = record["window"].tolist()
            window = PixelWindow(height, width, bool(is_healpix))
        instrument = instrument_of(self.config, record.attributes["limit"], window or False)
        bandpass, top = read_bandpass(self.config), self.multipoles.ell_max
        return SphereChannel(self.name, self.config.fields, instrument, bandpass, depth, top)


def prepared_channels(config: Config, folder: Path) -> list[Prepared]:
    """Return all of the run with this `config` in this `folder`."""
    return [Prepared(name, config, folder) for name in config.serving("large_scales")]


def plan(planner: Planner) -> list[Path]:
    """Add the task of each channel, and return their paths."""
    config, paths = planner.config, []
    assert config.large_scales
    shared = [
        config.large_scales.ell_min,
        config.large_scales.ell_max,
        foregrounds_as_given(config),
    ]
    for name, alone in config.each_channel("large_scales").items():
        assert alone.lone
        section = alone.lone.model_copy(update={"use": None, "simulations": None})
        holes = [config.seed] * bool(section.mask.holes)
        paths.append(
            planner.add(
                SPHERE,
                path_of(name),
                partial(_prepare, name),
                depends=[section, config.theory.r, *shared, *holes],
                effort=costs.of_reduction(alone),
            )
        )
    return paths
