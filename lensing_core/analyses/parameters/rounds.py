"""The tasks of each round: the scores of every dataset, and the Newton step that follows."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.analyses import plugins
from lensing_core.analyses.fits import MAXIMA_PER_CUT_OUT, data_needs, shared_options
from lensing_core.analyses.parameters import files
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.joint.iteration import Round, State, first_state, next_state, rounds_for
from lensing_core.infer.joint.request import Request
from lensing_core.infer.joint.scores import Scorer, Start
from lensing_core.model.catalogue import PARAMETERS, Band
from lensing_core.model.parameters import Parameter, R
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Maximum
from lensing_core.store.results import Content

SCORES = Rule("parameters", "A batch of the scores that make the joint estimate.")
MAXIMA_PER_REFIT = 0.6
MAXIMA_PER_PROBE = 0.8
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
        prefix="parameters.",
    )


def has_mocks(config: Config) -> bool:
    return bool(config.simulations and config.simulations.files)


def definition(parameter: Parameter) -> list[Any]:
    """Return what its scores depend on. A plugin's source stands for all that it does."""
    if isinstance(parameter, Band):
        return [parameter.name, parameter.low, parameter.high]
    source = None if parameter in PARAMETERS else inspect.getsourcefile(type(parameter))
    return [parameter.name, Path(source) if source else None]


def _step_path(number: int) -> Path:
    return Path(f"parameters/step_{number}.json")


@dataclass(frozen=True)
class _Tasks:
    """The actions of round `number`."""

    request: Request
    patches: Sequence[Patch]
    number: int
    round: Round

    @property
    def folder(self) -> str:
        return f"round_{self.number}"

    @property
    def gate(self) -> Path | None:
        return _step_path(self.number - 1) if self.number else None

    def earlier(self, patch: Patch, index: int | None) -> list[Path]:
        """The maximum to start from, if any."""
        return [files.path_of(patch, f"round_{self.number - 1}", index)] * self.round.is_warm

    def _before(self, worker: Worker) -> State:
        def read() -> State:
            if self.gate:
                return store.read_json(worker.folder / self.gate)
            return first_state(self.request.values_in(worker.model))

        return worker.keep("parameters", self.number, read)

    def scores(self, index: int | None, worker: Worker) -> Content:
        before, options = self._before(worker), shared_options(worker.config, "lbfgs")
        solver, fits = worker.solver_at(self.request.moves(before["next"])), count()
        target = worker.folder / files.path_of(worker.patch, self.folder, index)

        def fit(data: Array, start: Start | None, share: float) -> Maximum:
            phi, unlensed = start or (None, None)
            name = target.with_suffix(f".{next(fits)}")
            own = options.model_copy(update={"tolerance": share * options.tolerance})
            return solver.maximize(name, data, own, start=phi, unlensed=unlensed)

        earlier = self.earlier(worker.patch, index)
        start = files.read_start(worker.folder / earlier[0]) if earlier else None
        share = self.round.tolerance_share(len(self.patches))
        scorer = Scorer(solver.model, self.request.parameters, fit, share)
        if index is None:
            return files.content_of(scorer.of_data(worker.dataset()[0], start))
        with_response = before["wants_response"] and index < self.round.responses
        return files.content_of(
            scorer.of_simulation(worker.config.seed, index, start, with_response)
        )

    def step(self, worker: Worker) -> Content:
        measured, not_converged = files.gather(
            worker.folder, self.patches, self.folder, self.round.simulations
        )
        before, seed = self._before(worker), worker.config.seed
        state = next_state(self.request, self.round, before, measured, seed)
        return Content.summary(state | {"not_converged": not_converged})

    def effort(self, patch: Patch, index: int | None) -> Effort:
        """Later rounds seldom measure the response, so it is counted for the first two alone."""
        maxima = MAXIMA_PER_REFIT if self.round.is_warm else 1.0
        if index is not None:
            simulating = MAXIMA_PER_CUT_OUT * patch.is_cut_out
            probes = len(self.request.parameters) + 1 + (R in self.request.parameters)
            probes *= index < self.round.responses and not self.round.is_warm
            maxima += simulating + probes * (MAXIMA_PER_PROBE + simulating)
        maps = (1 + len(patch.config.fields)) / 2
        return Effort(maxima, maps=maps, is_likely=self.number < USUAL_ROUNDS)


def plan(planner: Planner) -> list[Path]:
    """Add the tasks of every round that there may be, and return the paths of their steps."""
    config, request = planner.config, request_of(planner.config)
    assert config.parameters
    shared = [shared_options(config, "lbfgs"), [definition(p) for p in request.parameters]]
    rounds = rounds_for(request, 1 if has_mocks(config) else config.parameters.iterations)
    for number, this in enumerate(rounds):
        tasks, paths = _Tasks(request, planner.patches, number, this), []
        tighter = [this.tolerance_share(len(planner.patches))] * this.is_warm
        for patch, index in files.datasets(planner.patches, this.simulations):
            may_respond = index is not None and index < this.responses
            path = planner.add(
                SCORES,
                files.path_of(patch, tasks.folder, index),
                partial(tasks.scores, index),
                depends=[patch.keys.draws(numbers=[index]), *shared, may_respond, *tighter],
                needs=[
                    *data_needs(patch, index),
                    *tasks.earlier(patch, index),
                    *filter(None, [tasks.gate]),
                ],
                effort=tasks.effort(patch, index),
                patch=patch,
                batch=Batch("scores"),
                unless_finished=tasks.gate,
            )
            paths.append(path)
        depends = [request.priors, asdict(this)]
        planner.collect(
            _step_path(number), tasks.step, paths, depends=depends, unless_finished=tasks.gate
        )
    return [_step_path(number) for number in range(len(rounds))]
