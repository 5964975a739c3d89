"""What the splits and the mocks of a survey must have in common."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.simulations import matching, mock_files
from lensing_core.sky.grid import Array
from lensing_core.store.fingerprints import digest

FAR_LEVEL = 30.0  # between the rms of two splits. No depths differ so, and units differ by 1,000.


def _key(name: str, setting: str) -> str:
    return f"channels.{name}." * bool(name) + setting


def _refuse_twins(paths: Iterable[Path], key: str, known: dict[str, Path]) -> None:
    for path in paths:
        if (content := digest(path)) in known:
            raise InputError(
                f"{key}: {path} is the same as {known[content]}, so their noise would not cancel."
            )
        known[content] = path


def _refuse_unlike(found: Mapping[str, Sequence[object]], what: str) -> None:
    """Each of the lists that were `found` under a key must be as long as the others."""

    def told(key: str) -> str:
        files = found[key]
        return f"{key} has {len(files)} ({files[0]}, …)" if files else f"{key} has none"

    first = next(iter(found))
    for key in found:
        if len(found[key]) != len(found[first]):
            raise InputError(f"The numbers of {what} differ: {told(first)}, but {told(key)}.")


def _mock_patterns(config: Config) -> dict[str, list[Path]]:
    """The files of each channel's mocks or of each of their splits, and the tracer's, by key."""
    found: dict[str, list[Path]] = {}
    for name, channel in config.every_channel.items():
        section, key = channel.mocks, _key(name, "mocks")
        if section and section.splits:
            found |= {f"{key} ({one})": matching((one,)) for one in section.splits}
        else:
            found[key] = matching(section.files) if section and section.files else []
        if section and not mock_files(channel):
            patterns = ", ".join(section.files or section.splits or ())
            raise InputError(f"{key}: no file matches {patterns}, or one of those.")
    if tracer := config.tracer:
        found["tracer.mocks"] = matching(tracer.mocks) if tracer.mocks else []
    return found


def check_splits_and_mocks(config: Config) -> None:
    """Refuse a `config` whose channels differ in their numbers of those, or use a file twice."""
    known: dict[str, Path] = {}
    for name, channel in config.every_channel.items():
        _refuse_twins(channel.data.splits or (), _key(name, "data.splits"), known)
    if not config.large_scales:
        return
    each = config.serving("large_scales").items()
    _refuse_unlike({_key(n, "data.splits"): c.data.splits or () for n, c in each}, "splits")
    _refuse_unlike(_mock_patterns(config), "mocks")
    of_mocks = {_key(n, "mocks.splits"): c.mocks and c.mocks.splits for n, c in each}
    _refuse_unlike({key: patterns or () for key, patterns in of_mocks.items()}, "the mocks' splits")
    for name, channel in each:
        for files in mock_files(channel) if channel.mocks and channel.mocks.splits else ():
            _refuse_twins(files, _key(name, "mocks.splits"), {})


def check_alike(paths: Sequence[Path], maps: Sequence[Array], units: Sequence[object]) -> None:
    """Refuse splits at these `paths` whose `maps` differ in their pixels or in their unit.

    `units` are those that their files state.
    """
    levels = [np.sqrt(np.nanmean(values**2)) for values in maps]
    for k, path in enumerate(paths):
        if maps[k].shape != maps[0].shape:
            raise InputError(f"The split {path} does not have the pixels of {paths[0]}.")
        if units[k] != units[0]:
            raise InputError(f"The split {path} is in other units than {paths[0]}.")
        if not levels[0] / FAR_LEVEL <= levels[k] <= levels[0] * FAR_LEVEL:
            raise InputError(
                f"The split {path} has {levels[k] / levels[0]:.2g} times the rms of {paths[0]}, "
                "so it seems to be in other units."
            )
