"""The tasks of each round: the scores of every dataset, and the Newton step that follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.analyses import scores
from lensing_core.analyses.fits import data_needs, shared_options
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config import plugins
from lensing_core.config.schema import Config
from lensing_core.infer.estimator.iteration import Round, conclude, rounds_for
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.tiles import AGREEMENT
from lensing_core.infer.muse.simulations import Simulated, reuses_skies
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import Band, R, is_built_in
from lensing_core.model.parameters.plugin import Parameter
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.store.results import Content

SCORES = Rule("parameters", "A batch of the scores that make the joint estimate.")
TIGHTER_FIT = 1.5  # the cost of a fit whose other scores must settle too, over that for r alone
SKY_OF_A_RESPONSE = 0.5  # of a whole one: most parameters add only their own part
USUAL_ROUNDS = 3


def request_of(config: Config) -> Request:
    """Return what the config asks to be estimated."""
    section = config.parameters
    assert section
    return Request.of(
        section.fit,
        section.bands.model_dump(exclude_none=True),
        section.priors,
        section.simulations,
        plugins=plugins.offered(config, "PARAMETERS", Parameter),
        channels=filter(None, config.all_channels),
        foregrounds=foregrounds_of(config),
        prefix="parameters.",
    )


def definition(parameter: BaseParameter, config: Config) -> list[Any]:
    """Return what its scores depend on. A plugin's source stands for all that it does."""
    if isinstance(parameter, Band) and is_built_in(parameter):
        return [parameter.name, parameter.low, parameter.high]
    code = plugins.code_of(parameter, config)
    return [parameter.name, *code] if code else [parameter.name, None]


def _step_path(number: int) -> Path:
    return Path(f"parameters/step_{number}.json")


@dataclass(frozen=True)
class _Tasks:
    """The actions of round `number`."""

    request: Request
    patches: Sequence[Patch]
    number: int
    rounds: Sequence[Round]

    @property
    def round(self) -> Round:
        return self.rounds[self.number]

    @property
    def folder(self) -> str:
        return f"parameters/round_{self.number}"

    @property
    def gate(self) -> Path | None:
        return _step_path(self.number - 1) if self.number else None

    @property
    def _reuses_skies(self) -> bool:
        return reuses_skies(self.request.parameters, self.rounds)

    def _started(self, worker: Worker) -> Round:
        def start() -> Round:
            if self.gate:
                return self.round.following(store.read_json(worker.folder / self.gate))
            return replace(self.round, values=self.request.values_of(worker.setup))

        return worker.keep("parameters", self.number, start)

    def measure(self, index: int | None, worker: Worker) -> Content:
        this, path = self._started(worker), scores.path_of(worker.patch, self.folder, index)
        solver = worker.solver_at(self.request.moves(this.values))
        scorer = scores.scorer_for(worker, solver, self.request.parameters, path)
        if index is None:
            return scores.content_of(scorer.of_data(worker.data()[0]), worker.config)
        cache = scores.sky_cache_for(worker) if self._reuses_skies else None
        may_respond = index < self.rounds[-1].responding
        sky = Simulated(solver.profile.setup, worker.config.seed, index, cache, may_respond)
        return scores.content_of(scorer.of_simulation(sky, this.responds(index)), worker.config)

    def step(self, worker: Worker) -> Content:
        measured, not_converged = scores.gather(
            worker.folder, self.patches, self.folder, self.round.simulations
        )
        content = conclude(self.request, self._started(worker), measured, worker.config.seed)
        content["not_converged"] = not_converged
        if (pulls := measured[0].data[0].nulls.get(AGREEMENT)) is not None:
            content["tile_pulls"] = pulls.reshape(len(self.patches), -1)
        return Content.summary(content)

    def effort(self, patch: Patch, index: int | None) -> Effort:
        """Later rounds seldom measure the response, so it is counted for the first two alone."""
        parameters, is_likely = self.request.parameters, self.number < USUAL_ROUNDS
        per_fit = 1 if list(parameters) == [R] else TIGHTER_FIT
        if index is None:
            return Effort(fits=per_fit, is_likely=is_likely)
        responds = index < self.round.responding and self.number < 2
        fits = 1 + responds * (len(parameters) + (R in parameters))
        skies, maps = 1 + responds * SKY_OF_A_RESPONSE * len(parameters), 0.0
        if self._reuses_skies:
            is_new = not self.number or index >= self.rounds[self.number - 1].simulations
            skies, maps = 1.5 * is_new, len(patch.config.fields) * is_new
        return Effort(fits=fits * per_fit, skies=skies, maps=maps, is_likely=is_likely)


def plan(planner: Planner) -> list[Path]:
    """Add the tasks of every round that there may be, and return the paths of their steps."""
    config, request = planner.config, request_of(planner.config)
    assert config.parameters
    shared = [shared_options(config, "lbfgs"), [definition(p, config) for p in request.parameters]]
    rounds = rounds_for(request, 1 if config.has_mocks else config.parameters.iterations)
    shared += [scores.kind_of_fit(config), reuses_skies(request.parameters, rounds)]
    for number, this in enumerate(rounds):
        tasks, paths = _Tasks(request, planner.patches, number, rounds), []
        for patch, index in scores.datasets(planner.patches, this.simulations):
            may_respond = index is not None and index < this.responding
            path = planner.add(
                SCORES,
                scores.path_of(patch, tasks.folder, index),
                partial(tasks.measure, index),
                depends=[patch.keys.draws(numbers=[index]), *shared, may_respond],
                needs=[*data_needs(patch, index), *filter(None, [tasks.gate])],
                effort=tasks.effort(patch, index),
                patch=patch,
                batch=Batch("scores"),
                unless_finished=tasks.gate,
            )
            paths.append(path)
        sizes = {"simulations": this.simulations, "responses": this.responding}
        depends = [request.priors, sizes | {"is_scouting": this.is_pilot}]  # as stored keys have it
        planner.collect(
            _step_path(number), tasks.step, paths, depends=depends, unless_finished=tasks.gate
        )
    return [_step_path(number) for number in range(len(rounds))]
