"""What is known of a run's HDF5 results without opening them. It is a cache, and may be lost.

An entry holds for as long as its file keeps its size and time. Each process appends to a file of
its own, and the planner merges them.
"""

import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.errors import InputError

HEADER = json.dumps({"format_version": store.FORMAT_VERSION}) + "\n"


class Entry(NamedTuple):
    size: int
    changed: int
    fingerprint: str | None
    converged: bool | None
    seconds: float | None


class Ledger:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._own = folder / layout.LEDGER / f"{uuid.uuid4().hex[:12]}.jsonl"
        self._merged: dict[Path, int] = {}  # the size that each file had when it was read
        self._has_news = False
        self._entries: dict[str, Entry] = {}

    def refresh(self) -> None:
        """Read what jobs have noted. That pays before many results are looked up."""
        for path in (self._folder / layout.LEDGER).glob("*.jsonl"):
            with suppress(OSError, ValueError, TypeError):  # a killed job may leave half a line
                if self._merged.get(path) == (size := path.stat().st_size):
                    continue
                self._merged[path] = size
                with path.open() as file:
                    for name, *values in map(json.loads, file) if next(file, "") == HEADER else ():
                        known, entry = self._entries.get(name), Entry(*values)
                        if not known or known.changed <= entry.changed:
                            self._entries[name] = entry

    def entry(self, path: Path) -> Entry | None:
        """Return None if the result is missing or cannot be read."""
        name = str(path)
        try:
            found = os.stat(f"{self._folder}/{name}")  # noqa: PTH116  (a Path would double the cost)
            known = self._entries.get(name)
            if known and known[:2] == (found.st_size, found.st_mtime_ns):
                return known
            attributes = store.read(self._folder / path, names=()).attributes
        except (OSError, InputError):
            return None
        values = (attributes.get(key) for key in Entry._fields[2:])
        self._entries[name], self._has_news = Entry(found.st_size, found.st_mtime_ns, *values), True
        return self._entries[name]

    def note(self, path: Path) -> None:
        """Record a result that this process has just made."""
        if entry := self.entry(path):
            with suppress(OSError):
                self._own.parent.mkdir(parents=True, exist_ok=True)
                with self._own.open("a") as file:
                    file.write(HEADER * (not file.tell()) + json.dumps([str(path), *entry]) + "\n")

    def save(self) -> None:
        """Merge all that has been read into one file."""
        if not (self._has_news or len(self._merged) > 1):
            return
        lines = (json.dumps([name, *entry]) + "\n" for name, entry in self._entries.items())
        target = self._own.with_name("all.jsonl")
        with suppress(InputError, OSError):
            store.write_bytes(target, "".join([HEADER, *lines]).encode())
            for path in self._merged.keys() - {target}:
                path.unlink()
            self._merged, self._has_news = {target: target.stat().st_size}, False
