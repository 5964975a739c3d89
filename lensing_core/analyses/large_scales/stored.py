"""The stored solves of a run, arranged by the variant of the estimate that each serves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales.planning import Plan
from lensing_core.analyses.large_scales.solves import KIND, crossed
from lensing_core.campaign.worker import Worker
from lensing_core.infer.large_scales.calibration import Solves
from lensing_core.infer.large_scales.forms import unpacked
from lensing_core.sky.grid import Array

UNDELENSED = "without delensing"
# Each region's power, as a sum of those of the whole footprint and of its fainter half.
REGIONS = {"all": (1, 0), "from the fainter half": (0, 1), "from the brighter half": (1, -1)}


def _by_region(powers: Array) -> dict[str, Array]:
    """`powers` are `[..., region, ℓ, pair of rows]`."""
    if powers.shape[-3] == 1:
        return {"all": unpacked(powers[..., 0, :, :])}
    return {n: unpacked(np.einsum("...rxp,r->...xp", powers, w)) for n, w in REGIONS.items()}


class Stored:
    """The solves of a `plan`, in the folder of a `worker`.

    Attributes
    ----------
    unsettled
        The files read so far of which some fit or solve has not converged.
    steps
        Those that each of their solves has taken.
    """

    def __init__(self, plan: Plan, worker: Worker) -> None:
        self._plan, self._worker = plan, worker
        self.unsettled: list[str] = []
        self.steps: list[int] = []

    def _read(self, path: Path) -> dict[str, Array]:
        arrays = store.read(self._worker.folder / path, [KIND]).arrays
        self.unsettled += [str(path)] * (not arrays["converged"].all())
        self.steps += arrays["steps"].tolist() if "steps" in arrays else []
        return arrays

    def _joined(self, left_out: str | None, kind: str) -> dict[str, Array]:
        each = list(map(self._read, self._plan.files[left_out][kind]))
        return {name: np.concatenate([one[name] for one in each]) for name in next(iter(each), ())}

    def _of_one_set(self, left_out: str | None) -> Iterator[tuple[str, Solves]]:
        solver = self._plan.anchor.solver(self._worker, left_out)
        simulations = self._joined(left_out, "simulations")
        others = {"responses": _by_region(self._joined(left_out, "responses")["power"])}
        if noises := self._joined(left_out, "noises"):
            others["noises"] = _by_region(noises["power"][:, 0])
        if (wholes := self._joined(left_out, "wholes")) and not self._worker.config.has_mocks:
            others["wholes"] = _by_region(wholes["power"])
        for region, powers in _by_region(simulations["power"][:, 0]).items():
            solves = solver.solves(powers, **{kind: each[region] for kind, each in others.items()})
            yield region if left_out is None else f"without {left_out}", solves
            if region == "all" and "undelensed" in simulations:
                undelensed = unpacked(simulations["undelensed"])
                yield UNDELENSED, replace(solves, simulations=undelensed, wholes=None)

    @cached_property
    def solves(self) -> dict[str, Solves]:
        """By name. Each has the same expansion, which keeps what it has computed."""
        found = dict(pair for left_out in self._plan.files for pair in self._of_one_set(left_out))
        return {name: replace(one, expansion=found["all"].expansion) for name, one in found.items()}

    @staticmethod
    def _of_one_sky(arrays: dict[str, Array], index: int) -> dict[str, Array]:
        powers = arrays["power"][index]
        found = _by_region(crossed(powers))
        if "undelensed" in arrays:
            change = unpacked(arrays["undelensed"][index] - powers[0, 0])
            found[UNDELENSED] = found["all"] + change
        return found

    def data(self) -> tuple[dict[str, Array], Array]:
        """Return the data's powers by the names of the `solves`, and those of any differences."""
        arrays = self._joined(None, "data")
        found = self._of_one_sky(arrays, 0)
        for name in filter(None, self._plan.files):
            found[f"without {name}"] = self._of_one_sky(self._joined(name, "data"), 0)["all"]
        return found, unpacked(arrays["power"][0, 1:, 0])

    def mocks(self) -> Iterator[tuple[dict[str, Array], int]]:
        """Yield the powers of each mock, and the number of its splits."""
        for arrays in map(self._read, self._plan.files[None]["mocks"]):
            count, splits = arrays["power"].shape[:2]
            yield from ((self._of_one_sky(arrays, index), splits) for index in range(count))
