"""The patches of a run: what planning must know of each, and which can share their simulations.

To find that out, every patch's masks must be read. The planner does so once and notes the result,
so that a job reads only the patches that it works on.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.channels import read_problem
from lensing_core.readers.overlap import Likeness, Territory, refuse_overlaps
from lensing_core.readers.problem import Problem
from lensing_core.readers.simulations import supplied_sets
from lensing_core.sky.grid import Grid
from lensing_core.sky.sphere import angles_of
from lensing_core.store.fingerprints import Fingerprints, digest, theory_fingerprint
from lensing_core.version import __version__

NOTES = layout.STATE / "patches.json"
NOTES_REVISION = 2  # raise it when a note, or the fingerprint in it, is made in another way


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


def note_on(problem: Problem, leader: int = 0) -> dict[str, Any]:
    """Return what planning must know of a patch, in a form that JSON can hold."""
    return {
        "leader": leader,
        "grid": asdict(problem.grid),
        "cost": asdict(problem.cost),
        "setting": problem.fingerprints.setting,
        "is_cut_out": problem.footprint.is_cut_out,
        "place": _place(problem),
    }


def _key(config: Config) -> str:
    sections = (config.data, config.grid, config.mask, config.instrument)
    return digest(
        __version__,
        NOTES_REVISION,
        theory_fingerprint(config),
        config.fields,
        config.seed,
        config.simulations,
        *sections,
        *filter(
            None, [config.channels, config.foregrounds, config.frequency_ghz, config.bandpass_file]
        ),
    )


def survey(config: Config, memory_share: float) -> list[dict[str, Any]]:
    """Read and check each of several patches, and return a note on each."""
    notes, territories = [], []
    leaders: dict[int, list[Likeness]] = {}
    theory = None
    for number, own in enumerate(config.each_patch()):
        problem = read_problem(own, memory_share, number)
        if theory:
            problem.theory = theory
        model = problem.check()
        theory, likeness = model.theory, Likeness.of_each(model)
        alike = (n for n, known in leaders.items() if all(map(Likeness.resembles, known, likeness)))
        leader, is_supplied = next(alike, number), bool(supplied_sets(config))
        if is_supplied and config.data.patches:  # each is cut from its own part of them
            leader = number
        elif is_supplied and leader:
            raise InputError(
                f"simulations: {own.data.file} differs from the first patch in its mask or noise, "
                "so one set of files cannot serve both. Run each on its own."
            )
        leaders.setdefault(leader, likeness)
        notes.append(note_on(problem, leader))
        territories.append(Territory.of(problem.footprint))
    refuse_overlaps(territories)
    return notes


def save_notes(config: Config, folder: Path, notes: list[dict[str, Any]]) -> None:
    store.write_json(folder / NOTES, {"fingerprint": _key(config), "patches": notes})


def saved_notes(config: Config, folder: Path) -> list[dict[str, Any]] | None:
    """Return the notes in a run's folder, if they are of these very settings and files."""
    with suppress(InputError):
        saved = store.read_json(folder / NOTES)
        if saved["fingerprint"] == _key(config):
            return saved["patches"]
    return None


def patches_from(config: Config, notes: Sequence[dict[str, Any]]) -> list[Patch]:
    return [
        Patch(
            number=number,
            leader=note["leader"],
            folder=layout.patch(number, len(notes)),
            config=own,
            grid=Grid(**note["grid"]),
            cost=Cost(**note["cost"]),
            keys=Fingerprints(own, note["setting"], number, supplied_sets(config)),
            is_cut_out=note["is_cut_out"],
            place=note["place"],
        )
        for number, (own, note) in enumerate(zip(config.each_patch(), notes, strict=True))
    ]
