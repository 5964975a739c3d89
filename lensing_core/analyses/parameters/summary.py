"""From the last round to `parameters/summary.json`, the band powers and their SACC file."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses import estimates
from lensing_core.analyses.parameters import splits
from lensing_core.analyses.parameters.rounds import definition, request_of
from lensing_core.analyses.scores import footprint_of
from lensing_core.campaign import layout
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.infer.estimator.band_powers import BandPowers, Sensitivity
from lensing_core.infer.muse.limit import limit_on_r
from lensing_core.infer.muse.windows import sensitivity_of
from lensing_core.model.parameters.catalogue import R
from lensing_core.report.pivot import definition_of_r
from lensing_core.store import results, revisions
from lensing_core.store.results import Content

SUMMARY = Path("parameters/summary.json")
BAND_POWERS = Path("parameters/band_powers.h5")
WINDOWS = Rule("windows", "How the band powers respond to each ℓ.", "light")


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
    request, state = request_of(worker.config), estimates.last_state(steps, worker.folder)
    found = BandPowers.of(request, state, total, worker.problem.theory, worker.config.theory.r)
    return estimates.of_band_powers(request, found)


def _limit(found: dict[str, Any], patches: Sequence[Patch], worker: Worker) -> dict[str, Any]:
    row = found["names"].index(R.name)
    estimate, sigma, at = (found[key][row] for key in ("estimate", "sigma", "evaluated_at"))
    return limit_on_r(
        estimate,
        float(np.hypot(sigma, found["monte_carlo_error"][row] or 0)),
        at,
        results.read_theory(worker.folder / layout.SPECTRA),
        sum(patch.area_deg2 for patch in patches) * np.radians(1) ** 2 / (4 * np.pi),
        min(patch.grid.fundamental for patch in patches),
    )


def _summary(patches: Sequence[Patch], steps: Sequence[Path], worker: Worker) -> Content:
    config, request = worker.config, request_of(worker.config)
    values = estimates.summary_of(config, request, steps, worker.folder)
    values.update(footprint_of(patches))
    values |= _limit(values, patches, worker) if R.name in request.names else {}
    values["null_tests"] |= splits.tests(patches, worker)
    return estimates.with_sacc(config, request, values, worker.folder / BAND_POWERS)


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
    caveats = estimates.caveats_of(planner.config, request_of(planner.config))
    depends = [*caveats, *[revisions.BAND_WINDOWS] * bool(bands)]
    planner.collect(SUMMARY, partial(_summary, patches, steps), needs, depends=depends)
    planner.label(SUMMARY, definition_of_r(planner.config), revisions.UPPER_LIMIT)
