"""What every polarized run says of its delensing, of its tiles, and of any tracer."""

from collections.abc import Iterator

from lensing_core.analyses.comparisons.outcome import Detection, are_done
from lensing_core.analyses.delensing import tasks
from lensing_core.analyses.delensing.outcome import Outcome
from lensing_core.analyses.fits import TEMPLATE
from lensing_core.campaign.blinding import Disclosure
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.infer.efficiency import LOWEST_ELL
from lensing_core.model.parameters.catalogue import A_TRACER
from lensing_core.report.numbers import percent, with_error

TRACER_SIGMAS = 3.5
TRACER_TOLERANCE = 0.15  # of its amplitude: one simulation calibrates the CMB's κ only so well
FITTED_AMPLITUDES = (0.5, 2.0)  # beyond these, the file is wrong and not just uncertain
UNTESTED = 10.0  # σ of that amplitude, at which its value says nothing
LEAST_REMOVED = 0.05  # of the lensing B power. One simulation measures no less.
WEAKEST_TEST = 0.3  # σ of that amplitude, above which even a wrong frame might pass


def _tracer_verdict(config: Config, found: Outcome) -> Verdict:
    amplitude, sigma = found.tracer_amplitude()
    is_fitted = config.parameters and A_TRACER.name in config.parameters.fit
    low, high = FITTED_AMPLITUDES if is_fitted else (1 - TRACER_TOLERANCE, 1 + TRACER_TOLERANCE)
    text = (
        f"Its cross-spectrum with the κ of the CMB alone is {with_error(amplitude, sigma)} times "
        "that of its file."
    )
    if not sigma < UNTESTED:
        return Verdict("Tracer", None, "The CMB's own lensing is too weak to test it at all.")
    if not low - TRACER_SIGMAS * sigma < amplitude < high + TRACER_SIGMAS * sigma:
        advice = "Check its sign, its frame and its spectra" + ", or fit A_tracer" * (not is_fitted)
        return Verdict("Tracer", False, f"{text} {advice}.")
    if sigma > WEAKEST_TEST:
        return Verdict("Tracer", None, f"{text} The CMB's own lensing is too weak to test it.")
    return Verdict("Tracer", True, text)


def _scales(found: Outcome) -> str:
    lowest, removed = found.lowest_ell_of_the_footprint, found.removed() or 0.0
    text = f"The tiles keep ℓ ≥ {found.lowest_ell:.0f}."
    if lowest >= found.lowest_ell or not (best := found.sigma(removed, lowest)):
        return text
    return (
        f"{text} Without the footprint's modes from ℓ = {lowest:.0f} up to that, σ(r) is larger by "
        f"{percent(found.sigma(removed) / best - 1)}, as forecast."
    )


class Delensing(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return Disclosure(words=True, plates=("tracer",))

    def is_wanted(self, config: Config) -> bool:
        return config.fields != "T"

    def plan(self, planner: Planner) -> None:
        tasks.plan(planner)

    def answers(self, run: Run) -> Iterator[Answer]:
        if not all(run.is_current(patch.folder / TEMPLATE) for patch in run.patches):
            return
        found = Outcome(run)
        if (removed := found.removed()) is None:
            return
        where = "in a simulation like these data" if run.config.is_observed else "against the truth"
        note = f"at {LOWEST_ELL:.0f} ≤ ℓ < {found.free_below:.0f}, {where}"
        if run.config.tracer and (alone := found.removed("without_tracer")) is not None:
            note += f"; {percent(max(alone, 0))} without the tracer"
        if are_done(run) and Detection.of(run).is_absent:
            yield Answer("These data cannot delens", "they show no lensing", rank=1)
            return
        if removed < LEAST_REMOVED:
            share = f"under {LEAST_REMOVED:.0%} of the lensing B power is removed"
            yield Answer("These data cannot delens", f"{share} {note}", rank=1)
            return
        yield Answer(f"{percent(removed)} of the lensing B power is removed", note, rank=1)
        if not run.config.r_posterior and (gain := found.gain(removed)):  # which measures it
            note = f"by a Fisher forecast at r = {run.config.theory.r:g}"
            claim = (
                f"shrinks σ(r) by a factor of {gain:.1f}" if gain > 1.05 else "hardly changes σ(r)"
            )
            yield Answer(f"Delensing {claim}", note, rank=2)

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = Outcome(run)
        if left := found.not_converged:
            yield Verdict("B template", False, f"Its fit did not converge in {left} patches.")
        if run.config.tracer:
            yield _tracer_verdict(run.config, found)

    def headlines(self, run: Run) -> list[str]:
        is_done = all(run.is_current(patch.folder / TEMPLATE) for patch in run.patches)
        return [_scales(Outcome(run))] if run.tiling and is_done else []

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.delensing import figures

        found = Outcome(run)
        yield figures.before_and_after_plate(found)
        yield figures.spectra_plate(found)
        if run.config.tracer:
            yield figures.tracer_plate(found)
