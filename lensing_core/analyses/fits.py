"""The joint maximum as a task, which most analyses need in some form."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.campaign import layout
from lensing_core.campaign.collect import attributes_of
from lensing_core.campaign.findings import Verdict
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.run import Run
from lensing_core.campaign.solver import as_joint, describe, iterations_of, with_method
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.config.sections import MaximizerSection
from lensing_core.infer.measures import measure
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.simulation.skies import Truth
from lensing_core.readers.sanity import FAR_Z, fit_warning, mean_field_allowance
from lensing_core.store import results, revisions
from lensing_core.store.results import Content

log = logging.getLogger(__name__)
MAXIMUM = Path("maximum.h5")  # in the folder of each patch
TEMPLATE = Path("template.h5")  # likewise: the fit that makes the lensing B template
SIMULATED_Z = "simulated_z"  # its attribute for (χ² − dof) / σ of a simulation like the data
CALIBRATE = Rule("calibrate", "The cooling weights of Algorithm 1, for a mask and r.", "lone fit")
MAXIMIZE = Rule(
    "maximize", "The fits of the main data, and of a few simulations like them.", "lone fit"
)
METHODS = {"lbfgs": "L-BFGS", "coordinate": "Algorithm 1", "marginal": "Marginal"}
MAXIMA_PER_COOLING_ITERATION = 0.12

EXPECTED_Z = 3.5


def shared_options(config: Config, method: str | None = None) -> MaximizerSection:
    """Return the maximizer's options for other data than the main ones, or another method."""
    options = as_joint(config.maximizer).model_copy(update={"start": None})
    return with_method(options, method or options.method)


def data_needs(patch: Patch, index: int | None) -> list[Path]:
    """Return the files that `Worker.data(index)` reads."""
    return [patch.folder / layout.DATA] if index is None else []


def measured(worker: Worker, content: Content, truth: Truth | None) -> Content:
    """Return an estimate's content with its band powers against the truth, if there is one."""
    if truth:
        phi, template = content.arrays["phi"], content.arrays.get("b_template")
        measures = measure(worker.setup, truth, phi, template)
        content.arrays.update({f"measures/{name}": values for name, values in measures.items()})
    return content


def _calibrate(path: Path, r: float, options: MaximizerSection, worker: Worker) -> Content:
    cooling = worker.solver_at({R: r}).calibrate(worker.folder / path, options)
    return results.of_cooling(cooling, worker.patch.keys.model(r))


@dataclass(frozen=True)
class Fit:
    """One joint maximum, at `r`, of simulation `index` or else of the patch's own data.

    `path` is relative to the run's folder. With `from_truth` it starts at the simulation's φ.
    """

    path: Path
    r: float
    options: MaximizerSection
    index: int | None = None
    from_truth: bool = False

    def plan(self, planner: Planner, patch: Patch, rule: Rule, batch: Batch | None = None) -> Path:
        """Add its task, and that of its cooling weights if it needs any."""
        needs, maxima, cooling = data_needs(patch, self.index), 1.1, None
        depends = [patch.keys.draws(self.r, [self.index]), self.options]
        if self.options.method == "coordinate":
            maxima = MAXIMA_PER_COOLING_ITERATION * iterations_of(self.options)
            cooling = self._plan_cooling(planner, planner.patches[patch.leader], maxima)
            needs.append(cooling)
            depends += [revisions.ALGORITHM_1, revisions.ALGORITHM_1_GAP]
            maxima += 1
        maps = 4 + 2 * len(planner.config.fields)
        return planner.add(
            rule,
            self.path,
            partial(self._maximize, cooling),
            depends=depends,
            needs=needs,
            effort=Effort(maxima, skies=self.index is not None, maps=maps),
            patch=patch,
            batch=batch,
        )

    def _plan_cooling(self, planner: Planner, leader: Patch, maxima: float) -> Path:
        options = self.options
        depends = [leader.keys.draws(self.r), iterations_of(options), options.psi]
        depends.append(revisions.ALGORITHM_1)
        if options.precision == "float64":
            depends.append(options.precision)
        path = leader.folder / f"cooling/r_{self.r!r}.h5"
        return planner.add(
            CALIBRATE,
            path,
            partial(_calibrate, path, self.r, options),
            depends=depends,
            effort=Effort(maxima),
            patch=leader,
            batch=Batch("cooling"),
        )

    def _maximize(self, cooling_path: Path | None, worker: Worker) -> Content:
        data, truth = worker.data(self.index)
        start = worker.problem.start if self.options.start else None
        if truth and self.from_truth:
            start = truth.phi
        cooling = results.read_cooling(worker.folder / cooling_path)[0] if cooling_path else None
        solver, target = worker.solver_at({R: self.r}), worker.folder / self.path
        result = solver.maximize(target, data, self.options, start=start, cooling=cooling)
        setup = solver.profile.setup
        log.info(f"{self.path}: {describe(result)}")
        if warning := fit_warning(setup, result):
            log.warning(f"{self.path}: {warning}")
        content = results.of_maximum(setup, data, result, self.options.method)
        content.attributes["logdet"] = setup.covariances.log_determinant()
        content.attributes["mean_field_allowance"] = mean_field_allowance(setup, result.phi)
        if self.index is not None:
            content.attributes["index"] = self.index
        if self.options != as_joint(self.options):
            content.attributes.update(self.options.model_dump(include={"mean_field", "lensing"}))
        return measured(worker, content, truth)


