"""What each kind of work on a patch costs, roughly, and whether this machine can hold it."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

from lensing_core.config.schema import Config
from lensing_core.config.sections import MaximizerSection
from lensing_core.errors import InputError
from lensing_core.model.simulation.backdrop import LENSING_REACH
from lensing_core.sky.grid import Grid
from lensing_core.sky.projection import FRAME_PIXELS
from lensing_core.sky.sphere import Plane

MOST_RESULTS = 2_000_000  # their list alone takes gigabytes
BASE_BYTES = 450e6
BYTES_PER_PIXEL = {"T": 1100, "QU": 1500, "TQU": 2100}
MASKED_BYTES_PER_PIXEL = 500
TILE_BYTES_PER_HARMONIC = 64  # that the simulation of a tile draws
LENSING_SECONDS = 1e-6  # per pixel and component, for the textbook operator
# In such lensings, unmasked and masked: a joint maximum, a fit that scores r, and a Wiener filter.
LENSINGS = {"T": (50, 400), "QU": (14, 30), "TQU": (50, 200)}
FIT_LENSINGS = {"T": (25, 60), "QU": (11, 10), "TQU": (25, 30)}
FILTER_LENSINGS = {"T": (8, 25), "QU": (2, 4), "TQU": (8, 15)}
# Of a cut-out's sky, for each of φ and the Stokes maps, and for the pixels of any foreground.
HARMONIC_SECONDS = 7.6e-8
FINE_PIXEL_SECONDS = 5.5e-7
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


def _simulated_sky(config: Config, grid: Grid) -> tuple[float, float]:
    """The harmonics and the fine pixels of the sky that is made for a cut-out on this `grid`."""
    channels = config.serving("lensing").values()
    cuts = [cut for channel in channels for cut in channel.highest_ells(config.fields)]
    ell = min(max((cut or math.inf for cut in cuts), default=0), grid.nyquist) + LENSING_REACH
    frame = 2 * FRAME_PIXELS * bool(config.tile)
    height, width = ((side + frame) * grid.pixel for side in grid.shape)
    reach = math.hypot(height, width) / 2  # from the pole of its harmonics
    if tile := config.tile:
        here, pole = Plane.at_degrees(tile.ra_deg, tile.dec_deg), Plane.at_degrees(*tile.survey_deg)
        reach += math.acos(max(-1, min(here.axes[2] @ pole.axes[2], 1)))
    return ell**2 * math.sin(min(reach, math.pi / 2)), height * width * (ell / math.pi) ** 2


@dataclass(frozen=True)
class Cost:
    """The `seconds` and bytes of one maximization by L-BFGS on one core, and of the other work."""

    seconds: float
    memory: float
    masked: bool = False
    fit_seconds: float = 0.0
    filter_seconds: float = 0.0
    sky_seconds: float = 0.0

    @classmethod
    def of(
        cls, config: Config, grid: Grid, masked: bool, channels: int = 1, foregrounds: int = 0
    ) -> "Cost":
        """Return it for a `config`'s patch on a `grid`, with so many channels and foregrounds."""
        fields, steps = config.fields, max(1.0, 3 / grid.pixel_arcmin)
        several = 1 + CHANNEL_SHARE * (channels - 1) + COMPONENT_SHARE * foregrounds
        lensing = several * LENSING_SECONDS * (grid.size + 3000) * len(fields)
        if "T" in fields:  # its solves take more steps on wider maps; the tables are for 512²
            lensing *= min(1.0, max(0.25, (grid.size / 512**2) ** 0.25))
        per_pixel = (BYTES_PER_PIXEL[fields] + masked * MASKED_BYTES_PER_PIXEL) * steps**0.5
        harmonics, pixels = _simulated_sky(config, grid)
        of_a_tile = bool(config.tile) * TILE_BYTES_PER_HARMONIC * harmonics
        drawn = 1 + len(fields)
        return cls(
            seconds=steps * lensing * LENSINGS[fields][masked],
            memory=BASE_BYTES + several * per_pixel * grid.size + of_a_tile,
            masked=masked,
            fit_seconds=lensing * FIT_LENSINGS[fields][masked],
            filter_seconds=lensing * FILTER_LENSINGS[fields][masked],
            sky_seconds=HARMONIC_SECONDS * drawn * harmonics
            + FINE_PIXEL_SECONDS * (drawn + 2 * foregrounds) * pixels,
        )

    def checked(self, fields: str, grid: Grid, memory_share: float) -> "Cost":
        """Return it, if that share of its memory is free for these `fields` on a `grid`."""
        check_memory(grid, fields, memory_share * self.memory)
        return self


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


@cache
def _memory_limit() -> float:
    """That of this process's container or job, in bytes."""
    limits = [math.inf]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().split("::")[-1].strip().lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(("/sys/fs/cgroup" / folder / "memory.max").read_text()))
    return min(limits)


def available_memory() -> float:
    """In bytes: what is free, within any limit."""
    return min(psutil.virtual_memory().available, _memory_limit())


def check_memory(grid: Grid, fields: str, needed: float) -> None:
    """Refuse a fit of these `fields` on a `grid`, if the bytes that are `needed` are not free."""
    if needed and needed > (available := available_memory()):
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
