"""From the last round to `large_scales/summary.json`, the band powers, and the cleaned B modes."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses import estimates
from lensing_core.analyses.large_scales import planning, rounds, templates
from lensing_core.analyses.large_scales.channels import FOLDER, prepared_channels
from lensing_core.analyses.large_scales.request import request_of
from lensing_core.campaign import layout
from lensing_core.campaign.tasks import Batch, Effort, Planner
from lensing_core.campaign.worker import Worker
from lensing_core.infer.estimator.band_powers import BandPowers, Sensitivity, coverage_of
from lensing_core.model.parameters.catalogue import unit_band_power
from lensing_core.report.pivot import definition_of_r
from lensing_core.store import results
from lensing_core.store.results import Content

SUMMARY = FOLDER / "summary.json"
BAND_POWERS = FOLDER / "band_powers.h5"
CLEANED = FOLDER / "cleaned_b.h5"
TABLES = ("response_by_ell", "b_information")  # of a round's summary, that users have no need of


def _band_powers(steps: Sequence[Path], worker: Worker) -> Content:
    """The Fisher matrix is symmetric, so a band's window is how each ℓ responds to that band."""
    request, state = request_of(worker.config), estimates.last_state(steps, worker.folder)
    by_ell, information = (np.array(state[name]) for name in TABLES)
    unit, modes = unit_band_power(len(information)), 2 * np.arange(len(information)) + 1
    inside, share = coverage_of(request.bands, len(unit)), unit * information
    sensitivity = Sensitivity(
        fisher=unit * by_ell[[request.parameters.index(band) for band in request.bands]],
        moments=np.array([inside @ (modes * share**power) for power in (2, 3)]),
    )
    theory = results.read_theory(worker.folder / layout.SPECTRA)
    at_its_weights = state | {"theory": state["evaluated_at"]}
    found = BandPowers.of(request, at_its_weights, sensitivity, theory, worker.config.theory.r)
    return estimates.of_band_powers(request, found)


def _cleaned(steps: Sequence[Path], worker: Worker) -> Content:
    number = len(estimates.last_state(steps, worker.folder)["steps"]) - 1
    modes = store.read(worker.folder / rounds.data_path(number), [rounds.KIND])["cleaned_b"]
    channels = prepared_channels(worker.config, worker.folder)
    frame = max(channel.record.attributes["frame"] for channel in channels)
    extent = {key: max(c.record.attributes[key] for c in channels) for key in ("ell_max", "m_max")}
    return Content("cleaned B", {"modes": modes}, extent | {"frame": frame})


def _summary(steps: Sequence[Path], has_template: bool, worker: Worker) -> Content:
    config, folder = worker.config, worker.folder
    assert config.large_scales
    values = estimates.summary_of(config, request_of(config), steps, folder)
    values = {name: value for name, value in values.items() if name not in TABLES}
    values |= config.large_scales.model_dump(include={"ell_min", "ell_max"})
    records = [channel.record for channel in prepared_channels(config, folder)]
    values["aliasing"] = [r.attributes["aliasing"] for r in records if r.attributes["aliasing"]]
    unsettled = [r.path for r in records if not r.attributes.get("converged", True)]
    values["not_converged"] += [str(path.relative_to(folder)) for path in unsettled]
    values["template"] = None
    if has_template:
        found: dict[str, Any] = store.read(folder / templates.TEMPLATE, names=()).attributes
        values["template"] = {"ell_max": found["cut"], "share_left": found["typical"]}
        values["not_converged"] += [str(templates.TEMPLATE)] * found["unsettled"]
    return estimates.with_sacc(config, request_of(config), values, folder / BAND_POWERS)


def plan(planner: Planner, steps: Sequence[Path]) -> None:
    """Add the tasks that follow the `steps` of all rounds."""
    add = partial(planner.add, planning.STEP, effort=Effort(seconds=1), batch=Batch("steps"))
    needs = [*steps, add(CLEANED, partial(_cleaned, steps), needs=steps)]
    if request_of(planner.config).bands:
        needs.append(add(BAND_POWERS, partial(_band_powers, steps), needs=steps))
    add(SUMMARY, partial(_summary, steps, bool(planner.patches)), needs=needs)
    planner.label(SUMMARY, definition_of_r(planner.config))
