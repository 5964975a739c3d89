"""What a maximization costs, roughly, and whether this machine can hold it."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from lensing_core.errors import InputError
from lensing_core.sky.grid import Grid

BASE_BYTES = 450e6
BYTES_PER_PIXEL = {"T": 1100, "QU": 1500, "TQU": 2100}
MASKED_BYTES_PER_PIXEL = 500
LENSING_SECONDS = 1e-6  # per pixel and component, for the textbook operator
LENSINGS = {"T": (50, 400), "QU": (14, 45), "TQU": (50, 400)}  # per maximum: unmasked, masked


@dataclass(frozen=True)
class Cost:
    """Of one maximization by L-BFGS on one core."""

    seconds: float
    memory: float

    @classmethod
    def of(cls, grid: Grid, fields: str, masked: bool) -> "Cost":
        steps = max(1.0, 3 / grid.pixel_arcmin)
        work = LENSING_SECONDS * (grid.size + 3000) * len(fields) * LENSINGS[fields][masked]
        per_pixel = (BYTES_PER_PIXEL[fields] + masked * MASKED_BYTES_PER_PIXEL) * steps**0.5
        return cls(steps * work, BASE_BYTES + per_pixel * grid.size)


def available_memory() -> float:
    """In bytes: what is free, within the limit of this process's container or job."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().split("::")[-1].strip().lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    return min(limits)


def check_memory(grid: Grid, fields: str, needed: float) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"grid: {fields} on {grid.shape[0]} × {grid.shape[1]} pixels needs about "
            f"{needed / 2**30:.1f} GiB of memory, but {available / 2**30:.1f} GiB are available. "
            "Use a smaller patch, larger pixels or a larger node."
        )
