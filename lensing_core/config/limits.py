"""What a maximization costs, roughly, and whether this machine can hold it."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from lensing_core.config.schema import Config
from lensing_core.config.sections import MaximizerSection
from lensing_core.errors import InputError
from lensing_core.sky.grid import Grid

MOST_RESULTS = 2_000_000  # their list alone takes gigabytes
BASE_BYTES = 450e6
BYTES_PER_PIXEL = {"T": 1100, "QU": 1500, "TQU": 2100}
MASKED_BYTES_PER_PIXEL = 500
TILE_BYTES_PER_HARMONIC = 80  # of the ℓ_max² that the simulation of a tile draws from
LENSING_SECONDS = 1e-6  # per pixel and component, for the textbook operator
LENSINGS = {"T": (50, 400), "QU": (14, 30), "TQU": (50, 200)}  # per maximum: unmasked, masked
INFERENCE_SHARE = {"T": (0.5, 0.15), "QU": (0.8, 0.3), "TQU": (0.5, 0.15)}  # of that, to score r
CHANNEL_SHARE = 0.2  # of a fit's time and memory, that a further channel adds
COMPONENT_SHARE = 0.4  # and that a foreground adds
USUAL_ITERATIONS = (15, 30)  # of L-BFGS, likewise
DOUBLE_PRECISION_FACTOR = 1.8
STEPS_SHARE = 0.5  # of a fit's work is done with all its RK4 steps, which are usually 7


def work_factor(options: MaximizerSection, masked: bool) -> float:
    """Return a maximization's work with these `options`, `masked` or not, over the usual."""
    factor = 1 + STEPS_SHARE * ((options.steps or 7) / 7 - 1)
    factor *= DOUBLE_PRECISION_FACTOR if options.precision == "float64" else 1
    if options.method == "coordinate":  # its tasks count their iterations themselves
        return factor
    needed = USUAL_ITERATIONS[masked] * max(0.5, 1 + math.log10(0.5 / options.tolerance) / 3)
    return factor * (1 + min(needed, options.iterations or needed)) / (1 + USUAL_ITERATIONS[masked])


@dataclass(frozen=True)
class Cost:
    """Of one maximization by L-BFGS on one core."""

    seconds: float
    memory: float
    masked: bool = False

    def inference_share(self, fields: str) -> float:
        """Return the cost of a fit for inference, over this."""
        return INFERENCE_SHARE[fields][self.masked]

    def for_several(self, channels: int, foregrounds: int) -> "Cost":
        """Return the cost with so many channels and foregrounds in all."""
        factor = 1 + CHANNEL_SHARE * (channels - 1) + COMPONENT_SHARE * foregrounds
        memory = BASE_BYTES + factor * (self.memory - BASE_BYTES)
        return replace(self, seconds=factor * self.seconds, memory=memory)

    def checked(self, config: Config, grid: Grid, memory_share: float) -> "Cost":
        """Return it with the memory for a tile's part of a simulated sphere, if all that fits."""
        memory = self.memory + bool(config.tile) * TILE_BYTES_PER_HARMONIC * grid.nyquist**2
        check_memory(grid, config.fields, memory_share * memory)
        return replace(self, memory=memory)

    @classmethod
    def of(cls, grid: Grid, fields: str, masked: bool) -> "Cost":
        steps = max(1.0, 3 / grid.pixel_arcmin)
        lensings: float = LENSINGS[fields][masked]
        if "T" in fields:  # its solves take more steps on wider maps; the table is for 512²
            lensings *= min(1.0, max(0.25, (grid.size / 512**2) ** 0.25))
        work = LENSING_SECONDS * (grid.size + 3000) * len(fields) * lensings
        per_pixel = (BYTES_PER_PIXEL[fields] + masked * MASKED_BYTES_PER_PIXEL) * steps**0.5
        return cls(steps * work, BASE_BYTES + per_pixel * grid.size, masked)


def _results(config: Config, sets: int) -> int:
    """Roughly. `sets` of simulations serve all patches."""
    patches, grid = max(config.patch_count, sets), len(config.r_grid)
    count = patches * (2 + 2 * grid + config.mock_maps)
    if config.ensemble:
        count += (
            2 * sets * (config.ensemble.size + min(config.ensemble.baselines, config.ensemble.size))
        )
    if config.r_posterior:
        count += sets * grid * config.r_posterior.simulations
    if config.parameters:
        count += config.parameters.iterations * (patches + sets * config.parameters.simulations)
    return count + sum(_results(part, sets) for part in config.parts.values())


def check_results(config: Config, sets: int = 1) -> None:
    """Refuse a `config` that would make too many results, with so many `sets` of simulations."""
    if (count := _results(config, sets)) > MOST_RESULTS:
        raise InputError(
            f"This config asks for about {count:,} results, and the most is {MOST_RESULTS:,}. They "
            "multiply: ensemble.size, r_grid × r_posterior.simulations and parameters.simulations "
            "count for each part, and for each patch with a mask of its own."
        )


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
    """Refuse a fit of these `fields` on a `grid`, if the bytes that are `needed` are not free."""
    if needed > (available := available_memory()):
        raise InputError(
            f"grid: {fields} on {grid.shape[0]} × {grid.shape[1]} pixels needs about "
            f"{needed / 2**30:.1f} GiB of memory, but {available / 2**30:.1f} GiB are available. "
            "Use a smaller patch, larger pixels or a larger node."
        )


def check_disk(folder: Path, needed: float) -> None:
    """Refuse work if the disk of a `folder` lacks the bytes that are `needed`."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if needed > (free := shutil.disk_usage(nearest).free):
        raise InputError(
            f"{folder}: this needs about {needed / 2**30:.2g} GiB of disk, but {free / 2**30:.2g} "
            "GiB are free. Choose another --out, or ask for less."
        )
