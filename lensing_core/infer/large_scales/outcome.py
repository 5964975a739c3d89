"""From the solves to all that is said of one dataset: its estimate, its tests and its spectrum."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.infer.estimator.grid import Curve
from lensing_core.infer.estimator.ranks import null_tests
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.large_scales import variants
from lensing_core.infer.large_scales.anchor import weights_at
from lensing_core.infer.large_scales.calibration import (
    Calibration,
    Fit,
    Solves,
    fit,
    foreseen_step,
    step_from,
)
from lensing_core.infer.large_scales.fisher import EvenSky
from lensing_core.infer.large_scales.forms import Forms, applied, in_bands
from lensing_core.infer.large_scales.variants import Variant
from lensing_core.model.parameters.catalogue import R, unit_band_power
from lensing_core.model.parameters.foregrounds import ForegroundSetting
from lensing_core.model.spectra.theory import BB
from lensing_core.sky.grid import Array, divide

BANDS = 9  # of the spectrum that is shown
LEAST_BAND_MODES = 30
LEAST_HALF = 4  # in ℓ
LIMIT_SIGMAS = 4.0  # so far above the estimate, σ(r) is found again for the limit
Powers = Mapping[str, Array]  # of one dataset, under the names that the solves have


@dataclass(frozen=True, eq=False)
class Outcome:
    """Estimates what a `request` asks for, by these `forms`, and tests it with draws from `seed`.

    The `solves` go by name. "all" are the main ones, and each of the others gives a variant.
    """

    request: Request
    forms: Forms
    solves: Mapping[str, Solves]
    seed: int

    def _calibrated(self, solves: Solves, forms: Forms) -> Calibration:
        return Calibration(solves, forms.scores(solves.expansion.at(solves.anchor)[1]))

    @cached_property
    def calibration(self) -> Calibration:
        return self._calibrated(self.solves["all"], self.forms)

    def fit(self, powers: Powers) -> Fit:
        """Return that of a dataset with these `powers`."""
        return fit(self.request, self.calibration, powers["all"])

    def _halves_in_ell(self) -> Iterator[Variant]:
        """They meet at the geometric mean, since the lower ℓ say more of r."""
        low, high = self.forms.ell_min, min(self.forms.ell_max, len(self.forms.in_range))
        middle = round(np.sqrt(low * high))
        if min(middle - low, high - middle) >= LEAST_HALF:
            for start, end in ((low, middle), (middle, high)):
                forms = replace(self.forms, ell_min=start, ell_max=end)
                calibration = self._calibrated(self.solves["all"], forms)
                yield Variant(f"from {start:g} ≤ ℓ < {end:g}", calibration)

    @cached_property
    def _variants(self) -> list[Variant]:
        others = (
            Variant(name, self._calibrated(solves, self.forms), source=name)
            for name, solves in self.solves.items()
            if name != "all"
        )
        of_parameters = variants.of_other_parameters(self.request, self.calibration)
        return [*of_parameters, *self._halves_in_ell(), *others]

    def of_r(self, found: Fit, powers: Powers, only_judged: bool = False) -> dict[str, Any]:
        """Return the limit on r and its variants, for the fit `found` from some `powers`.

        Those variants that are not judged are left out, if `only_judged` ones are wanted.
        """
        if R not in self.request.parameters:
            return {}
        row, (place,) = self.request.parameters.index(R), self.calibration.expansion.places_of([R])
        grid = np.linspace(0, found.values[place] + LIMIT_SIGMAS * found.step.sigma[row], 3)
        points = (np.where(np.arange(len(found.values)) == place, r, found.values) for r in grid)
        steps = [step_from(at, self.request, self.calibration, powers["all"]) for at in points]
        wanted = [one for one in self._variants if not (only_judged and one.held)]
        compared = variants.compared(found, self.calibration, wanted, powers, self.seed)
        return Curve.of(grid, steps, row).with_the_limit() | {"variants": compared}

    def _ranked(self, name: str, data: Array, simulated: Array) -> dict[str, dict[str, Any]]:
        def measured(rows: Array) -> list[Measurement]:
            return [Measurement(np.zeros(0), nulls={name: row}) for row in rows]

        group = Group(measured(data), measured(simulated), patches=range(len(data)))
        return null_tests([group], self.seed)

    def _e_over_b(self, powers: Array) -> Array:
        e, b = (applied(self.forms.of_each_channel(field), powers) for field in (-2, -1))
        return divide(e, b)

    def null_tests(self, found: Fit, power: Array, differences: Array) -> dict[str, Any]:
        """Return those of the `power` of data, given the fit that was `found`.

        `differences` are the powers of any splits' differences. Noise is alike in E and B, however
        strong it is, but any sky that they hold has more E.
        """
        solves = self.solves["all"]
        tests: dict[str, Any] = {}
        for name, forms in self.forms.null_tests().items():
            simulated = Calibration(solves, forms).at(found.values).simulated
            tests |= self._ranked(name, applied(forms, power)[None], simulated)
        if len(differences) and solves.noises is not None:
            tests |= self._ranked("splits", *map(self._e_over_b, (differences, solves.noises)))
            tests["splits"]["patches"] = []
        return tests

    @cached_property
    def response_by_ell(self) -> Array:
        """`[parameter and then flat B, ℓ]`: how the score of BB at each ℓ responds."""
        responses = self.solves["all"].responses
        assert responses is not None
        return np.einsum("xij,pxij->px", self.forms.cmb_b, responses.mean(axis=0))

    def spectrum(self, found: Fit, power: Array) -> dict[str, Array]:
        """Return D_ℓ of the CMB's BB in bands, from a `power` and the fit that was `found`."""
        forms, setup = self.forms, self.calibration.expansion.setup_at(found.values)
        unit = unit_band_power(len(forms.in_range))
        modes = setup.sky_fraction * np.sum((2 * np.arange(len(unit)) + 1) * forms.in_range)
        count = int(np.clip(modes / (3 * LEAST_BAND_MODES), 1, BANDS))
        edges, weights = forms.edges(count), unit * self.response_by_ell[-1]
        norm = divide(1.0, in_bands(weights, edges))
        bands = norm[:, None, None, None] * forms.banded([unit[:, None, None] * forms.cmb_b], count)
        prediction = Calibration(self.solves["all"], bands).at(found.values)
        simulated, corrections = prediction.simulated, prediction.corrections

        def band_power(table: Array) -> Array:
            return norm * in_bands(weights * divide(table[: len(unit)], unit), edges)

        model = band_power(setup.typical_b_power) + corrections.mean(axis=0)
        variance = simulated.var(axis=0, ddof=1) * (1 + 1 / len(simulated))
        return {
            "edges": edges,
            "ell": norm * in_bands(weights * np.arange(len(unit)), edges),
            "measured": model + applied(bands, power) - simulated.mean(axis=0),
            "error": np.sqrt(variance + np.sum(prediction.errors**2, axis=0)),
            "model": model,
            "lensing_left": model - band_power(setup.sky.cmb.spectra[BB]),
            "lensing": band_power(setup.lensing[BB]),
        }

    def modes_for_r(self) -> float:
        """Return how many like modes would give the estimate of r its skewness."""
        setup, ell = self.forms.setup, np.flatnonzero(self.forms.in_range)
        shares = setup.sky.theory.tensor[BB, ell] * setup.b_information[ell]
        squares, cubes = ((2 * ell + 1) @ divide(shares, shares.max()) ** n for n in (2, 3))
        return float(divide(setup.sky_fraction * squares**3, cubes**2))

    def level(self, found: Fit, power: Array) -> list[float]:
        """Return the E of a `power` over the simulations' at the fit `found`, and its scatter."""
        form = self.forms.level()
        simulated = Calibration(self.solves["all"], form).at(found.values).simulated
        return [
            applied(form, power)[0] / simulated.mean(),
            simulated.std(ddof=1) / simulated.mean(),
        ]

    def sigma_at_the_config(self, found: Fit) -> Array:
        """Return about the σ that the config's CMB would give, beside the foregrounds `found`."""
        expansion = self.calibration.expansion
        is_kept = [isinstance(parameter, ForegroundSetting) for parameter in expansion.parameters]
        values = np.where(is_kept, found.values, expansion.stated)
        chosen = expansion.places_of(self.request.parameters)
        weights = weights_at(values, expansion)
        covariance, derivatives = expansion.at(values)
        forms = replace(self.forms, setup=weights).scores(derivatives[chosen])
        even = EvenSky(weights).with_the_modes_of(self.solves["all"].even)
        response, scatter = even.of_scores(forms, covariance, derivatives[chosen])
        return foreseen_step(self.request, values[chosen], response, scatter, 0 * scatter[0]).sigma

    def share_of_the_wholes(self, found: Fit) -> Array:
        """Return the share of each variance of the fit `found` that the whole simulations add."""
        chosen = self.calibration.expansion.places_of(self.request.parameters)
        changes = self.calibration.at(found.values).corrections[:, chosen] @ found.step.gain.T
        return changes.var(axis=0, ddof=1) / len(changes) / found.step.sigma**2
