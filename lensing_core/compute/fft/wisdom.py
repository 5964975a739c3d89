"""FFTW's measured plans, kept between runs. The cache may be missing, damaged or read-only."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import RLock

import pyfftw

from lensing_core.compute.cache import cache_folder
from lensing_core.compute.compiled import clock, processor_tag

_planner = RLock()  # FFTW's planner is not thread-safe


@contextmanager
def planning() -> Iterator[None]:
    """Make FFTW plans inside this block."""
    with _planner, clock.paused():
        with suppress(OSError, ValueError, TypeError, AttributeError, IndexError, RuntimeError):
            pyfftw.import_wisdom([text.encode() for text in json.loads(_path().read_text())])
        known = pyfftw.export_wisdom()
        yield
        if (learned := pyfftw.export_wisdom()) != known:
            with suppress(OSError, RuntimeError):
                _save(learned)


def _path() -> Path:
    return cache_folder() / f"wisdom-{pyfftw.__version__}-{processor_tag()}.json"


def _save(wisdom: tuple[bytes, ...]) -> None:
    path = _path()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_text(json.dumps([text.decode() for text in wisdom]))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
