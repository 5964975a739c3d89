"""`ensemble`: many simulations and their maxima, to test the model and the maximizer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses import baselines
from lensing_core.analyses.ensemble import checks
from lensing_core.analyses.ensemble.statistics import collect_members, sum_files
from lensing_core.analyses.ensemble.validation import LEVEL, Members, place, validate
from lensing_core.analyses.fits import MAXIMUM, Fit, shared_options
from lensing_core.campaign.blinding import EVERYTHING, Disclosure
from lensing_core.campaign.collect import attributes_of, dask_client
from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.solver import as_joint
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.sky.bands import Bands
from lensing_core.store.results import Content

ENSEMBLE = Rule("ensemble", "A batch of simulations and their maxima.")
VALIDATE = Rule("validate", "Exact checks of the ensemble's model and convergence.")
SUMMARY = Path("ensemble/summary.json")
STATISTICS = Path("ensemble/statistics.h5")  # in the folder of each patch that has simulations
TERMS = ("chi2_data", "chi2_f", "chi2_phi")


def member_path(index: int, kind: str = "joint") -> Path:
    return Path(f"ensemble/{kind}/{index:05d}.h5")


def _joint_maximum(patch: Patch) -> Path:
    """Of the patch's data. The main fit serves, unless the config has made it another kind."""
    is_joint = patch.config.maximizer == as_joint(patch.config.maximizer)
    return patch.folder / (MAXIMUM if is_joint else "ensemble/joint/data.h5")


@dataclass(frozen=True)
class _Files:
    """The results of one set of simulations."""

    members: list[Path]
    truth_checks: list[Path]
    continuations: list[Path]
    baselines: dict[str, list[Path]]

    def all(self) -> list[Path]:
        compared = [path for paths in self.baselines.values() for path in paths]
        return [*self.members, *self.truth_checks, *self.continuations, *compared]


def _plan_simulations(planner: Planner, patch: Patch) -> _Files:
    config, section = planner.config, planner.config.ensemble
    assert section
    files = _Files([], [], [], {name: [] for name in baselines.PLANS})
    for k in range(section.size):
        fit = Fit(patch.folder / member_path(k), config.theory.r, shared_options(config), k)
        files.members.append(fit.plan(planner, patch, ENSEMBLE, Batch("members", section.batch)))
    for k in range(section.size):
        check = planner.add(
            VALIDATE,
            patch.folder / member_path(k, "at_truth"),
            partial(checks.truth_check, k),
            depends=[patch.keys.draws()],
            effort=Effort(maxima=0.3, maps=int(patch.cost.masked)),
            patch=patch,
            batch=Batch("at truth"),
        )
        files.truth_checks.append(check)
    for k, member in enumerate(files.members[: checks.CONTINUED_MEMBERS]):
        path = patch.folder / member_path(k, "continued")
        action = partial(checks.continuation, member, path, k)
        planner.add(
            VALIDATE,
            path,
            action,
            needs=[member],
            effort=Effort(maxima=2),
            patch=patch,
            batch=Batch("continued"),
        )
        files.continuations.append(path)
    for name, plan in baselines.PLANS.items():
        for k in range(min(section.baselines, section.size)):
            files.baselines[name].append(
                plan(planner, patch, patch.folder / member_path(k, name), k)
            )
    return files


def _statistics(files: _Files, worker: Worker) -> Content:
    """Means over all members, and for each estimator over the members that have baselines."""

    def located(paths: list[Path]) -> list[Path]:
        return [worker.folder / path for path in paths]

    compared = len(files.baselines["quadratic"])
    estimators = {"joint": files.members[:compared], **files.baselines} if compared else {}
    with dask_client(worker.config.workflow, worker.threads) as client:
        arrays = collect_members(client, located(files.members), located(files.truth_checks))
        for name, paths in estimators.items():
            sums = sum_files(client, located(paths))
            arrays |= {f"{name}/{key}": v for key, v in (sums.means() | sums.columns()).items()}
    arrays["ell"] = Bands.covering(worker.patch.grid).ell
    arrays["gains"] = np.array([attributes_of(p)["gain"] for p in located(files.continuations)])
    numbers = {
        "dof": worker.setup.dof,
        "dof_at_truth": attributes_of(worker.folder / files.truth_checks[0])["dof"],
        "baselines": compared,
    }
    return Content("ensemble", arrays, numbers)


def _validated(path: Path) -> dict[str, Any]:
    record = store.read(path)
    members = Members(
        chi2=record["chi2"],
        dof=record.attributes["dof"],
        converged=record["converged"] * record["converged_at_truth"],
        overlaps=record["overlaps"],
        chi2_at_truth=record["chi2_at_truth"],
        dof_at_truth=record.attributes["dof_at_truth"],
        gains=record["gains"],
    )
    terms = {name: record[name] for name in TERMS}
    return validate(members) | terms | {"seconds": record["seconds"].sum()}


