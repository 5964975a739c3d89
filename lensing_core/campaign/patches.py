"""The patches of a run: what planning must know of each, and which can share their simulations.

To find that out, every patch's masks must be read. The planner does so once and notes the result,
so that a job reads only the patches that it works on.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.compute.bars import with_progress
from lensing_core.compute.memory import LARGEST_REUSED, reusing_arrays_of
from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.tiles.tile import core_on
from lensing_core.readers.footprint.tiling import Tiling, tiling_of
from lensing_core.readers.foregrounds import foregrounds_as_given
from lensing_core.readers.formats.recall import OF_FILES
from lensing_core.readers.overlap import Likeness, Territory, refuse_overlaps
from lensing_core.readers.problem import Problem
from lensing_core.readers.simulations import supplied_sets
from lensing_core.sky.grid import Grid
from lensing_core.sky.sphere import angles_of
from lensing_core.store.fingerprints import Fingerprints, digest, theory_fingerprint
from lensing_core.store.inputs import Effect, described
from lensing_core.version import __version__

NOTES = layout.STATE / "patches.json"
TILES_FOR_EACH_JUDGED = 50
NOTES_REVISION = 4  # raise it when a note, or the fingerprint in it, is made in another way


@dataclass(frozen=True, eq=False)
class Patch:
    """One patch of a run.

    Attributes
    ----------
    number
        Its place in the config's list.
    leader
        The number of the patch whose simulations it uses, which may be its own.
    folder
        Of its results, relative to the run's.
    config
        The run's settings, with this patch as the only data.
    grid
        Its pixels, with any padding.
    cost
        The seconds and bytes of one joint maximum.
    keys
        Hashes for a task to depend on: of the `model()`, the simulations' `draws()`, the `data`.
    is_cut_out
        Whether it is part of a larger sky.
    place
        Its `centre` and `corners` as (longitude, latitude) in degrees, and their `frame`. It is
        empty for a map without sky coordinates.
    area_deg2
        Of the sky with data that it answers for: its core's, if it is a tile.
    has_tracer
        Whether a tracer of κ covers some of it.
    """

    number: int
    leader: int
    folder: Path
    config: Config
    grid: Grid
    cost: Cost
    keys: Fingerprints
    is_cut_out: bool
    place: dict[str, Any]
    area_deg2: float
    has_tracer: bool


def _place(problem: Problem) -> dict[str, Any]:
    geometry, shape = problem.geometry, problem.patch.shape
    if not geometry.header:
        return {}
    plane = geometry.plane(shape)
    return {
        "centre": [np.degrees(plane.longitude) % 360, np.degrees(plane.latitude)],
        "corners": np.degrees(angles_of(geometry.corners(shape))).T,
        "frame": geometry.frame,
    }


def _area_deg2(problem: Problem) -> float:
    footprint, patch = problem.footprint, problem.patch
    counted = footprint.observed
    if footprint.config.tile and footprint.cut_out and footprint.cut_out.tile:
        counted = counted & core_on(footprint.cut_out.tile, patch, patch)
    return np.count_nonzero(counted) * (patch.pixel_arcmin / 60) ** 2


def note_on(problem: Problem, leader: int = 0) -> dict[str, Any]:
    """Return what planning must know of a patch, in a form that JSON can hold."""
    return {
        "leader": leader,
        "grid": asdict(problem.grid),
        "cost": asdict(problem.cost),
        "setting": problem.fingerprints.setting,
        "released_key": problem.released_key,
        "is_cut_out": problem.footprint.is_cut_out,
        "place": _place(problem),
        "has_tracer": problem.has_tracer,
        "area_deg2": _area_deg2(problem),
    }


def _key(config: Config) -> str:
    settings = described(config, Effect.MODEL, Effect.DRAWS, Effect.READING)
    given = theory_fingerprint(config), foregrounds_as_given(config)
    return digest(__version__, NOTES_REVISION, settings, given)


@dataclass(frozen=True)
class Survey:
    """A note on each patch, and the tiling that they follow from, if there is one."""

    notes: Sequence[dict[str, Any]]
    tiling: Tiling | None = None


def _are_alike(first: Sequence[Likeness], second: Sequence[Likeness]) -> bool:
    return len(first) == len(second) and all(map(Likeness.resembles, first, second))


def _notes_on_tiles(config: Config, memory_share: float) -> list[dict[str, Any]]:
    """Each has its own part of the simulated skies. Only a few are projected, to judge the maps."""
    each = list(enumerate(config.each_patch()))
    notes = [
        note_on(Problem(tile, memory_share, number), number)
        for number, tile in with_progress("Reading tiles", each)
    ]
    areas = np.array([note["area_deg2"] for note in notes])
    full = list(compress(each, areas >= areas.max() / 2))
    powers = []
    for number, tile in with_progress("Judging the maps", _spread(full)):
        problem = Problem(tile, memory_share, number).checked()
        powers.append(problem.powers())
    problem.check_levels(np.sum(powers, axis=0))
    return notes


def _spread(tiles: list[tuple[int, Config]]) -> list[tuple[int, Config]]:
    count = math.ceil(len(tiles) / TILES_FOR_EACH_JUDGED)
    return [tiles[(2 * k + 1) * len(tiles) // (2 * count)] for k in range(count)]


def _notes_on_patches(config: Config, memory_share: float) -> list[dict[str, Any]]:
    notes, territories, theory = [], [], None
    leaders: dict[int, list[Likeness]] = {}
    for number, of_the_patch in enumerate(with_progress("Reading patches", config.each_patch())):
        problem = Problem(of_the_patch, memory_share, number)
        if theory:
            problem.theory = theory
        problem = problem.checked()
        setup, theory = problem.setup, problem.theory
        likeness = [Likeness.of(channel) for channel in setup.every_channel]
        alike = (n for n, known in leaders.items() if _are_alike(known, likeness))
        leader, is_supplied = next(alike, number), bool(supplied_sets(config))
        if is_supplied and problem.footprint.cutting:  # each is cut from its own part of them
            leader = number
        elif is_supplied and leader:
            raise InputError(
                f"simulations: {problem.footprint.path} differs from the first patch in its mask "
                "or noise, so one set of files cannot serve both. Run each on its own."
            )
        leaders.setdefault(leader, likeness)
        notes.append(note_on(problem, leader))
        territories.append(Territory.of(problem.footprint))
    refuse_overlaps(territories)
    return notes


@OF_FILES.kept()
def survey(config: Config, memory_share: float) -> Survey:
    """Read and check each of several patches or tiles."""
    if not config.is_tiled:
        return Survey(_notes_on_patches(config, memory_share))
    with reusing_arrays_of(LARGEST_REUSED):
        tiling = tiling_of(config)
        return Survey(_notes_on_tiles(config.with_tiles(tiling.tiles), memory_share), tiling)


def save_survey(config: Config, folder: Path, found: Survey) -> None:
    content = {"fingerprint": _key(config), "patches": found.notes}
    store.write_json(folder / NOTES, content | {"tiling": found.tiling and found.tiling.as_json()})


def saved_survey(config: Config, folder: Path) -> Survey | None:
    """Return the one in a run's folder, if it is of these very settings and files."""
    with suppress(InputError):
        saved = store.read_json(folder / NOTES)
        if saved["fingerprint"] == _key(config):
            return Survey(saved["patches"], saved["tiling"] and Tiling.from_json(saved["tiling"]))
    return None


def patches_from(config: Config, found: Survey, adopted: Mapping[str, str]) -> list[Patch]:
    """Return the patches of a survey. A key that is among the `adopted` ones gives way."""
    notes, config = found.notes, config.with_tiles(found.tiling.tiles) if found.tiling else config
    supplied = supplied_sets(config)
    return [
        Patch(
            number=number,
            leader=note["leader"],
            folder=layout.patch(number, len(notes)),
            config=of_the_patch,
            grid=Grid(**note["grid"]),
            cost=Cost(**note["cost"]),
            keys=Fingerprints(
                of_the_patch, adopted.get(note["setting"], note["setting"]), number, supplied
            ),
            is_cut_out=note["is_cut_out"],
            place=note["place"],
            area_deg2=note["area_deg2"],
            has_tracer=note["has_tracer"],
        )
        for number, (of_the_patch, note) in enumerate(zip(config.each_patch(), notes, strict=True))
    ]
