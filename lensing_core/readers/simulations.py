"""The files of a survey's own simulations, and of its mocks."""

import glob
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from pathlib import Path

from lensing_core.config.channels import ChannelSection, Stage
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.store.fingerprints import digest
from lensing_core.store.inputs import named_files


@lru_cache(256)
def _matches(patterns: tuple[str, ...], changed: tuple[int, ...]) -> list[Path]:
    names = [name for pattern in patterns for name in sorted(glob.glob(pattern))]  # noqa: PTH207
    return [Path(name) for name in names if Path(name).is_file()]


def matching(patterns: tuple[str, ...]) -> list[Path]:
    """Return the files that match some `patterns`: by name in each pattern."""
    folders = [next(p for p in Path(pattern).parents if p.exists()) for pattern in patterns]
    return _matches(patterns, tuple(folder.stat().st_mtime_ns for folder in folders))


def supplied_files(config: Config) -> list[Path]:
    """Return those of a `config`, in the order of their numbers."""
    return matching(config.simulations.patterns) if config.simulations else []


def mock_files(channel: ChannelSection | None) -> list[tuple[Path, ...]]:
    """Return for each mock of a `channel` its one file, or those of its splits."""
    if not (channel and (section := channel.mocks)):
        return []
    groups = [section.files] if section.files else [(one,) for one in section.splits or ()]
    return list(zip(*map(matching, groups), strict=False))


def files_of_a_mock(config: Config, stage: Stage, index: int) -> list[Path]:
    """Return all that a `stage` of a `config` reads of the mock with this `index`."""
    found = [path for one in config.serving(stage).values() for path in mock_files(one)[index]]
    if stage == "lensing" and config.tracer and config.tracer.mocks:
        found.append(matching(config.tracer.mocks)[index])
    return found


def input_files(config: Config) -> Iterator[Path]:
    """Yield every file that a config and its parts read, none of which may be overwritten."""
    yield from named_files(config)
    for run in (config, *config.parts.values()):
        for channel in (run.each_channel() | run.each_channel("large_scales")).values():
            yield from supplied_files(channel)
            yield from chain(*mock_files(channel.lone))


def supplied_sets(config: Config) -> Sequence[Path | tuple[Path, ...]]:
    """Return each simulation's file, or those of all channels of a `config` that have any."""
    if not config.channels:
        return supplied_files(config)
    each = filter(None, map(supplied_files, config.each_channel().values()))
    return list(zip(*each, strict=False))


def _needs(config: Config) -> Iterator[tuple[str, int]]:
    """Each setting that asks one channel for simulations, and for how many."""
    if config.large_scales and (config.has_mocks or config.serving("large_scales")):
        yield "large_scales.simulations", config.large_scales.simulations
    if not config.all_channels:
        return
    if config.large_scales:
        yield "large_scales.whole_simulations", config.large_scales.whole_simulations
    if config.ensemble:
        yield "ensemble.size", config.ensemble.size
    if config.r_posterior:
        yield "r_posterior.simulations", config.r_posterior.simulations
    if config.parameters:
        yield "parameters.simulations", config.parameters.simulations
    yield "mock_maps", config.mock_maps
    for name in ("quadratic", "marginal"):
        if name in config.also or (config.ensemble and config.ensemble.baselines):
            key = f"{name}_simulations"
            yield f"mean_field.{key}", getattr(config.mean_field, key)


def check_supplied(config: Config) -> None:
    """Refuse a `config` with too few files, and with any that would be used twice."""
    known: dict[str, Path | None] = {}
    used = config.each_channel() | (
        config.each_channel("large_scales") if config.large_scales else {}
    )
    for name, channel in used.items():
        _check_channel(channel, f"channels.{name}." * bool(name), known)


def _check_channel(config: Config, prefix: str, known: dict[str, Path | None]) -> None:
    """`known` holds the files that are in use so far, by their content."""
    if not config.simulations:
        return
    key, files = f"{prefix}simulations.{config.simulations.key}", supplied_files(config)
    if not files:
        raise InputError(f"{key}: no file matches {', '.join(config.simulations.patterns)}.")
    for setting, count in _needs(config):
        if count > len(files):
            raise InputError(
                f"{key} matches {len(files)} files, but {setting} is {count}. None is used twice: "
                f"supply more, or lower {setting}."
            )
    data = {patch.file for patch in config.data.each_patch() if isinstance(patch.file, Path)}
    known |= {digest(path): path for path in data}
    for path in files:
        if (content := digest(path)) in known:
            raise InputError(
                f"{key}: {path} is the same as {known[content]}, and would count twice."
            )
        known[content] = path
