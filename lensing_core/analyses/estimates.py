"""What a joint estimate stores and says, whether it comes from patches or from the sphere."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Run
from lensing_core.config.schema import Config
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.infer.estimator.request import Request
from lensing_core.model.parameters.catalogue import ANGLE, R
from lensing_core.report.caveats import caveat_verdicts, caveats_on_r
from lensing_core.report.held import held_in_words
from lensing_core.report.numbers import percent, to_its_error, with_error
from lensing_core.report.pivot import definition_of_r, pivot_in_words
from lensing_core.store.results import Content

SACC = "band_powers.fits"
FOR_THE_NEXT_ROUND = ("finished", "next", "wants_response", "response_at", "responses", "spreads")
FAR_SIGMAS = 3.0  # so long a step is no longer sure to be linear
AMPLE_SIMULATIONS = 4  # per parameter. With fewer, a χ² from the covariance is off by over a third.
NULL_TESTS = {
    "curl": "the curl of the deflection",
    "EB": "EB after delensing",
    "TB": "TB after delensing",
    "foregrounds": "the B spectra between channels",
    "splits": "E against B in the splits' differences",
    "tiles": "the differences between the tiles",
    "split_lensing": "lensing in the splits' difference",
    "split_B": "B power in the splits' difference",
}


def last_state(steps: Sequence[Path], folder: Path) -> dict[str, Any]:
    """Return the first of the `steps` in a `folder` that is finished, or else the last.

    Later ones may be left from other settings.
    """
    for path in steps:
        if (state := store.read_json(folder / path))["finished"]:
            break
    return state


def caveats_of(config: Config, request: Request) -> list[str]:
    """Return what must be said beside the estimates of a `config`'s `request`."""
    return caveats_on_r(config) if R.name in request.names else []


def summary_of(
    config: Config, request: Request, steps: Sequence[Path], folder: Path
) -> dict[str, Any]:
    """Return the summary of a `config`'s `request`, from its `steps` in a `folder`."""
    state, first = last_state(steps, folder), store.read_json(folder / steps[0])
    usual_error = np.divide(state["sigma"], np.sqrt(2 * (request.simulations - 1)))
    values = {name: value for name, value in state.items() if name not in FOR_THE_NEXT_ROUND} | {
        "sigma_error": state.get("sigma_error", usual_error),  # which older steps lack
        "sigma_at_the_config": first.get("sigma_at_the_config", first["sigma"]),
        "names": request.names,
        "priors": dict(request.priors),
        "simulations": request.simulations,
        "converged": state["finished"],
        "one_step": len(steps) == 1,
        "mocks": config.has_mocks,
        "caveats": caveats_of(config, request),
    }
    return values | definition_of_r(config)


def of_band_powers(request: Request, found: BandPowers) -> Content:
    """Return the content of the band powers that were `found` for a `request`."""
    return Content("band powers", asdict(found), {"names": " ".join(b.name for b in request.bands)})


def with_sacc(config: Config, request: Request, values: dict[str, Any], bands: Path) -> Content:
    """Return a summary with these `values`, and the SACC file of any band powers at `bands`.

    They are those of a `config`'s `request`.
    """
    if not request.bands:
        return Content.summary(values)
    from lensing_core.store.sacc_file import sacc_bytes

    each = zip(request.parameters, values["estimate"], values["sigma"], strict=True)
    others = {p.name: (value, sigma) for p, value, sigma in each if p not in request.bands}
    sacc = sacc_bytes(BandPowers(**store.read(bands).arrays), others, definition_of_r(config))
    return Content("summary", {}, values, {SACC: sacc})


def _answer(found: dict[str, Any], row: int) -> tuple[str, list[str]]:
    name, sigma = found["names"][row], found["sigma"][row]
    if name in found.get("withheld", ()):
        where = f"at the config's {found['theory'][row]:g}"
        return f"{name} is withheld", [f"σ is about {sigma:.2g} {where}"] if sigma else []
    notes = []
    if name == R.name and (limit := found.get("upper_limit")):
        notes.append(f"r < {to_its_error(limit, sigma)} at 95%")
    if error := found.get("monte_carlo_error", {row: None})[row]:
        notes.append(f"Monte Carlo error {error:.1g}")
    if error := found.get("sigma_error", {row: None})[row]:
        notes.append(f"σ is good to {percent(error / sigma)}")
    return f"{name} = {with_error(found['estimate'][row], sigma)}", notes


def answers(found: dict[str, Any], config: Config) -> dict[str, Answer]:
    """Return each estimate by name, from the summary that a run of this `config` has `found`."""
    each = {}
    for row, name in enumerate(found["names"]):
        claim, notes = _answer(found, row)
        if name == R.name:
            notes = [pivot_in_words(config), *notes, held_in_words(config, found)]
        each[name] = Answer(claim, "; ".join(notes))
    return each


