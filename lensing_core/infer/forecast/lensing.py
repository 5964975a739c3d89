"""The noise of κ and the lensing B that is left, by iterating the quadratic estimator.

That follows Smith et al. (2012), arXiv:1010.0048, on the flat sky and from polarization alone.
Tables are given at the multipoles `NODES`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.model.spectra.theory import BB, EE, Theory
from lensing_core.sky.grid import Array, divide

STEP, HIGHEST_ELL = 20, 4000
NODES = np.arange(STEP / 2, HIGHEST_ELL, STEP)
FEW_NODES = np.geomspace(NODES[0], NODES[-1], 44)  # at which the sums over pairs of modes are done
ANGLES, ITERATIONS = 40, 12


def at_nodes(table: Array) -> Array:
    """Return a `table` from ℓ = 0 at the `NODES`, and zero beyond its end."""
    return np.interp(NODES, np.arange(len(table)), table, right=0)


@dataclass(frozen=True, eq=False)
class Delensing:
    """1 / N_L of φ, and the share of lensing's BB that is `left`."""

    precision: Array
    left: Array


class LensingForecast:
    """That of a `theory`.

    Each sum runs over the triangles of a mode among `FEW_NODES`, a mode of E, and a third mode.
    """

    def __init__(self, theory: Theory) -> None:
        self._ee = at_nodes(theory.unlensed[EE])
        self._lensed_ee = at_nodes(theory.after_lensing[EE])
        self._lensed_bb = at_nodes(theory.after_lensing[BB])
        self.deflection = NODES**4 * at_nodes(theory.potential)  # smooth enough to interpolate
        angle = np.pi * (np.arange(ANGLES) + 0.5) / ANGLES
        self._own, self._e = FEW_NODES[:, None, None], NODES[:, None]
        self._cos, self._sin = np.cos(angle), np.sin(angle)
        self._third = np.hypot(self._own - self._e * self._cos, self._e * self._sin)
        self._measure = self._e * STEP / (2 * np.pi * ANGLES)

    def _kernel(self, weights: Array) -> Array:
        """`[own mode, E, third]`, from the `weights` of each triangle."""
        place = np.clip((self._third - NODES[0]) / STEP, 0, len(NODES))
        below, count = place.astype(int), len(NODES) + 2
        pairs = count * np.arange(len(FEW_NODES) * len(NODES)).reshape(-1, len(NODES), 1)
        kernel = np.zeros(pairs.size * count)
        for node, share in ((below, 1 + below - place), (below + 1, place - below)):
            amounts = self._measure * weights * share
            kernel += np.bincount((pairs + node).ravel(), amounts.ravel(), len(kernel))
        return np.ascontiguousarray(kernel.reshape(len(FEW_NODES), len(NODES), count)[..., :-2])

    @cached_property
    def _turn_to_the_third(self) -> Array:
        """The cosine between the modes of E and the third."""
        return (self._own * self._cos - self._e) / self._third

    @cached_property
    def _for_b(self) -> Array:
        along = self._e * self._turn_to_the_third
        return self._kernel((along * 2 * self._cos * self._sin) ** 2 / self._third**2)

    @cached_property
    def _for_phi(self) -> Array:
        cos = self._turn_to_the_third
        return self._kernel((self._own * self._e * self._cos) ** 2 * 4 * cos**2 * (1 - cos**2))

    @staticmethod
    def _summed(kernel: Array, of_e: Array, of_the_third: Array) -> Array:
        return kernel @ of_the_third @ of_e

    def lensing_bb(self) -> Array:
        """Return lensing's BB to first order in φ, at the `FEW_NODES`."""
        return self._summed(self._for_b, self._ee, self.deflection)

    def _from_e_alone(self, weight: Array) -> Array:
        """1 / N_L of the estimator EE, with this inverse variance of E."""
        third, cos = self._third, self._turn_to_the_third
        ee, other_weight = (np.interp(third, NODES, t, right=0) for t in (self._lensed_ee, weight))
        along = self._e * self._cos
        response = self._own * (along * self._lensed_ee[:, None] + (self._own - along) * ee)
        weights = (response * (2 * cos**2 - 1)) ** 2 * weight[:, None] * other_weight
        return np.sum(self._measure * weights, axis=(1, 2)) / 2

    def iterated(self, of_e: Array, of_b: Array, of_a_tracer: Array | float = 0.0) -> Delensing:
        """Return what data achieve whose 1 / N_ℓ is `of_e` and `of_b`.

        `of_a_tracer` is 1 / N_L of any other measurement of φ.
        """

        def spread(values: Array) -> Array:
            return np.interp(np.log(NODES), np.log(FEW_NODES), values)

        weight, phi = of_e / (1 + self._ee * of_e), self.deflection / NODES**4
        known_e, from_e = self._ee**2 * weight, self._from_e_alone(weight)
        left, lensing = np.ones(len(NODES)), self.lensing_bb()
        for _ in range(ITERATIONS):
            weight_of_b = of_b / (1 + left * self._lensed_bb * of_b)
            from_b = self._summed(self._for_phi, known_e, weight_of_b)
            precision = spread((from_e + from_b) / FEW_NODES**4) * NODES**4 + of_a_tracer
            known_phi = self.deflection * phi * precision / (1 + phi * precision)
            left = 1 - spread(divide(self._summed(self._for_b, known_e, known_phi), lensing))
        return Delensing(precision, left)
