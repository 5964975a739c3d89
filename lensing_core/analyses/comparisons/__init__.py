"""What every run compares its data with: is there lensing in them, and what should B look like?"""

from collections.abc import Iterator

import numpy as np

from lensing_core.analyses.comparisons import tasks
from lensing_core.analyses.comparisons.outcome import Detection, are_done, kappa_bands_of
from lensing_core.campaign.blinding import EVERYTHING, Disclosure
from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.infer.detection import KappaBands, significance


def _verdict(found: Detection, has_tracer: bool) -> Verdict:
    sizes = f"{found.found:z.1f}σ, where {found.expected:.1f}σ are expected"
    if found.is_seen:
        return Verdict("Lensing", True, f"It is seen in the CMB at {sizes}.")
    text = f"It is not seen in the CMB: {sizes}."
    if found.is_absent:
        advice = "The map of κ is noise. Is the map lensed, and are its beam and noise as stated?"
        return Verdict("Lensing", False, f"{text} {advice}")
    rest = "The map of κ rests on the tracer." if has_tracer else "The map of κ may be all noise."
    return Verdict("Lensing", None, f"{text} {rest}")


def _plate(bands: KappaBands, verdict: Verdict) -> Plate:
    from lensing_core.report.drawing import KAPPA_POWER, legend_above, log_axes, panels

    figure, ((left, right),) = panels(2, width=5, height=4)
    used, error = bands.noise > 0, np.hypot(bands.error, bands.simulation_error)
    ell, theory = bands.ell[used], 1e7 * bands.theory[used]
    left.plot(ell, theory, "k", lw=1, label="theory")
    left.plot(ell, 1e7 * bands.noise[used], ":", color="0.3", label="noise of each mode")
    log_axes(left, "$L$", KAPPA_POWER)
    right.axhline(0, color="0.6", lw=0.8, label="no lensing")
    right.plot(ell, theory, "k", lw=1, label="theory")
    right.errorbar(ell, 1e7 * bands.estimate[used], 1e7 * error[used], fmt="o", label="data")
    right.set(xscale="log", xlabel="$L$", ylabel=KAPPA_POWER)
    reach = max(2 * theory.max(), 3e7 * np.median(error[used]))  # the worst would dwarf the others
    right.set_ylim(-reach / 2, reach)
    legend_above(right, 3)
    caption = (
        f"Lensing: {verdict.text} Left: a map of κ shows real structure only where the noise is "
        "below the theory. That noise is a quadratic estimate's; on deep data the fit has less. "
        "Right: the power of that estimate, less its noise. The bars are the scatter of a sky "
        "without lensing, so the points may lie further from the theory than that."
    )
    return Plate("lensing", "Is there lensing?", caption, figure)


class Comparisons(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return EVERYTHING

    def is_wanted(self, config: Config) -> bool:
        return config.delensing.simulations != 0

    def plan(self, planner: Planner) -> None:
        tasks.plan(planner)

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        yield _verdict(Detection.of(run), bool(run.config.tracer))

    def headlines(self, run: Run) -> list[str]:
        return [f"Lensing: {found.text}" for found in self.verdicts(run)] if are_done(run) else []

    def plates(self, run: Run) -> Iterator[Plate]:
        if (bands := kappa_bands_of(run)).noise.any():  # a tiny patch has no band to show
            yield _plate(bands, _verdict(Detection(*significance(bands)), bool(run.config.tracer)))