def plates(run: Run, found: dict[str, Any], bands: Path) -> Iterator[Plate]:
    """Yield the figures of the summary that a `run` has `found`, and of any `bands` there."""
    from lensing_core.analyses.main_fit.tiles import agreement_plate
    from lensing_core.analyses.parameters import figures

    if bands in run.tasks:
        powers = BandPowers(**run.read(bands).arrays)
        yield from [] if run.is_blind and "BB" in powers.spectra else [figures.bands_plate(powers)]
    if "posterior" in found:
        yield figures.limit_plate(found)
    if not run.is_blind:
        yield figures.distances_plate(found)
    if len(found["names"]) > 1 and not run.is_blind:
        yield figures.correlation_plate(found["names"], np.array(found["covariance"]))
        yield figures.corner_plate(found)
    if "tile_pulls" in found:
        yield agreement_plate(found["names"], np.array(found["tile_pulls"]))
    yield figures.nulls_plate(found["null_tests"], NULL_TESTS)


@dataclass(frozen=True)
class Words:
    """The verdicts on the estimate under this `key` of a config.

    They have this `subject`, but for those of a `null_test`.
    """

    key: str
    subject: str
    null_test: str

    def _iteration(self, found: dict[str, Any]) -> Verdict:
        if "steps" not in found:  # which a blind run withholds
            if found["one_step"]:
                return Verdict(self.subject, True, "It is one step from the config's theory.")
            if found["converged"]:
                return Verdict(self.subject, True, "It has converged.")
            advice = f"Raise {self.key}.iterations."
            return Verdict(self.subject, False, f"It has NOT converged. {advice}")
        count, last = len(found["steps"]), found["steps"][-1]
        if found["one_step"]:
            reason = "Your mocks exist at one theory only, so the" if found["mocks"] else "The"
            text = f"{reason} estimate is one linear step from the config's theory, of {last:.1f}σ."
            if last < FAR_SIGMAS:
                return Verdict(self.subject, True, text)
            return Verdict(self.subject, None, f"{text} Run again with the theory nearer to it.")
        if found["converged"]:
            text = f"It converged in {count} steps; the last was {last:.2f}σ."
            return Verdict(self.subject, True, text)
        text = f"It has NOT converged: step {count} was still {last:.1f}σ."
        return Verdict(self.subject, False, f"{text} Raise {self.key}.iterations.")

    def _doubts(self, found: dict[str, Any]) -> Iterator[Verdict]:
        yield self._iteration(found)
        if left := len(found["not_converged"]):
            yield Verdict(self.subject, False, f"{left} fits did not converge.")
        if found["simulations"] < AMPLE_SIMULATIONS * len(found["names"]):
            count = found["simulations"]
            text = f"{count} simulations measure the covariance of so many only roughly."
            yield Verdict(self.subject, None, f"{text} Raise {self.key}.simulations.")
        errors = zip(found.get("sigma_error", ()), found["sigma"], strict=False)  # none if blind
        if any(error and error > sigma for error, sigma in errors):
            text = "A σ is uncertain by more than itself, so do not trust these estimates."
            advice = f"Fit fewer parameters, add {self.key}.priors or raise {self.key}.simulations."
            yield Verdict(self.subject, None, f"{text} {advice}")

    def _null_verdicts(self, found: dict[str, Any]) -> Iterator[Verdict]:
        for name, test in found["null_tests"].items():
            text = (
                f"{'Passed' if test['passed'] else 'FAILED'}: p = {test['p_value']:.2g} for "
                f"{NULL_TESTS[name]}. Clean data fail {test['level']:.0%} of the time."
            )
            if name in ("EB", "TB") and ANGLE.name in found["names"]:
                text += " The fitted angle has been taken out."
            if name == "splits" and not test["passed"]:
                text += " They still hold some sky: check the splits' gains, beams and filters."
            if name == "foregrounds" and not test["passed"]:
                text += (
                    " The model of the foregrounds or the noise does not fit, so do not trust r."
                )
            yield Verdict(f"{self.null_test}, {name.replace('_', ' ')}", test["passed"], text)

    def verdicts(self, found: dict[str, Any]) -> Iterator[Verdict]:
        """Yield those on a summary that was `found`."""
        yield from self._doubts(found)
        yield from caveat_verdicts(found)
        yield from self._null_verdicts(found)

    def headlines(self, found: dict[str, Any], config: Config) -> list[str]:
        """Return the lines of `delens status` on what a run of this `config` has `found`."""
        failed = [verdict.text for verdict in self._null_verdicts(found) if not verdict.good]
        doubts = [verdict.text for verdict in self._doubts(found)]
        others = [one.sentence for name, one in answers(found, config).items() if name != R.name]
        return [*others, *found.get("caveats", ()), *doubts, *failed]
