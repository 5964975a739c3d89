"""Hashes of all that a result depends on. A stored result is reused only if its hash matches."""

import hashlib
import json
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from lensing_core.errors import InputError
from lensing_core.files import store
from lensing_core.files.config import Config
from lensing_core.files.geometry import Geometry
from lensing_core.sky.grid import Array, Grid

REVISION = 1  # raise it when a fix changes results, so that old ones are redone


@lru_cache(64)
def _content(path: Path, modified: int, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):  # without defaults, so that a new setting redoes nothing
        return value.model_dump(exclude_defaults=True)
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


class Fingerprints:
    """`footprint` holds the pixels that the data file itself masks, if any."""

    def __init__(
        self, config: Config, patch: Grid, grid: Grid, geometry: Geometry, footprint: Array | None
    ) -> None:
        self._config = config
        self.theory = digest(config.changed("theory", r=0.0).theory)
        companions = config.mask.file or config.instrument.hits_file
        companions = companions or config.instrument.inverse_variance_file
        self._setting = digest(
            self.theory, patch.shape, grid.shape, grid.pixel_arcmin,
            config.fields, config.instrument, config.mask, footprint,
            config.seed if config.mask.holes else None,
            [geometry.swapped, geometry.flip_x, geometry.flip_y] if companions else None,
            config.data.units if config.instrument.inverse_variance_file else None,
        )  # fmt: skip

    def model(self, r: float | None = None) -> str:
        return digest(self._setting, self._config.theory.r if r is None else r)

    def draws(self, r: float | None = None) -> str:
        """Of simulations at r."""
        return digest(self.model(r), self._config.seed)

    @property
    def data(self) -> str:
        if self._config.data.file:
            return digest(self._setting, self._config.data, self._config.seed)
        return self.draws()