def _summary(patches: Sequence[Patch], worker: Worker) -> Content:
    """The first set of simulations leads. `passed` and `failed_on` are for all sets and patches."""
    leaders = [patch for patch in patches if patch.leader == patch.number]
    sets = {p.number: _validated(worker.folder / p.folder / STATISTICS) for p in leaders}
    content, failures = dict(sets[0]), list(sets[0]["failed_on"])
    for number, found in list(sets.items())[1:]:
        failures += [f"{cause} for patch {number}" for cause in found["failed_on"]]
    if worker.config.is_observed:
        placed = [
            place(attributes_of(worker.folder / _joint_maximum(p))["chi2"], sets[p.leader]["chi2"])
            | {"simulations_of": p.leader}
            for p in patches
        ]
        for number, found in enumerate(placed):
            if found["p_value"] < LEVEL / len(placed):
                name = f"patch {number}" if len(placed) > 1 else "the data"
                failures.append(f"the rank of {name} (p = {found['p_value']:.1g})")
        content["data"] = placed[0]
        if len(placed) > 1:
            content |= {"patches": placed, "sets": {str(n): found for n, found in sets.items()}}
    return Content.summary(content | {"passed": not failures, "failed_on": failures})


def _outcome(summary: dict[str, Any]) -> str:
    return "passed" if summary["passed"] else f"FAILED on {', '.join(summary['failed_on'])}"


def headline(run: Run) -> str:
    summary = run.summary(SUMMARY)
    return f"The χ² validation of {summary['size']} simulations {_outcome(summary)}."


def _placed(summary: dict[str, Any]) -> list[dict[str, Any]]:
    return summary.get("patches", [summary["data"]] if "data" in summary else [])


def _data_verdict(placed: list[dict[str, Any]]) -> Verdict:
    z = [found["z_in_ensemble"] for found in placed]
    if len(placed) == 1:
        above = placed[0]["fraction_above"]
        text = f"χ² is {z[0]:+z.1f}σ from the simulations' mean; {above:.0%} lie above."
    else:
        text = (
            f"The patches' χ² lie from {min(z):+z.1f}σ to {max(z):+z.1f}σ of their simulations' "
            f"mean, on average at {np.mean(z):+z.2f}σ."
        )
    good = all(found.get("p_value", 1) >= LEVEL / len(placed) for found in placed)
    return Verdict("The data in the ensemble", good, text)


class Ensemble(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return EVERYTHING

    def plan(self, planner: Planner) -> None:
        needs = []
        for patch in planner.leaders:
            files = _plan_simulations(planner, patch)
            action = partial(_statistics, files)
            needs.append(
                planner.collect(patch.folder / STATISTICS, action, files.all(), patch=patch)
            )
        if planner.config.is_observed:
            needs += [_joint_maximum(patch) for patch in planner.patches]
            for patch in planner.patches:
                if (path := _joint_maximum(patch)) not in planner.tasks:
                    fit = Fit(path, planner.config.theory.r, shared_options(planner.config))
                    fit.plan(planner, patch, ENSEMBLE, Batch("data"))
        planner.collect(SUMMARY, partial(_summary, planner.patches), needs)

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        text = "Passed." if found["passed"] else f"Failed on {', '.join(found['failed_on'])}."
        if "at_truth" in found:
            text += (
                f" At the true φ, mean z = {found['at_truth']['z_mean']:+z.2f} ± "
                f"{found['size'] ** -0.5:.2f}. Continuing a member lowers its χ² by at most "
                f"{max(0, *found['continued_gains']):.2f}."
            )
        if found["size"] > 1:
            text += (
                f" At the maximum, mean z = {found['z_mean']:+z.2f} ± {found['z_mean_error']:.2f}, "
                f"scatter {found['z_std']:.2f} ± {found['z_std_error']:.2f}."
            )
        if found["predicted_offset"]:
            text += (
                f" Less the predicted offset, mean z = {found['z_mean_shifted']:+z.2f} ± "
                f"{found['z_mean_shifted_error']:.2f}."
            )
        if found["not_converged"]:
            text += f" Not converged: {', '.join(map(str, found['not_converged']))}."
        yield Verdict(f"Ensemble of {found['size']}", found["passed"], text)
        if (placed := _placed(found)) and found["size"] > 1:
            yield _data_verdict(placed)

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.ensemble import figures

        summary = run.summary(SUMMARY)
        observed = [found["chi2"] for found in _placed(summary) if not found.get("simulations_of")]
        yield figures.histogram_plate(summary, observed)
        yield from figures.ensemble_plates(run.read(run.patches[0].folder / STATISTICS))

    def headlines(self, run: Run) -> list[str]:
        return [headline(run)] if run.is_current(SUMMARY) else []
