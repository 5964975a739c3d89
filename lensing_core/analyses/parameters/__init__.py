"""`parameters`: a joint estimate of parameters and band powers, and its null tests."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lensing_core.analyses.parameters import rounds, splits, summary
from lensing_core.analyses.parameters.summary import BAND_POWERS, SUMMARY
from lensing_core.analyses.scores import explain_older_scores
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.infer.muse.visibility import check_request
from lensing_core.model.parameters.catalogue import ANGLE, R
from lensing_core.report.caveats import caveat_verdicts
from lensing_core.report.numbers import with_error
from lensing_core.report.pivot import pivot_in_words

FAR_SIGMAS = 3.0  # so long a step is no longer sure to be linear
AMPLE_SIMULATIONS = 4  # per parameter. With fewer, a χ² from the covariance is off by over a third.
NULL_TESTS = {
    "curl": "the curl of the deflection",
    "EB": "EB after delensing",
    "TB": "TB after delensing",
    "foregrounds": "the B spectra between channels",
    "tiles": "the differences between the tiles",
    "split_lensing": "lensing in the splits' difference",
    "split_B": "B power in the splits' difference",
}


def _estimates(found: dict[str, Any], config: Config) -> dict[str, Answer]:
    keys, answers = ("names", "estimate", "sigma", "monte_carlo_error"), {}
    for name, estimate, sigma, error in zip(*(found[key] for key in keys), strict=True):
        notes = [pivot_in_words(config)] if name == R.name else []
        notes += [] if error is None else [f"Monte Carlo error {error:.1g}"]
        answers[name] = Answer(f"{name} = {with_error(estimate, sigma)}", "; ".join(notes))
    return answers


def _iteration(found: dict[str, Any]) -> Verdict:
    count, last = len(found["steps"]), found["steps"][-1]
    if found["one_step"]:
        reason = "Your mocks exist at one theory only, so the" if found["mocks"] else "The"
        text = f"{reason} estimate is one linear step from the config's theory, of {last:.1f}σ."
        if last < FAR_SIGMAS:
            return Verdict("Joint estimate", True, text)
        return Verdict("Joint estimate", None, f"{text} Run again with the theory nearer to it.")
    if found["converged"]:
        text = f"It converged in {count} steps; the last was {last:.2f}σ."
        return Verdict("Joint estimate", True, text)
    text = f"It has NOT converged: step {count} was still {last:.1f}σ. Raise parameters.iterations."
    return Verdict("Joint estimate", False, text)


def _doubts(found: dict[str, Any]) -> Iterator[Verdict]:
    yield _iteration(found)
    if left := len(found["not_converged"]):
        yield Verdict("Joint estimate", False, f"{left} fits did not converge.")
    if found["simulations"] < AMPLE_SIMULATIONS * len(found["names"]):
        text = f"{found['simulations']} simulations measure the covariance of so many only roughly."
        yield Verdict("Joint estimate", None, f"{text} Raise parameters.simulations.")


def _null_verdicts(found: dict[str, Any]) -> Iterator[Verdict]:
    for name, test in found["null_tests"].items():
        text = (
            f"{'Passed' if test['passed'] else 'FAILED'}: p = {test['p_value']:.2g} for "
            f"{NULL_TESTS[name]}. Clean data fail {test['level']:.0%} of the time."
        )
        if name in ("EB", "TB") and ANGLE.name in found["names"]:
            text += " The fitted angle has been taken out."
        if name == "foregrounds" and not test["passed"]:
            text += " The model of the foregrounds does not fit, so do not trust r."
        yield Verdict(f"Null test, {name.replace('_', ' ')}", test["passed"], text)


class JointParameters(Analysis):
    def is_wanted(self, config: Config) -> bool:
        return config.parameters is not None

    def check(self, run: Run) -> None:
        problem = run.first_problem()
        check_request(rounds.request_of(run.config), problem.checked().setup)
        splits.check(problem)
        explain_older_scores(run, "parameters/round_0")

    def plan(self, planner: Planner) -> None:
        summary.plan(planner, rounds.plan(planner), splits.plan(planner))

    def answers(self, run: Run) -> list[Answer]:
        found = _estimates(run.summary(SUMMARY), run.config) if run.is_current(SUMMARY) else {}
        return [found[R.name]] if R.name in found else []

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        yield from _doubts(found)
        yield from caveat_verdicts(found)
        yield from _null_verdicts(found)

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.main_fit.tiles import agreement_plate
        from lensing_core.analyses.parameters import figures

        found = run.summary(SUMMARY)
        if BAND_POWERS in run.tasks:
            yield figures.bands_plate(BandPowers(**run.read(BAND_POWERS).arrays))
        yield figures.distances_plate(found)
        if len(found["names"]) > 1:
            yield figures.correlation_plate(found["names"], np.array(found["covariance"]))
            yield figures.corner_plate(found)
        if "tile_pulls" in found:
            yield agreement_plate(found["names"], np.array(found["tile_pulls"]))
        yield figures.nulls_plate(found["null_tests"], NULL_TESTS)

    def headlines(self, run: Run) -> list[str]:
        if not run.is_current(SUMMARY):
            return []
        found = run.summary(SUMMARY)
        failed = [verdict.text for verdict in _null_verdicts(found) if not verdict.good]
        doubts = [verdict.text for verdict in _doubts(found)]
        estimates = _estimates(found, run.config)
        others = [answer.sentence for name, answer in estimates.items() if name != R.name]
        return [*others, *found.get("caveats", ()), *doubts, *failed]
