"""A blind run withholds all that follows from the data's own B power on large scales.

That guards against an accident, and is no secret: the stored scores still hold r.
"""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lensing_core.campaign import layout
from lensing_core.store.results import Shown

WITHHELD = "Its words are withheld while the run is blind."
WITHHELD_MAPS = ("unlensed", "lensed", "delensed", "delensed_b", "cleaned_b")


def _nothing(summary: dict[str, Any]) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Disclosure:
    """What an analysis may show in a blind run. By default, only whether its checks hold.

    Attributes
    ----------
    words
        Its answers, its headlines, and the texts of its verdicts.
    plates
        The names of its figures, or None for all.
    summary
        Picks what may be shown of its `summary.json`, or None to leave all its files open.
    """

    words: bool = False
    plates: Collection[str] | None = ()
    summary: Shown | None = _nothing

    def of(self, path: Path) -> Shown | None:
        """Return what picks from the JSON file at `path`."""
        return self.summary if not self.summary or path.name == layout.SUMMARY_NAME else _nothing


EVERYTHING = Disclosure(True, None, None)


def root_of(folder: Path) -> Path:
    """Return the folder of the whole run, given that of itself or of one of its parts."""
    is_a_part = folder.parent.name == layout.part("any").parent.name
    return folder.parent.parent if is_a_part and not (folder / layout.CONFIG).exists() else folder


def is_blind(folder: Path, is_asked_for: bool = False) -> bool:
    """Return whether the run in a `folder` is blind, given whether that `is_asked_for` now."""
    root = root_of(folder)
    return (is_asked_for or (root / layout.BLIND).exists()) and not (
        root / layout.UNBLINDED
    ).exists()


def is_in_a_blind_run(path: Path) -> bool:
    """Return whether the file at `path` lies in the folder of one."""
    return any(is_blind(folder) for folder in path.resolve().parents)


def is_withheld_map(name: str) -> bool:
    """Return whether the map of this `name` holds the CMB's B, also as a mean or a sample."""
    return name.startswith(WITHHELD_MAPS)


@contextmanager
def quietly(is_so: bool) -> Iterator[None]:
    """Keep a fit's progress out of the log if that `is_so`: its χ² at several r would give r."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO * is_so))
    try:
        yield
    finally:
        logging.disable(before)
