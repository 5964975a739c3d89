"""What the channels of a config must have in common, and what cannot be done with them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from lensing_core.model.channels.channel import MOST_CHANNELS
from lensing_core.model.channels.tracer import TRACER

if TYPE_CHECKING:
    from lensing_core.config.schema import Config


def _needing_one_map(config: "Config") -> Iterator[str]:
    if config.maximizer.method == "coordinate":
        yield "maximizer.method: coordinate"
    yield from (f"also: {name}" for name in config.also if name != "true_start")
    if config.ensemble and config.ensemble.baselines:
        yield "ensemble.baselines"
    if config.sampling:
        yield "sampling"
    if config.parameters and config.parameters.splits:
        yield "parameters.splits"


def _check_files(config: "Config") -> None:
    (first, reference), *others = config.channels.items()
    for name, own in others:
        if bool(own.data.file) != bool(reference.data.file):
            raise ValueError(f"channels: only one of {first} and {name} has a data.file")
        if own.data.is_tiled != reference.data.is_tiled:
            raise ValueError(f"channels: only one of {first} and {name} has data.patches: auto")
        if len(own.data.each_patch()) != len(reference.data.each_patch()):
            raise ValueError(f"channels: {first} and {name} differ in their number of patches")
        has_mocks = {bool(one.simulations and one.simulations.files) for one in (own, reference)}
        if len(has_mocks) > 1:
            raise ValueError(
                f"channels: only one of {first} and {name} has simulations.files, but a mock is "
                "one sky in every channel"
            )


def _check_tracer(config: "Config") -> None:
    assert config.tracer
    file = config.tracer.file
    if TRACER in config.channels:
        raise ValueError(f"channels: {TRACER} is the name of the tracer's map, so choose another")
    if config.data.file and not file:
        raise ValueError("tracer.file is missing")
    if file and not config.data.file:
        raise ValueError("tracer.file needs observed data: a simulation draws its own tracer")
    if isinstance(file, tuple) and len(file) != len(config.data.each_patch()):
        raise ValueError(f"tracer.file lists {len(file)} maps, but data.file does not")
    if config.simulations and config.simulations.files:
        raise ValueError(
            "tracer: simulations.files have no tracer maps that follow their own lensing. Leave "
            "one of the two out; simulations.noise_files do go with a tracer"
        )


def check_channels(config: "Config") -> None:
    """Raise a ValueError if the channels of a config cannot be fitted together as it asks."""
    if len(config.channels) > MOST_CHANNELS:
        raise ValueError(
            f"channels: there are {len(config.channels)}, and the most is {MOST_CHANNELS}"
        )
    if work := next(_needing_one_map(config), None):
        refused = "a tracer" if config.tracer else "channels or foregrounds"
        raise ValueError(f"{work} takes one map of the CMB alone, not {refused}")
    if config.foregrounds and config.fields == "T":
        raise ValueError("foregrounds are polarized, but fields is T")
    for name, own in config.channels.items():
        if config.foregrounds and not (own.frequency_ghz or own.bandpass_file):
            raise ValueError(
                f"foregrounds need the frequency_ghz or bandpass_file of each channel, but {name} "
                "has neither"
            )
    _check_files(config)
    if config.tracer:
        _check_tracer(config)
