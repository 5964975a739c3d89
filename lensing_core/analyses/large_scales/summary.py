"""From the solves to `large_scales/summary.json`, the band powers, and the cleaned B modes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses import estimates
from lensing_core.analyses.large_scales import solves, templates
from lensing_core.analyses.large_scales.channels import prepared_channels
from lensing_core.analyses.large_scales.dust import FOLDER
from lensing_core.analyses.large_scales.planning import Plan
from lensing_core.analyses.large_scales.request import request_of
from lensing_core.analyses.large_scales.stored import Stored
from lensing_core.analyses.parameters.rounds import definition
from lensing_core.campaign import layout
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.limits import BASE_BYTES
from lensing_core.infer.estimator.band_powers import BandPowers, Sensitivity, coverage_of
from lensing_core.infer.large_scales.calibration import Fit
from lensing_core.infer.large_scales.forms import Forms
from lensing_core.infer.large_scales.outcome import Outcome
from lensing_core.model.parameters.catalogue import unit_band_power
from lensing_core.readers.simulations import mock_files
from lensing_core.report.pivot import definition_of_r
from lensing_core.sky.multipoles import Multipoles
from lensing_core.store import results, revisions
from lensing_core.store.results import Content

STEP = Rule("steps", "The estimate from the solves of the large scales.", "light", on_patches=False)
ESTIMATE = FOLDER / "estimate.json"
SUMMARY = FOLDER / "summary.json"
BAND_POWERS = FOLDER / "band_powers.h5"
CLEANED = FOLDER / "cleaned_b.h5"
TABLES = ("response_by_ell", "b_information", "b_power")  # that users have no need of
SECONDS_PER_FIT = 0.02  # for each channel and parameter, with the variants
BYTES_PER_POWER = 3e4  # for each pair of channels, of a simulation in one region


def _of_the_mocks(outcome: Outcome, stored: Stored, splits: int) -> dict[str, list[Any]]:
    """Each goes the data's way. `splits` is the data's number of those."""
    found: dict[str, list[Any]] = {}
    for powers, count in stored.mocks():
        if count != splits:
            each = {n: replace(one, differences=count - 1) for n, one in outcome.solves.items()}
            outcome, splits = replace(outcome, solves=each), count
        fit = outcome.fit(powers)
        of_one = {
            "estimates": fit.step.estimate,
            "sigmas": fit.step.sigma,
            "converged": fit.settled,
        }
        if of_r := outcome.of_r(fit, powers, only_judged=True):
            of_one["upper_limits"] = of_r["upper_limit"]
            of_one["variants_p_values"] = of_r["variants"]["p_value"]
        for name, value in of_one.items():
            found.setdefault(f"mock_{name}", []).append(value)
    return found


def _of_the_fit(fit: Fit, outcome: Outcome, pilot: dict[str, Any]) -> dict[str, Any]:
    expansion, anchor = outcome.calibration.expansion, outcome.solves["all"].anchor
    chosen = expansion.places_of(fit.request.parameters)
    each = zip(expansion.parameters, expansion.stated, strict=True)
    distance = np.max(np.abs(fit.values - anchor)[chosen] / fit.step.sigma)
    return fit.step.as_summary() | {
        "theory": expansion.stated[chosen],
        "evaluated_at": fit.values[chosen],
        "solved_at": dict(zip((p.name for p in expansion.parameters), anchor, strict=True)),
        "held_fixed": {p.name: value for p, value in each if p not in fit.request.parameters},
        "patches": [{"estimate": fit.step.estimate, "sigma": fit.step.sigma}],
        "steps": [*pilot.get("steps", ()), distance],
        "finished": fit.settled and pilot.get("finished", True),
    }


def _estimate(plan: Plan, worker: Worker) -> Content:
    config, stored = worker.config, Stored(plan, worker)
    assert config.large_scales
    powers, differences = stored.data()
    all_solves, solver = stored.solves, plan.anchor.solver(worker)
    forms = Forms(solver.weights, config.large_scales.ell_min, config.large_scales.ell_max)
    outcome = Outcome(request_of(config), forms, all_solves, config.seed)
    fit, power = outcome.fit(powers), powers["all"]
    values = _of_the_fit(fit, outcome, solver.before) | outcome.of_r(fit, powers)
    values |= {
        "null_tests": outcome.null_tests(fit, power, differences),
        "spectrum": outcome.spectrum(fit, power),
        "level": outcome.level(fit, power),
        "whole_simulations_share": outcome.share_of_the_wholes(fit),
        "sigma_at_the_config": outcome.sigma_at_the_config(fit),
        "modes_for_r": outcome.modes_for_r(),
        "sky_fraction": solver.weights.sky_fraction,
        "solver_steps": int(np.median(stored.steps)),
        "response_by_ell": outcome.response_by_ell,
        "b_information": solver.weights.b_information,
        "b_power": solver.weights.typical_b_power * forms.in_range,
    }
    values |= _of_the_mocks(outcome, stored, 1 + len(differences))
    return Content.summary(values | {"not_converged": stored.unsettled})


def _band_powers(plan: Plan, worker: Worker) -> Content:
    """The Fisher matrix is symmetric, so a band's window is how each ℓ responds to that band."""
    request, state = request_of(worker.config), store.read_json(worker.folder / ESTIMATE)
    by_ell, information = np.array(state["response_by_ell"]), np.array(state["b_information"])
    unit, modes = unit_band_power(len(information)), 2 * np.arange(len(information)) + 1
    inside, share = coverage_of(request.bands, len(unit)), unit * information
    sensitivity = Sensitivity(
        fisher=unit * by_ell[[plan.anchor.parameters.index(band) for band in request.bands]],
        moments=np.array([inside @ (modes * share**power) for power in (2, 3)]),
    )
    theory = results.read_theory(worker.folder / layout.SPECTRA)
    at_its_weights = state | {"theory": [state["solved_at"][name] for name in request.names]}
    found = BandPowers.of(request, at_its_weights, sensitivity, theory, worker.config.theory.r)
    return estimates.of_band_powers(request, found)


