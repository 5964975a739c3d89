"""The tasks of each round of the large scales: its solves, and the Newton step that follows."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales import costs, templates
from lensing_core.analyses.large_scales.channels import FOLDER
from lensing_core.analyses.large_scales.datasets import Datasets
from lensing_core.analyses.large_scales.request import request_of
from lensing_core.analyses.parameters.rounds import USUAL_ROUNDS, definition
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.infer.estimator.iteration import Round, conclude, rounds_for
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.large_scales.outcome import Outcome
from lensing_core.infer.large_scales.scores import TOGETHER, Scorer, Statistics
from lensing_core.model.streams import Stream, generator
from lensing_core.readers.simulations import supplied_files
from lensing_core.store.results import Content

KIND = "sphere scores"
SOLVES = Rule("large_scales", "A batch of the solves of the large scales.", on_patches=False)
STEP = Rule("steps", "The estimate from one round of the large scales.", "light", False)
RESPONSES = 4  # tasks that measure H
RESPONSE_SKIES = 0.2  # in whole skies: what each of those draws, which gives H to about 2%
MOST_DRAWS = 16


def step_path(number: int) -> Path:
    return FOLDER / f"step_{number}.json"


def data_path(number: int) -> Path:
    return FOLDER / f"round_{number}/data.h5"


def _draws(sky_fraction: float, this: Round) -> int:
    return 1 if this.is_pilot else min(math.ceil(RESPONSE_SKIES / sky_fraction), MOST_DRAWS)


@dataclass(frozen=True)
class _Tasks:
    """The actions of round `number`, which is `this`."""

    request: Request
    patches: Sequence[Patch]
    number: int
    this: Round

    @property
    def gate(self) -> Path | None:
        return step_path(self.number - 1) if self.number else None

    def path(self, name: str) -> Path:
        return data_path(self.number).with_stem(name)

    @property
    def batches(self) -> dict[Path, range]:
        count = self.this.simulations
        each = (range(first, min(first + TOGETHER, count)) for first in range(0, count, TOGETHER))
        return {self.path(f"{numbers[0]:05d}"): numbers for numbers in each}

    def _datasets(self, worker: Worker) -> Datasets:
        return worker.keep("large scales", None, lambda: Datasets(worker, self.patches))

    def _started(self, worker: Worker) -> Round:
        if self.gate:
            return self.this.following(store.read_json(worker.folder / self.gate))
        return replace(self.this, values=self.request.values_of(self._datasets(worker).setup))

    def _scorer(self, worker: Worker) -> Scorer:
        def build() -> Scorer:
            moves = self.request.moves(self._started(worker).values)
            setup = self._datasets(worker).setup.at(moves)
            return Scorer(setup, self.request.parameters, worker.threads)

        return worker.keep("large scales' weights", self.number, build)

    def timed(self, measure: Callable[[Worker], Statistics], worker: Worker) -> Content:
        start = time.perf_counter()
        return Content(KIND, measure(worker), {"seconds": time.perf_counter() - start})

    def of_data(self, worker: Worker) -> Statistics:
        scorer = self._scorer(worker)
        solved = scorer.filter.solve(self._datasets(worker).data(scorer.filter))
        return scorer.statistics(solved) | {"cleaned_b": scorer.cleaned_b(solved)[0]}

    def of_simulations(self, numbers: range, worker: Worker) -> Statistics:
        scorer = self._scorer(worker)
        datasets, settled = self._datasets(worker).simulations(scorer.filter, numbers)
        found = scorer.measure(datasets)
        return found | {"converged": found["converged"] & settled}

    def of_response(self, index: int, worker: Worker) -> Statistics:
        if not self._started(worker).wants_response:
            return {}
        scorer, rng = (
            self._scorer(worker),
            generator(worker.config.seed, Stream.SPHERE_RESPONSE, index),
        )
        found = scorer.responses(rng, _draws(scorer.setup.sky_fraction, self.this))
        return {name: values[None] for name, values in found.items()}

    def of_whole(self, index: int, worker: Worker) -> Statistics:
        """What one whole simulation leaves of lensing, less what the model has for that sky."""
        scorer, datasets = self._scorer(worker), self._datasets(worker)
        assert datasets.template
        pair = np.array([datasets.template[name][index] for name in ("left", "modelled")])
        found = scorer.measure(datasets.of_b(scorer.filter, pair))
        both = np.array([found.pop("converged").all()])
        return {name: values[:1] - values[1:] for name, values in found.items()} | {
            "converged": both
        }

    def step(self, paths: dict[str, list[Path]], worker: Worker) -> Content:
        found, unsettled = {}, []
        for kind, each in paths.items():
            records = [store.read(worker.folder / path, [KIND]).arrays for path in each]
            found[kind] = {k: np.concatenate([r[k] for r in records]) for k in (records or [{}])[0]}
            unsettled += [
                str(p)
                for p, r in zip(each, records, strict=True)
                if not np.all(r.get("converged", True))
            ]
        this = self._started(worker)
        setup = self._datasets(worker).setup.at(self.request.moves(this.values))
        outcome = Outcome(
            setup, self.request, this.before, are_mocks=worker.config.has_mocks, **found
        )
        content = conclude(self.request, this, [outcome.group()], worker.config.seed)
        return Content.summary(content | outcome.findings() | {"not_converged": unsettled})


def plan(planner: Planner, needs: Sequence[Path]) -> list[Path]:
    """Add every round that there may be, each of which `needs` some files. Return their steps."""
    config, request, cost = (
        planner.config,
        request_of(planner.config),
        costs.SolveCosts(planner.config),
    )
    assert config.large_scales
    shared = [config.seed, [definition(parameter, config) for parameter in request.parameters]]
    rounds = rounds_for(request, 1 if config.has_mocks else config.large_scales.iterations)
    channels = config.each_channel("large_scales").values()
    supplied = {
        channel.lone: supplied_files(channel) for channel in channels if channel.simulations
    }
    wholes = config.large_scales.whole_simulations if planner.patches else 0

    def add(
        tasks: _Tasks,
        path: Path,
        measure: Callable[[Worker], Statistics],
        solves: float,
        numbers: Sequence[int] = (),
    ) -> Path:
        """`numbers` are those of its simulations."""
        seconds, memory = cost.of(solves, TOGETHER)
        pieces, files = [], [[each[k] for k in numbers] for each in supplied.values()]
        for channel in (channel for channel in channels if numbers and channel.simulations):
            effort = costs.of_reduction(channel, len(numbers) * config.has_mocks)
            seconds, memory = seconds + effort.seconds, memory + (effort.memory or 0)
        for k in numbers if config.has_mocks and planner.patches else ():
            pieces += templates.plan_pieces(planner, templates.Source("mock", k))
        return planner.add(
            SOLVES,
            path,
            partial(tasks.timed, measure),
            depends=[
                *shared,
                tasks.this.is_pilot,
                list(numbers),
                files,
                config.has_mocks and bool(numbers),
            ],
            needs=[*needs, *pieces, *filter(None, [tasks.gate])],
            effort=Effort(seconds=seconds, memory=memory, is_likely=tasks.number < USUAL_ROUNDS),
            batch=Batch("solves"),
            unless_finished=tasks.gate,
        )

    for number, this in enumerate(rounds):
        tasks = _Tasks(request, planner.patches, number, this)
        draws = _draws(cost.sky_fraction, this) * (1 + 1.3 * len(request.parameters)) * (number < 2)
        paths = {
            "data": [add(tasks, data_path(number), tasks.of_data, 1)],
            "simulations": [
                add(tasks, path, partial(tasks.of_simulations, numbers), len(numbers), numbers)
                for path, numbers in tasks.batches.items()
            ],
            "responses": [
                add(tasks, tasks.path(f"response_{k}"), partial(tasks.of_response, k), draws)
                for k in range(RESPONSES)
            ],
            "wholes": [
                add(tasks, tasks.path(f"whole_{k:05d}"), partial(tasks.of_whole, k), 2)
                for k in range(wholes)
            ],
        }
        planner.add(
            STEP,
            step_path(number),
            partial(tasks.step, paths),
            depends=[request.priors],
            needs=[path for each in paths.values() for path in each],
            effort=Effort(seconds=2, memory=cost.of(0, 0)[1], is_likely=number < USUAL_ROUNDS),
            batch=Batch("steps"),
            unless_finished=tasks.gate,
        )
    return [step_path(number) for number in range(len(rounds))]
