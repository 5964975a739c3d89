"""Hashes of all that a result depends on. A stored result is reused only if its hash matches."""

import hashlib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from lensing_core.compute.cache import cache_folder
from lensing_core.config.choices import choice_in, file_of
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.spectra.theory import USUAL_TENSOR_PIVOT
from lensing_core.store import files, revisions
from lensing_core.store.baseline import departures

LARGE_BYTES = 2**24


@lru_cache(None)
def _content(path: Path, changed: tuple[int, ...], size: int) -> str:
    """The hash of a large file is noted in the cache, or each job would read all of it."""
    name = hashlib.sha256(repr((path.resolve(), changed, size)).encode()).hexdigest()
    note = cache_folder() / "hashes" / name if size > LARGE_BYTES else None
    with suppress(OSError, ValueError):
        if note and re.fullmatch(r"[0-9a-f]{64}", known := note.read_text()):
            return known
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    with suppress(InputError):
        if note:
            files.write_bytes(note, found.encode())
    return found


def sha256_of(path: Path) -> str:
    """Return the hash of the file at `path`, as `sha256sum` prints it."""
    try:
        found = (file := file_of(path)).stat()
        return _content(file, (found.st_mtime_ns, found.st_ctime_ns), found.st_size)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return departures(value)
    if isinstance(value, PixelWindow):
        return asdict(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Path):
        return [sha256_of(value), choice] if (choice := choice_in(value)) else sha256_of(value)
    raise TypeError(type(value))


_ENCODER = json.JSONEncoder(sort_keys=True, default=_plain)


def digest(*parts: Any) -> str:
    """Files count by their content, not by their name or date."""
    text = _ENCODER.encode([revisions.EVERYTHING, *parts])
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def stored_fingerprint(path: Path) -> str | None:
    """Return that of the file at `path`, or None if it is missing or cannot be read."""
    try:
        if path.suffix == ".html":
            found = re.search(rb"<!-- fingerprint (\w+) -->\s*$", path.read_bytes()[-100:])
            return found[1].decode() if found else None
        if path.suffix == ".json":
            content = files.read_json(path)
            is_whole = all(path.with_name(name).exists() for name in content.get("attachments", ()))
            return content.get("fingerprint") if is_whole else None
        return files.read(path, names=()).attributes.get("fingerprint")
    except (InputError, OSError):
        return None


def theory_fingerprint(config: Config) -> str:
    """Return the hash of a `config`'s spectra. A pivot counts only if it rescales them."""
    theory = config.theory
    rescales = not theory.tensor and theory.tensor_pivot != USUAL_TENSOR_PIVOT
    pivot = theory.tensor_pivot if rescales else None
    return digest(config.changed("theory", r=0.0, tensor_pivot=pivot).theory)


@dataclass(frozen=True)
class Fingerprints:
    """Of the patch with this `number` and `setting`. `config` lists that patch alone."""

    config: Config
    setting: str
    number: int = 0
    supplied: Sequence[Path | tuple[Path, ...]] = ()  # the survey's own simulations
    _draws: dict[float | None, str] = field(default_factory=dict, compare=False, repr=False)

    def model(self, r: float | None = None) -> str:
        return digest(self.setting, self.config.theory.r if r is None else r)

    def draws(self, r: float | None = None, numbers: Sequence[int | None] = ()) -> str:
        """Of simulations at r, and of any files that the survey supplies for these `numbers`."""
        if r not in self._draws:  # an ensemble asks once for each member
            self._draws[r] = digest(self.model(r), self.config.seed)
        ours = self._draws[r]
        used = [self.supplied[k] for k in numbers if k is not None and self.supplied]
        if not used:
            return ours
        # The tiles of one mock must all have the same sky.
        parts: list[Any] = ["hashed harmonics"] if self.config.tile else []
        for channel in self.config.each_channel().values():
            if channel.simulations:
                reading = channel.data.model_copy(update={"file": None})
                parts += [channel.simulations.key, channel.theory.r, reading]
        return digest(ours, *parts, used)

    @property
    def data(self) -> str:
        if not self.config.is_observed:
            return self.draws()
        fill_in = [self.config.seed, self.number] if self.number else [self.config.seed]
        sections = [channel.data for channel in self.config.each_channel().values()]
        tracer = self.config.tracer and self.config.changed("tracer", mocks=None).tracer
        return digest(self.setting, *sections, *fill_in, *filter(None, [tracer]))
