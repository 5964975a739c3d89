"""What the simulations of all patches say together: of κ, and of B before and after delensing."""

from dataclasses import dataclass

import numpy as np

from lensing_core import store
from lensing_core.analyses.comparisons.tasks import KAPPA_BANDS, simulation_paths
from lensing_core.campaign.run import Run
from lensing_core.infer.detection import KappaBands, combined, significance
from lensing_core.sky.grid import Array, divide

SEEN_SIGMAS = 3.0
COSMIC_VARIANCE = 1 / 6  # of the expected σ: what a lensed sky adds to their scatter, at most


def are_done(run: Run) -> bool:
    """Return whether this `run` has its comparisons."""
    paths = [patch.folder / KAPPA_BANDS for patch in run.patches]
    return all(path in run.tasks and run.is_current(path) for path in paths)


def kappa_bands_of(run: Run) -> KappaBands:
    """Return κ's spectrum over all patches of a `run`."""
    groups: dict[int, list[KappaBands]] = {}
    for patch in run.patches:
        found = KappaBands(**run.read(patch.folder / KAPPA_BANDS).arrays)
        groups.setdefault(patch.leader, []).append(found)
    return combined(list(groups.values()))


@dataclass(frozen=True)
class Detection:
    """At how many σ lensing is `found` in the CMB, and at how many it is `expected`."""

    found: float
    expected: float

    @classmethod
    def of(cls, run: Run) -> "Detection":
        return cls(*significance(kappa_bands_of(run)))

    @property
    def is_seen(self) -> bool:
        return self.found >= SEEN_SIGMAS

    @property
    def is_absent(self) -> bool:
        """Whether the data lack lensing that they should show."""
        scatter = 1 + COSMIC_VARIANCE * self.expected
        return not self.is_seen and self.expected - self.found > SEEN_SIGMAS * scatter


def expected_b(run: Run, name: str) -> tuple[Array, Array]:
    """Return the mean band powers of B "before" or "after" in the simulations, and their scatter.

    The scatter is that of the data about this mean. A few simulations cannot give it band by band.
    So it is taken to follow the number of modes, and all bands and patches measure its size.
    """
    sums, weights = [], []
    for patch in run.patches:
        paths = simulation_paths(run.config, run.patches, patch)
        records = [store.read(run.require(path), names=["spectra/"]) for path in paths]
        sums.append([record[f"spectra/{name}"] for record in records])
        weights.append(records[0]["spectra/weight"])
    means, variances = np.mean(sums, axis=1), np.var(sums, axis=1, ddof=1)
    by_modes = divide(2 * means**2, np.array(weights))
    size = np.mean(variances[by_modes > 0] / by_modes[by_modes > 0]) if by_modes.any() else 0.0
    sharing = np.array(
        [sum(p.leader == patch.leader for p in run.patches) for patch in run.patches]
    )
    variance = size * np.sum(by_modes * (1 + sharing[:, None] / len(paths)), axis=0)
    weight = np.sum(weights, axis=0)
    weight = np.where(weight > 0, weight, np.nan)
    return means.sum(axis=0) / weight, np.sqrt(variance) / weight
