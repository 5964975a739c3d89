"""What the template fits of all patches say together."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core import store
from lensing_core.analyses.fits import TEMPLATE
from lensing_core.campaign.run import Run
from lensing_core.infer.efficiency import Forecast
from lensing_core.model.spectra.theory import BB
from lensing_core.sky.grid import Array, divide

SMALL = ("spectra/", "tracer/", "true_tracer/", "precision", "lensing_left", "without_tracer")


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of a `run` whose template fits are all done."""

    run: Run

    @cached_property
    def _records(self) -> list[store.Record]:
        paths = (self.run.require(patch.folder / TEMPLATE) for patch in self.run.patches)
        return [store.read(path, names=SMALL) for path in paths]

    def summed(self, group: str) -> dict[str, Array]:
        """Return the band sums of one `group`, added over the patches that have them."""
        each = [found for record in self._records if (found := record.group(group))]
        return {name: np.sum([record[name] for record in each], axis=0) for name in each[0]}

    @property
    def free_below(self) -> float:
        return min(record.attributes["free_below"] for record in self._records)

    @property
    def not_converged(self) -> int:
        return sum(not record.attributes["converged"] for record in self._records)

    def removed(self, name: str = "lensing_left") -> float | None:
        """Return the share of the lensing B power that is removed; None if there is none."""
        lensing, left = np.sum([self._records[p.leader][name] for p in self.run.patches], axis=0)
        return float(1 - left / lensing) if lensing > 0 else None

    @cached_property
    def _forecast(self) -> Forecast:
        theory = self.run.theory()
        areas = [patch.area_deg2 for patch in self.run.patches]
        precision = np.average(
            [record["precision"] for record in self._records], axis=0, weights=areas
        )
        return Forecast(
            theory.after_lensing[BB], theory.tensor[BB], precision, self.run.config.theory.r
        )

    @property
    def lowest_ell(self) -> float:
        """That whose wavelength is the longer side of a patch of the usual size."""
        patches = self.run.patches
        sides = [max(tile.sides_deg) for p in patches if (tile := p.config.tile)]
        if not sides:
            return patches[0].grid.fundamental
        return 360 / float(np.average(sides, weights=[patch.area_deg2 for patch in patches]))

    def sigma(self, removed: float, lowest_ell: float | None = None) -> float:
        """Return a forecast of σ(r), up to a factor that depends on the area alone."""
        left = float(np.clip(1 - removed, 0, 1))
        return self._forecast.sigma(left, lowest_ell or self.lowest_ell)

    def gain(self, removed: float, over: float = 0.0) -> float:
        """Return by what factor σ(r) falls, if so much more is `removed`."""
        return float(divide(self.sigma(over), np.array(self.sigma(removed))))

    @property
    def lowest_ell_of_the_footprint(self) -> float:
        area = sum(patch.area_deg2 for patch in self.run.patches)
        return max(2.0, min(360 / math.sqrt(area), self.lowest_ell))

    @cached_property
    def tracer_sums(self) -> dict[str, Array]:
        """Those of `tracer_against_kappa`. `expected` is set right by a simulation's true κ."""
        sums, true = self.summed("tracer"), self.summed("true_tracer")
        share = divide(sums["expected"], true["expected"])
        variance = sums["variance"] + share**2 * true["variance"]  # at most, since κ has no noise
        return sums | {"expected": share * true["found"], "variance": variance}

    def tracer_amplitude(self) -> tuple[float, float]:
        """Return the tracer's cross-spectrum with the CMB's own κ over its file's, and σ."""
        sums = {name: values.sum() for name, values in self.tracer_sums.items()}
        if sums["expected"] <= 0:
            return 0.0, math.inf
        return sums["found"] / sums["expected"], math.sqrt(sums["variance"]) / sums["expected"]
