"""`also`: further estimates from the main data, each in a file of its name."""

from collections.abc import Iterator
from pathlib import Path

from lensing_core.analyses import baselines
from lensing_core.analyses.fits import MAXIMIZE, MAXIMUM, Fit, fit_verdicts
from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.solver import with_method
from lensing_core.campaign.tasks import Batch, Planner

SUBJECTS = {"other_method": "", "true_start": " from the true φ", "marginal": " maximum"}


class ExtraFits(Analysis):
    def plan(self, planner: Planner) -> None:
        config, r = planner.config, planner.config.theory.r
        other = "coordinate" if config.maximizer.method == "lbfgs" else "lbfgs"
        for patch in planner.patches:
            for name in config.also:
                path = patch.folder / f"{name}.h5"
                if name in baselines.PLANS:
                    baselines.PLANS[name](planner, patch, path, None)
                    continue
                if name == "other_method":
                    fit = Fit(path, r, with_method(config.maximizer, other))
                else:
                    fit = Fit(
                        path,
                        r,
                        with_method(config.maximizer, "lbfgs").model_copy(update={"start": None}),
                        from_truth=True,
                    )
                fit.plan(planner, patch, MAXIMIZE, Batch(name))

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        for name, suffix in SUBJECTS.items():
            if name in run.config.also:
                yield from fit_verdicts(run, Path(f"{name}.h5"), suffix)

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.main_fit import curves, maps

        folder = run.patches[0].folder
        maximum = run.read(folder / MAXIMUM)
        if "other_method" in run.config.also:
            both = [maximum, run.read(folder / "other_method.h5")]
            yield curves.trace_plate(both)
            yield curves.gradient_plate(both)
        if "true_start" in run.config.also:
            yield maps.true_start_plate(maximum, run.read(folder / "true_start.h5"))
