"""One description of a run's inputs, from which the keys of its results follow.

It walks through the whole config. A setting that `EFFECTS` does not list counts as part of the
model, so a new one redoes too much until it is listed, and never too little.
"""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from lensing_core.config.choices import file_of
from lensing_core.config.schema import Config
from lensing_core.store.baseline import departures

# The steps to which numbers are rounded, so that two machines agree on them. It is no round
# number, or round values would lie just where the rounding tips over.
STEPS_PER_UNIT = 1e4 * np.pi


class Effect(Enum):
    """Which results a setting changes."""

    MODEL = auto()  # every fit and every simulation
    THEORY = auto()  # the same, through the spectra
    DRAWS = auto()  # the random numbers and the supplied simulations
    READING = auto()  # the data; and the model only if what is read turns out otherwise
    WORK = auto()  # those of one analysis, whose tasks name it in their `depends`
    NONE = auto()


# The longest key that matches counts. Those of a channel hold for every channel.
EFFECTS = {
    "theory": Effect.THEORY,
    "theory.r": Effect.WORK,
    "seed": Effect.DRAWS,
    "simulations": Effect.DRAWS,
    "grid": Effect.READING,
    "instrument.pixel_window": Effect.READING,
    "data.file": Effect.READING,
    "data.splits": Effect.READING,
    "data.patches": Effect.READING,
    "data.frame": Effect.READING,
    "data.units": Effect.READING,
    "data.unit_convention": Effect.READING,
    "data.nominal_ghz": Effect.READING,
    "data.polarization": Effect.READING,
    "data.polarization_axes": Effect.READING,
    "data.pad_deg": Effect.READING,
    "data.periodic": Effect.READING,
    "data.already_masked": Effect.READING,
    "tracer.file": Effect.READING,
    "tracer.already_masked": Effect.READING,
    "maximizer": Effect.WORK,
    "also": Effect.WORK,
    "delensing": Effect.WORK,
    "ensemble": Effect.WORK,
    "large_scales": Effect.WORK,
    "mean_field": Effect.WORK,
    "mocks": Effect.WORK,
    "tracer.mocks": Effect.WORK,
    "mock_maps": Effect.WORK,
    "parameters": Effect.WORK,
    "plugins": Effect.WORK,  # each by its code, where it is used
    "r_grid": Effect.WORK,
    "r_posterior": Effect.WORK,
    "sampling": Effect.WORK,
    "studies": Effect.WORK,
    "use": Effect.NONE,  # a stage describes only its own channels
    "blind": Effect.NONE,
    "forecast": Effect.NONE,
    "parts": Effect.NONE,  # each is a run of its own
    "workflow": Effect.NONE,
}


def _settings(section: BaseModel, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each value that departs from the baseline. A section counts just by being there, too."""
    for name, value in departures(section).items():
        if isinstance(value, BaseModel):
            yield (*path, name), "given"
            yield from _settings(value, (*path, name))
        else:
            yield (*path, name), value


def _effect_of(path: tuple[str, ...]) -> Effect:
    keys = (".".join(path[:length]) for length in range(len(path), 0, -1))
    return next((EFFECTS[key] for key in keys if key in EFFECTS), Effect.MODEL)


def described(config: Config, *effects: Effect) -> list[tuple[str, Any]]:
    """Return the key and value of each setting that has one of these `effects`, in order.

    The order of the channels counts, since they draw their noise in turn. The settings are those of
    a `config`.
    """
    sections: list[tuple[str, BaseModel]] = [
        ("", config.model_copy(update={"lone": None, "channels": None}))
    ]
    for name, channel in config.all_channels.items():
        sections.append((f"channels.{name}." if name else "", channel))
    return [
        (prefix + ".".join(path), value)
        for prefix, section in sections
        for path, value in _settings(section, ())
        if _effect_of(path) in effects
    ]


def named_files(value: Any) -> Iterator[Path]:
    """Yield every file that a `value` names: a config, or a section of it."""
    if isinstance(value, Path):
        yield file_of(value)
    elif isinstance(value, BaseModel | dict):
        for item in dict(value).values():
            yield from named_files(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from named_files(item)


def rounded(value: Any) -> Any:
    """Return what a reader has made of some files, in a form that any machine hashes alike.

    So a key follows the way that a file is read, and a corrected reader needs no word of its own.
    The `value` may be any nest of dataclasses, containers, arrays and numbers.
    """
    if is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in fields(value))
        return {field.name: rounded(item) for field, item in given if not _is(item, field.default)}
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    if not isinstance(value, np.ndarray | np.floating | float):
        return value
    numbers = np.nan_to_num(np.asarray(value, float), posinf=0, neginf=0)
    largest = np.abs(numbers).max(initial=0) or 1.0
    steps = np.rint(numbers / largest * STEPS_PER_UNIT).astype(np.int32)
    return [numbers.shape, round(np.log(largest) * STEPS_PER_UNIT), np.atleast_1d(steps)]


def _is(value: Any, default: Any) -> bool:
    return not isinstance(value, np.ndarray) and value == default
