"""The file of one dataset's measurement, and gathering those of a round."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from lensing_core import store
from lensing_core.campaign.patches import Patch
from lensing_core.infer.joint.iteration import Measured
from lensing_core.infer.joint.scores import Measurement, Start
from lensing_core.store.results import Content

KIND = "scores"


def path_of(patch: Patch, folder: str, index: int | None) -> Path:
    """Of simulation `index`, or of the patch's data."""
    return (
        patch.folder / "parameters" / folder / ("data.h5" if index is None else f"{index:05d}.h5")
    )


def datasets(patches: Sequence[Patch], simulations: int) -> Iterator[tuple[Patch, int | None]]:
    """Yield the data of each patch, and the simulations of those that have their own."""
    for patch in patches:
        own = range(simulations if patch.leader == patch.number else 0)
        yield from ((patch, index) for index in (None, *own))


def content_of(found: Measurement) -> Content:
    arrays = {"scores": found.scores} | {f"nulls/{name}": v for name, v in found.nulls.items()}
    if found.response is not None:
        arrays["response"] = found.response
    if found.start:
        arrays["start/phi"], arrays["start/unlensed"] = found.start
    return Content(KIND, arrays, {"converged": found.converged, "seconds": found.seconds})


def read_start(path: Path) -> Start:
    record = store.read(path, [KIND], ["start"])
    return record["start/phi"], record["start/unlensed"]


def _read(path: Path) -> Measurement:
    record = store.read(path, [KIND], ["scores", "response", "nulls"])
    return Measurement(
        scores=record["scores"],
        response=record.arrays.get("response"),
        nulls=record.group("nulls"),
        converged=record.attributes["converged"],
        seconds=record.attributes["seconds"],
    )


def gather(
    root: Path, patches: Sequence[Patch], folder: str, simulations: int
) -> tuple[list[Measured], list[str]]:
    """Return the measurements in `folder`, by set of simulations, and those not converged."""
    paths = {(p.number, k): path_of(p, folder, k) for p, k in datasets(patches, simulations)}
    found = {key: _read(root / path) for key, path in paths.items()}
    groups = []
    for leader in sorted({patch.leader for patch in patches}):
        numbers = [patch.number for patch in patches if patch.leader == leader]
        data = [found[number, None] for number in numbers]
        groups.append(Measured(numbers, data, [found[leader, k] for k in range(simulations)]))
    return groups, [str(paths[key]) for key, one in found.items() if not one.converged]