def _cleaned(plan: Plan, worker: Worker) -> Content:
    gradient = store.read(worker.folder / plan.files[None]["cleaned"][0], [solves.KIND])["modes"]
    power = np.array(store.read_json(worker.folder / ESTIMATE)["b_power"], np.float32)
    each = [channel.stated for channel in prepared_channels(worker.config, worker.folder)]
    stated = {key: max(one[key] for one in each) for key in ("ell_max", "m_max", "frame")}
    modes = Multipoles(stated["ell_max"], stated["m_max"]).on_modes(power) * gradient
    return Content("cleaned B", {"modes": modes}, stated)


def _summary(plan: Plan, worker: Worker) -> Content:
    config, folder = worker.config, worker.folder
    assert config.large_scales
    values = estimates.summary_of(config, request_of(config), [ESTIMATE], folder)
    values = {name: value for name, value in values.items() if name not in TABLES}
    values |= config.large_scales.model_dump(include={"ell_min", "ell_max", "faintest"})
    channels = prepared_channels(config, folder)
    unsettled = [channel.path for channel in channels if not channel.stated.get("converged", True)]
    values["not_converged"] += [str(path.relative_to(folder)) for path in unsettled]
    values |= {
        "one_step": not plan.anchor.pilots,
        "aliasing": [*filter(None, (channel.stated["aliasing"] for channel in channels))],
        "noise": {
            channel.name: {
                key: dict(zip(("config", "measured"), channel.stated[key], strict=True))
                for key in ("noise_uk_arcmin", "ell_knee")
            }
            for channel in channels
            if channel.noise
        },
        "template": None,
    }
    if plan.anchor.patches:
        found: dict[str, Any] = store.read(folder / templates.TEMPLATE, names=()).attributes
        values["template"] = {"ell_max": found["cut"], "share_left": found["typical"]}
        values["not_converged"] += [str(templates.TEMPLATE)] * found["unsettled"]
    return estimates.with_sacc(config, request_of(config), values, folder / BAND_POWERS)


def _effort(planner: Planner, plan: Plan) -> Effort:
    config, channels = planner.config, planner.config.serving("large_scales")
    assert config.large_scales
    fits = 3 + len(mock_files(next(iter(channels.values()))))
    powers = config.large_scales.simulations * (3 + len(plan.files))
    return Effort(
        seconds=2 + SECONDS_PER_FIT * fits * len(channels) * len(plan.anchor.parameters),
        memory=2 * BASE_BYTES + BYTES_PER_POWER * len(channels) ** 2 * powers,
    )


def plan(planner: Planner, solved: Plan) -> None:
    """Add the tasks that follow all that has been `solved`."""
    config, request = planner.config, request_of(planner.config)
    assert config.large_scales
    add = partial(planner.add, STEP, effort=Effort(seconds=1), batch=Batch("steps"))
    depends: list[Any] = [[definition(p, config) for p in request.parameters], request.priors]
    depends += [config.large_scales.ell_min, config.large_scales.ell_max]
    depends.append(revisions.FAR_FROM_THE_ANCHOR)
    action, effort = partial(_estimate, solved), _effort(planner, solved)
    needs = [add(ESTIMATE, action, depends=depends, needs=solved.paths, effort=effort)]
    needs.append(add(CLEANED, partial(_cleaned, solved), needs=[ESTIMATE]))
    if request.bands:
        needs.append(add(BAND_POWERS, partial(_band_powers, solved), needs=[ESTIMATE]))
    add(SUMMARY, partial(_summary, solved), needs=needs)
    planner.label(SUMMARY, definition_of_r(config))
