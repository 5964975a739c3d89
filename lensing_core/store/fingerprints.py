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

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument import PixelWindow
from lensing_core.store import files
from lensing_core.store.baseline import departures

REVISION = 1  # raise it when a fix changes results, so that old ones are redone


@lru_cache(64)
def _content(path: Path, modified: int, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return departures(value)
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
            return files.read_json(path).get("fingerprint")
        return files.read(path, names=()).attributes.get("fingerprint")
    except (InputError, OSError):
        return None


def theory_fingerprint(config: Config) -> str:
    return digest(config.changed("theory", r=0.0).theory)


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
