"""The map of the dust's brightness, by which the footprint is cut or halved."""

from functools import partial
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.analyses.large_scales import costs
from lensing_core.campaign.tasks import Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.large_scales.brightness import Brightness
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.readers.sphere.channel import SphereChannelReader
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.store.results import Content

FOLDER = Path("large_scales")
BRIGHTNESS, KIND = FOLDER / "brightness.h5", "dust brightness"
SPHERE = Rule("sphere", "One channel's maps, without their small scales.", on_patches=False)


def dustiest(config: Config) -> str | None:
    """Return the name of the channel that sees most dust, if a `config`'s data have any."""
    if not (config.is_observed and (dust := foregrounds_of(config).dust)):
        return None
    bands = {name: read_bandpass(one) for name, one in config.each_channel("large_scales").items()}
    factors = {name: dust.factor(band) for name, band in bands.items() if band}
    return max(factors, key=factors.__getitem__)


def as_read(alone: Config) -> list[Any]:
    """Return what the maps of a channel depend on, whose config has it `alone`."""
    assert alone.lone
    section = alone.lone.model_copy(update=dict.fromkeys(("use", "simulations", "mocks")))
    return [section, *[alone.seed] * bool(section.mask.holes)]


def _measure(name: str, worker: Worker) -> Content:
    reader = SphereChannelReader(name, worker.config.each_channel("large_scales")[name])
    maps = reader.read_all(reader.data_files).mean(axis=0)
    found = Brightness.of(reader.channel(None).depth, maps)
    return Content(KIND, {"rank": found.rank}, {"channel": name})


def brightness_of(worker: Worker) -> Brightness | None:
    """Return that of a `worker`'s run, if it has one."""
    if dustiest(worker.config) is None:
        return None
    return Brightness(store.read(worker.folder / BRIGHTNESS, [KIND])["rank"])


def plan(planner: Planner) -> list[Path]:
    """Add its task to a `planner` if there is dust, and return any path."""
    if (name := dustiest(planner.config)) is None:
        return []
    alone = planner.config.each_channel("large_scales")[name]
    action, effort = partial(_measure, name), costs.of_reduction(alone, 0)
    return [planner.add(SPHERE, BRIGHTNESS, action, depends=as_read(alone), effort=effort)]
