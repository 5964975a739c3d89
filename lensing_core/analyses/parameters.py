"""`parameters`: a joint estimate of any parameters, one step away from the config's theory."""

import inspect
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core import store
from lensing_core.analyses import plugins
from lensing_core.analyses.fits import MAXIMA_PER_CUT_OUT, data_needs, shared_options
from lensing_core.campaign.analysis import Analysis, Plate, Verdict
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.run import Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.joint import PatchScores, joint_estimate, probes, simulated
from lensing_core.model.parameters import PARAMETERS, Parameter
from lensing_core.model.simulation.draws import mock_data
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Maximum
from lensing_core.store.results import Content

SCORES = Rule("parameters", "A batch of the scores that make the joint estimate.")
SUMMARY = Path("parameters/summary.json")
LEAST_RESPONSES = 10  # simulations that measure H; with few parameters, more can be afforded
SPARE_SIMULATIONS = 3  # beyond the number of parameters, for the scores' covariance
FAR_SIGMAS = 3.0  # from the theory. So long a step is no longer sure to be linear.


def fitted(config: Config) -> list[Parameter]:
    """Return the parameters that a config names."""
    assert config.parameters
    listed = [*PARAMETERS, *plugins.offered(config, "PARAMETERS", Parameter)]
    known = {parameter.name: parameter for parameter in listed}
    if len(known) < len(listed):
        raise InputError("plugins: two parameters have the same name.")
    for name in config.parameters.fit:
        if name not in known:
            raise InputError(f"parameters.fit: {name} is not one of {', '.join(known)}.")
    if config.parameters.simulations < len(config.parameters.fit) + SPARE_SIMULATIONS:
        raise InputError(
            f"parameters.simulations must be at least {SPARE_SIMULATIONS} more than the parameters."
        )
    return [known[name] for name in config.parameters.fit]


def _path(patch: Patch, index: int | None) -> Path:
    return patch.folder / "parameters" / ("data.h5" if index is None else f"{index:05d}.h5")


def _scores(index: int | None, with_response: bool, worker: Worker) -> Content:
    config, solver, model = worker.config, worker.solver_at(), worker.model
    parameters, options = fitted(config), shared_options(config, "lbfgs")
    target = worker.folder / _path(worker.patch, index)
    fits: list[Maximum] = []

    def scores_of(data: Array) -> Array:
        start = fits[0].phi if fits else None
        fits.append(
            solver.maximize(target.with_suffix(f".{len(fits)}"), data, options, start=start)
        )
        slopes = fits[-1].slopes
        assert slopes
        return np.array([parameter.score(model, slopes) for parameter in parameters])

    data = worker.dataset()[0] if index is None else mock_data(model, config.seed, index)
    if data is None:
        data = simulated(model, config.seed, index or 0)
    arrays = {"scores": scores_of(data)}
    if index is not None and with_response:
        columns = [
            sum(weight * scores_of(data) for weight, data in probes(model, p, config.seed, index))
            for p in parameters
        ]
        arrays["response"] = np.array(columns).T
    numbers = {
        "values": [parameter.value_in(model) for parameter in parameters],
        "converged": all(fit.converged for fit in fits),
        "seconds": sum(fit.seconds for fit in fits),
    }
    return Content("scores", arrays, numbers)


def _summary(patches: Sequence[Patch], paths: list[Path], worker: Worker) -> Content:
    section = worker.config.parameters
    assert section
    records = {path: store.read(worker.folder / path, ["scores"]) for path in paths}

    def scores_of(patch: Patch) -> PatchScores:
        own = [records[_path(patches[patch.leader], k)] for k in range(section.simulations)]
        return PatchScores(
            data=records[_path(patch, None)]["scores"],
            simulations=np.array([record["scores"] for record in own]),
            responses=np.array(
                [record["response"] for record in own if "response" in record.arrays]
            ),
        )

    theory = records[paths[0]].attributes["values"]
    found = joint_estimate(theory, [scores_of(patch) for patch in patches])
    return Content.summary(
        {
            "names": section.fit,
            "theory": theory,
            "estimate": found.estimate,
            "sigma": np.sqrt(np.diag(found.covariance)),
            "monte_carlo_error": found.monte_carlo_error,
            "covariance": found.covariance,
            "simulations": section.simulations,
            "not_converged": [str(p) for p, r in records.items() if not r.attributes["converged"]],
        }
    )


def _definition(parameter: Parameter) -> list[Any]:
    """What its scores depend on. A plugin's source stands for all that it does."""
    source = None if parameter in PARAMETERS else inspect.getsourcefile(type(parameter))
    return [parameter.name, Path(source) if source else None]


def _lines(found: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """Each estimate in words, and its distance from the theory in σ."""
    keys = ("names", "theory", "estimate", "sigma", "monte_carlo_error")
    for name, theory, estimate, sigma, error in zip(*(found[key] for key in keys), strict=True):
        text = f"{name} = {estimate:.4g} ± {sigma:.2g} (Monte Carlo error {error:.1g})."
        yield text, (estimate - theory) / np.hypot(sigma, error)


class JointParameters(Analysis):
    def is_wanted(self, config: Config) -> bool:
        return config.parameters is not None

    def plan(self, planner: Planner) -> None:
        config, section = planner.config, planner.config.parameters
        assert section
        parameters, paths = fitted(config), []
        definitions = [_definition(parameter) for parameter in parameters]
        responses = max(LEAST_RESPONSES, section.simulations // (2 * len(parameters)))
        for patch in planner.patches:
            for index in (None, *range(section.simulations if patch in planner.leaders else 0)):
                with_response = index is not None and index < responses
                datasets = 1 + 2 * len(parameters) * with_response
                path = planner.add(
                    SCORES,
                    _path(patch, index),
                    partial(_scores, index, with_response),
                    depends=[
                        patch.keys.draws(numbers=[index]),
                        shared_options(config, "lbfgs"),
                        definitions,
                        with_response,
                    ],
                    needs=data_needs(patch, index),
                    effort=Effort(datasets * (0.7 + MAXIMA_PER_CUT_OUT * patch.is_cut_out)),
                    patch=patch,
                    batch=Batch("scores"),
                )
                paths.append(path)
        planner.collect(SUMMARY, partial(_summary, planner.patches, paths), paths)

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        if left := len(found["not_converged"]):
            yield Verdict("Parameters", False, f"{left} fits did not converge.")
        for text, distance in _lines(found):
            if abs(distance) < FAR_SIGMAS:
                yield Verdict("Parameter", True, text)
            else:
                advice = "The estimate is one linear step: run again with the theory nearer to it."
                yield Verdict("Parameter", None, f"{text} That is {distance:+.1f}σ away. {advice}")

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.report.drawing import panels

        found = run.summary(SUMMARY)
        figure, ((axes,),) = panels(1, width=7, height=1.5 + 0.4 * len(found["names"]))
        distances = [distance for _, distance in _lines(found)]
        axes.errorbar(distances, found["names"], xerr=1, fmt="o")
        axes.axvline(0, color="0.6", lw=0.8)
        axes.set(xlabel=r"(estimate $-$ theory) / $\sigma$")
        axes.margins(y=0.3)
        caption = "Here σ includes the Monte Carlo error."
        yield Plate("parameters", "The joint estimate", caption, figure)

    def headlines(self, run: Run) -> list[str]:
        return [text for text, _ in _lines(run.summary(SUMMARY))] if run.is_current(SUMMARY) else []