def _simulated_z(run: Run, leader: Patch) -> float | None:
    """(χ² − dof) / σ of a simulation like the data of a cut-out, if the run has one.

    Pixels that are coarse for their depth leave some lensing unexplained, which raises it. A sharp
    mask lowers it for a projected map: the model expects its edges to scatter in modes which the
    map is too coarse to hold.
    """
    path = leader.folder / TEMPLATE
    if not (leader.is_cut_out and path in run.tasks and run.is_current(path)):
        return None
    return attributes_of(run.folder / path).get(SIMULATED_Z)


def _judge(found: dict[str, Any], subject: str, simulated_z: float | None) -> Verdict:
    sigma = np.sqrt(2 * found["dof"])
    z = (found["chi2"] - found["dof"]) / sigma
    text = (
        f"{'Converged' if found['converged'] else 'Not converged'} in {found['seconds']:.1f} s. "
        f"χ² = {found['chi2']:.1f} for {found['dof']} degrees of freedom ({z:+z.2f}σ)"
    )
    allowance = found.get("mean_field_allowance", np.inf)  # not every maximum has one
    good: bool | None = abs(z) < EXPECTED_Z
    if good and simulated_z is None:
        text += ", as expected."
    elif good and simulated_z is not None:
        good = None if z > simulated_z + FAR_Z else True
        text += ", as expected" if good else ", which is high for these pixels and this mask"
        text += f". A simulation like these data has {simulated_z:+z.1f}σ."
    elif simulated_z is not None and 0 < z < simulated_z + EXPECTED_Z:
        good = True
        text += f". A simulation in these pixels is high too ({simulated_z:+z.1f}σ)."
    elif allowance and -FAR_Z - allowance / sigma < z < 0:
        good = None
        text += ". A mask lowers χ²; it takes an ensemble to tell whether by this much."
    elif z > 0 and not found["converged"]:
        text += (
            ", which is high, as it is when a run ends short of the maximum. If it stays high once"
            " converged, check the noise, the units and the conventions."
        )
    else:
        text += ", which is not as expected. Check the noise, the units and the conventions."
    return Verdict(subject, found["converged"] and good, text)


def fit_verdicts(run: Run, name: Path, suffix: str = "") -> list[Verdict]:
    """Return verdicts on the maximum `name` of each patch. Of several, only bad ones get a row."""
    fits = [attributes_of(run.folder / patch.folder / name) for patch in run.patches]
    subject = METHODS[fits[0]["method"]] + suffix
    leaders = {patch.leader for patch in run.patches}
    of_leaders = {number: _simulated_z(run, run.patches[number]) for number in leaders}
    simulated = [of_leaders[patch.leader] for patch in run.patches]
    if len(fits) == 1:
        return [_judge(fits[0], subject, simulated[0])]
    one, several = ("tile", "tiles") if run.tiling else ("patch", "patches")
    each = [_judge(found, f"{subject}, {one} {n}", simulated[n]) for n, found in enumerate(fits)]
    bad = [verdict for verdict in each if verdict.good is not None and not verdict.good]
    z = [(found["chi2"] - found["dof"]) / np.sqrt(2 * found["dof"]) for found in fits]
    text = (
        f"{sum(found['converged'] for found in fits)} of {len(fits)} {several} converged, with "
        f"χ² from {min(z):+z.1f}σ to {max(z):+z.1f}σ of the degrees of freedom."
    )
    if known := [value for value in simulated if value is not None]:
        text += f" Simulations in these pixels give {min(known):+z.1f}σ to {max(known):+z.1f}σ."
    is_open = any(verdict.good is None for verdict in each)
    return [Verdict(subject, False if bad else None if is_open else True, text), *bad]
