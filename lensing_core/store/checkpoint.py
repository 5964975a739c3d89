"""The state of a maximization on disk, so that it resumes after being killed."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.solve.result import Iteration, columns
from lensing_core.solve.search import Snapshot
from lensing_core.store import files

log = logging.getLogger(__name__)


def checkpoint_path(result: Path) -> Path:
    """Return where the checkpoint of the fit that makes a `result` lies."""
    return result.with_name(f"{result.name}.checkpoint")


class Checkpoint:
    """Kept beside `result`, and valid only for the fingerprint in `origin`.

    It is written every `interval` seconds.
    """

    def __init__(self, result: Path, origin: dict[str, Any], interval: float) -> None:
        self.path = checkpoint_path(result)
        self._origin, self._interval = origin, interval
        self._saved_at = time.monotonic()
        self._unsaved: Snapshot | None = None

    def load(self) -> Snapshot | None:
        if not self.path.exists():
            return None
        try:
            record = files.read(self.path, ["checkpoint"])
        except InputError:
            log.warning(f"{self.path} is damaged: starting afresh.")
            return None
        if record.attributes["fingerprint"] != self._origin["fingerprint"]:
            return None
        table = record.group("history")
        rows = zip(*table.values(), strict=True)
        history = tuple(Iteration(**dict(zip(table, row, strict=True))) for row in rows)
        log.info(f"Resuming after iteration {len(history)}, from {self.path}.")
        return Snapshot(
            x=record["x"],
            u=record["u"],
            history=history,
            moves=tuple(record["moves"]),
            changes=tuple(record["changes"]),
            stage=record.attributes["stage"],
            details=record.group("details"),
        )

    def offer(self, state: Snapshot) -> None:
        self._unsaved = state
        if time.monotonic() - self._saved_at >= self._interval:
            self.save()

    def save(self) -> None:
        if (state := self._unsaved) is None:
            return
        arrays = {name: np.array(getattr(state, name)) for name in ("x", "u", "moves", "changes")}
        arrays |= {f"history/{name}": values for name, values in columns(state.history).items()}
        arrays |= {f"details/{name}": np.array(values) for name, values in state.details.items()}
        files.write(self.path, "checkpoint", arrays, self._origin | {"stage": state.stage})
        self._unsaved, self._saved_at = None, time.monotonic()

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
