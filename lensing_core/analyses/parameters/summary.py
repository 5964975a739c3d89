"""From the last round to `parameters/summary.json`, the band powers and their SACC file."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses.parameters import splits
from lensing_core.analyses.parameters.rounds import definition, request_of
from lensing_core.analyses.scores import footprint_of
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.estimator.band_powers import BandPowers, Sensitivity
from lensing_core.infer.muse.windows import sensitivity_of
from lensing_core.report.caveats import caveats_on_r
from lensing_core.report.pivot import definition_of_r
from lensing_core.store import revisions
from lensing_core.store.results import Content

SUMMARY = Path("parameters/summary.json")
BAND_POWERS = Path("parameters/band_powers.h5")
SACC = "band_powers.fits"
WINDOWS = Rule("windows", "How the band powers respond to each ℓ.", "light")
FOR_THE_NEXT_ROUND = ("finished", "next", "wants_response", "response_at", "responses", "spreads")


def _last_state(steps: Sequence[Path], worker: Worker) -> dict[str, Any]:
    """The first that is finished counts: later ones may be left from other settings."""
    for path in steps:
        if (state := store.read_json(worker.folder / path))["finished"]:
            break
    return state


def _caveats(config: Config) -> list[str]:
    return caveats_on_r(config) if "r" in request_of(config).names else []


def _sensitivity_path(patch: Patch) -> Path:
    return patch.folder / "parameters/sensitivity.h5"


def _sensitivity(worker: Worker) -> Content:
    found = sensitivity_of(worker.setup, request_of(worker.config).bands)
    return Content("sensitivity", asdict(found), {})


def _band_powers(patches: Sequence[Patch], steps: Sequence[Path], worker: Worker) -> Content:
    paths = [worker.folder / _sensitivity_path(patches[patch.leader]) for patch in patches]
    each = {path: store.read(path, ["sensitivity"]) for path in set(paths)}
    length = min(record["fisher"].shape[1] for record in each.values())
    total = Sensitivity(
        fisher=np.sum([each[path]["fisher"][:, :length] for path in paths], axis=0),
        moments=np.sum([each[path]["moments"] for path in paths], axis=0),
    )
    request, state = request_of(worker.config), _last_state(steps, worker)
    found = BandPowers.of(request, state, total, worker.problem.theory, worker.config.theory.r)
    return Content("band powers", asdict(found), {"names": " ".join(b.name for b in request.bands)})


def _summary(patches: Sequence[Patch], steps: Sequence[Path], worker: Worker) -> Content:
    request, state = request_of(worker.config), _last_state(steps, worker)
    values = {name: value for name, value in state.items() if name not in FOR_THE_NEXT_ROUND} | {
        "names": request.names,
        "priors": dict(request.priors),
        "simulations": request.simulations,
        "converged": state["finished"],
        "one_step": len(steps) == 1,
        "mocks": worker.config.has_mocks,
        "caveats": _caveats(worker.config),
        "null_tests": state["null_tests"] | splits.tests(patches, worker),
    }
    values |= footprint_of(patches) | definition_of_r(worker.config)
    if not request.bands:
        return Content.summary(values)
    from lensing_core.store.sacc_file import sacc_bytes

    found = BandPowers(**store.read(worker.folder / BAND_POWERS).arrays)
    each = zip(request.parameters, state["estimate"], state["sigma"], strict=True)
    others = {p.name: (value, sigma) for p, value, sigma in each if p not in request.bands}
    sacc = sacc_bytes(found, others, definition_of_r(worker.config))
    return Content("summary", {}, values, {SACC: sacc})


def plan(planner: Planner, steps: list[Path], of_splits: list[Path]) -> None:
    """Add the summary, and before it the band powers if there are any."""
    patches, needs = planner.patches, [*steps, *of_splits]
    if bands := request_of(planner.config).bands:
        sensitivities = [
            planner.add(
                WINDOWS,
                _sensitivity_path(patch),
                _sensitivity,
                depends=[patch.keys.model(), [definition(band, planner.config) for band in bands]],
                effort=Effort(maxima=0.2, seconds=0.1 * len(bands)),
                patch=patch,
                batch=Batch("windows"),
            )
            for patch in planner.leaders
        ]
        action = partial(_band_powers, patches, steps)
        needs.append(planner.collect(BAND_POWERS, action, [*steps, *sensitivities]))
    depends = [*_caveats(planner.config), *[revisions.BAND_WINDOWS] * bool(bands)]
    planner.collect(SUMMARY, partial(_summary, patches, steps), needs, depends=depends)
    planner.label(SUMMARY, definition_of_r(planner.config))
