"""The errors that both stages will give, with the footprint parted into zones of like depth."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lensing_core.infer.efficiency import FREE_BELOW, LOWEST_ELL
from lensing_core.infer.estimator.newton import Estimate
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.forecast.lensing import NODES, Delensing, LensingForecast, at_nodes
from lensing_core.infer.large_scales.calibration import foreseen_step
from lensing_core.infer.large_scales.fisher import EvenSky, Expansion, by_level
from lensing_core.infer.large_scales.forms import Forms, by_ell
from lensing_core.model.channels.tracer import HIGHEST_CORRELATION, TRACER
from lensing_core.model.spectra.theory import BB
from lensing_core.model.sphere.setup import A_LENS, SphereSetup
from lensing_core.sky.grid import Array, divide

LENSING_ZONES, LEVELS = 3, 9  # the levels of the large scales' depth are shared out among zones
LOWEST_ELL_OF_TILES = 20


@dataclass(frozen=True, eq=False)
class Cells:
    """Equal cells of the footprint, each of this `share` of the sky.

    `precisions` are 1 / N_ℓ of each channel's white noise in Q there, by name. That of a tracer
    is 1 where it has data.
    """

    share: float
    precisions: Mapping[str, Array]

    def of(self, setup: SphereSetup, without: str | None) -> Array:
        """Return `[row, cell]` for the channels of a `setup`, `without` any of this name."""
        each = [self.precisions[one.name] * (one.name != without) for one in setup.channels]
        return np.repeat(each, 2, axis=0)


@dataclass(frozen=True, eq=False)
class Foreseen:
    """The `errors` of all parameters, the share of lensing's BB that is `left`, and φ's noise.

    The last two are means over the footprint, and `precision` is 1 / N_L at the `NODES`.
    """

    errors: Estimate
    left: float
    precision: Array


@dataclass(frozen=True, eq=False)
class SurveyForecast:
    """That of a `request` by these `forms`, whose setup is that of the large scales.

    `lensing` is the setup of any channels that serve lensing, and `cells` have the depth of all.
    """

    request: Request
    forms: Forms
    lensing: SphereSetup | None
    cells: Cells

    @cached_property
    def of_lensing(self) -> LensingForecast:
        return LensingForecast(self.forms.setup.sky.theory)

    def _cleaned_precision(self, precision: Array, field: int) -> Array:
        """1 / N_ℓ of the CMB's E or B, with the foregrounds counted as noise."""
        setup = self.lensing
        assert setup
        ell = NODES[setup.multipoles.ell_max >= NODES].astype(int)
        excess = np.concatenate([one.excess_noise(setup.multipoles.axis) for one in setup.channels])
        root = np.sqrt(precision / (1 + excess[:, 0, ell].T))
        seen = root * setup.response[:, len(setup.fields) + field, 0, ell].T
        total = root[:, :, None] * by_ell(setup.covariance[..., ell]) * root[:, None]
        weighted = np.linalg.solve(total + np.eye(len(precision)), seen[..., None])[..., 0]
        information, signal = np.sum(seen * weighted, axis=1), setup.cmb_covariance[field, field, 0]
        cleaned = information / np.maximum(1 - signal[ell] * information, 1e-9)
        return np.pad(cleaned, (0, len(NODES) - len(ell))) * (NODES > LOWEST_ELL_OF_TILES)

    def _of_the_tracer(self) -> Array:
        assert self.lensing
        tracer, theory = self.lensing.tracer, self.lensing.sky.theory
        assert tracer
        is_used = (tracer.ell_min <= NODES) & ((tracer.ell_max or np.inf) > NODES)
        squared = np.minimum(at_nodes(tracer.correlation(theory)) ** 2, HIGHEST_CORRELATION**2)
        return divide(is_used * squared / (1 - squared), at_nodes(theory.potential))

    def _delensing(self, precision: Array, has_tracer: bool) -> Delensing:
        """The fits of φ leave large-scale B free."""
        e, b = (self._cleaned_precision(precision, field) for field in (-2, -1))
        b *= max(FREE_BELOW, self.forms.ell_max) < NODES
        return self.of_lensing.iterated(e, b, self._of_the_tracer() if has_tracer else 0.0)

    def _zones(self, without: str | None) -> Iterator[tuple[Array, Delensing]]:
        """Yield the cells of each, and its delensing."""
        nothing = Delensing(0 * NODES, np.ones(len(NODES)))
        precisions = self.cells.of(self.lensing or self.forms.setup, without)
        is_served = precisions.any(axis=0) & bool(self.lensing)
        yield np.flatnonzero(~is_served), nothing
        is_traced = self.cells.precisions.get(TRACER, 0 * is_served) * (without != TRACER)
        for has_tracer in (False, True):
            cells = np.flatnonzero(is_served & ((is_traced > 0) == has_tracer))
            ordered = cells[np.argsort(precisions[:, cells].max(axis=0, initial=0))]
            for zone in filter(len, np.array_split(ordered, LENSING_ZONES)):
                yield zone, self._delensing(precisions[:, zone].mean(axis=1), has_tracer)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """The covariance with all lensing, its derivatives, and that by `A_lens`."""
        parameters = dict.fromkeys([*self.request.parameters, A_LENS])
        expansion = Expansion(self.forms.setup, list(parameters))
        covariance, derivatives = expansion.at(expansion.stated)
        (of_lensing,) = expansion.places_of([A_LENS])
        return covariance, derivatives[: len(self.request.parameters)], derivatives[of_lensing]

    def _of_a_zone(self, precisions: Array, left: Array, levels: int) -> Array:
        """H and J of some cells, where this share of lensing is left at each ℓ."""
        (covariance, derivatives, of_lensing), setup = self._tables, self.forms.setup
        left = np.interp(np.arange(setup.lensing.shape[1]), NODES, left)
        lensing, of_the_model = setup.lensing.copy(), left[: len(covariance), None, None]
        lensing[BB] *= left
        is_lensing = np.array([p == A_LENS for p in self.request.parameters])[:, None, None, None]
        derivatives = np.where(is_lensing, of_the_model * derivatives, derivatives)
        areas = np.full(precisions.shape[1], self.cells.share)
        even = EvenSky(replace(setup, lensing=lensing), by_level(areas, areas * precisions, levels))
        covariance = covariance - (1 - of_the_model) * of_lensing
        return even.of_scores(self.forms.scores(derivatives), covariance, derivatives)

    def foreseen(self, without: str | None = None, delensing: bool = True) -> Foreseen:
        """Return what it gives `without` the channel or tracer of this name, or any `delensing`."""
        survey = self if delensing else replace(self, lensing=None)
        precisions = self.cells.of(self.forms.setup, without)
        has_data = precisions.max(axis=0) > 0
        zones = [(cells[has_data[cells]], one) for cells, one in survey._zones(without)]
        zones = [(cells, one) for cells, one in zones if len(cells)]
        levels, counts = max(2, LEVELS // max(len(zones), 1)), [len(cells) for cells, _ in zones]
        each = [self._of_a_zone(precisions[:, cells], one.left, levels) for cells, one in zones]
        response, scatter = np.sum(each, axis=0)
        values = self.request.values_of(self.forms.setup)
        errors = foreseen_step(self.request, values, response, scatter, 0 * values)
        in_range = (max(self.forms.ell_min, LOWEST_ELL) <= NODES) & (self.forms.ell_max > NODES)
        lefts = [np.average(one.left, weights=NODES * in_range + 1e-300) for _, one in zones]
        precision = np.average([one.precision for _, one in zones], axis=0, weights=counts)
        return Foreseen(errors, float(np.average(lefts, weights=counts)), precision)
