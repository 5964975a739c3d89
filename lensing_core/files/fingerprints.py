"""Hashes of all that a result depends on. A stored result is reused only if its hash matches."""

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from lensing_core.errors import InputError
from lensing_core.files import store
from lensing_core.files.config import Config
from lensing_core.files.footprint import Footprint
from lensing_core.files.wide import covers_the_sphere
from lensing_core.model.instrument import PixelWindow

REVISION = 1  # raise it when a fix changes results, so that old ones are redone


@lru_cache(64)
def _content(path: Path, modified: int, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):  # without defaults, so that a new setting redoes nothing
        return value.model_dump(exclude_defaults=True)
    if isinstance(value, PixelWindow):
        return asdict(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Path):
        try:
            return _content(value, value.stat().st_mtime_ns, value.stat().st_size)
        except OSError as error:
            raise InputError(f"Cannot read {value}: {error.strerror}.") from None
    raise TypeError(type(value))


def digest(*parts: Any) -> str:
    """Files count by their content, not by their name or date."""
    text = json.dumps([REVISION, *parts], sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def input_files(value: Any) -> Iterator[Path]:
    """Every file that a config names."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | dict):
        for item in dict(value).values():
            yield from input_files(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from input_files(item)


def stored_fingerprint(path: Path) -> str | None:
    """None if the file is missing or cannot be read."""
    try:
        if path.suffix == ".html":
            found = re.search(rb"<!-- fingerprint (\w+) -->\s*$", path.read_bytes()[-100:])
            return found[1].decode() if found else None
        if path.suffix == ".json":
            return store.read_json(path).get("fingerprint")
        return store.read(path, names=()).attributes.get("fingerprint")
    except (InputError, OSError):
        return None


def theory_fingerprint(config: Config) -> str:
    return digest(config.changed("theory", r=0.0).theory)


def setting_fingerprint(footprint: Footprint) -> str:
    """Return the hash of all that defines the model of a patch, but for r."""
    config, geometry = footprint.config, footprint.geometry
    instrument, grid = config.instrument, footprint.grid
    named = (config.mask.file, instrument.hits_file, instrument.inverse_variance_file)
    companions = [path for path in named if path]
    parts = [
        theory_fingerprint(config),
        footprint.patch.shape,
        grid.shape,
        grid.pixel_arcmin,
        config.fields,
        instrument.model_copy(update={"pixel_window": bool(footprint.pixel_window) or None}),
        config.mask,
        footprint.own_mask,
        config.seed if config.mask.holes else None,
        [geometry.swapped, geometry.flip_x, geometry.flip_y] if companions else None,
        config.data.units if instrument.inverse_variance_file else None,
    ]
    if footprint.is_cut_out:  # its simulations are observed in its own pixels
        parts += ["cut-out", geometry.header, footprint.pixel_window]
    elif any(covers_the_sphere(path, images_too=False) for path in companions):
        parts.append(geometry.header)
    return digest(*parts)


@dataclass(frozen=True)
class Fingerprints:
    """Of the patch with this `number` and `setting`. `config` lists that patch alone."""

    config: Config
    setting: str
    number: int = 0

    def model(self, r: float | None = None) -> str:
        return digest(self.setting, self.config.theory.r if r is None else r)

    def draws(self, r: float | None = None) -> str:
        """Of simulations at r."""
        return digest(self.model(r), self.config.seed)

    @property
    def data(self) -> str:
        if not self.config.data.file:
            return self.draws()
        fill_in = [self.config.seed, self.number] if self.number else [self.config.seed]
        return digest(self.setting, self.config.data, *fill_in)
