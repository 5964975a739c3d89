"""What each round of the large scales does: its solves, and the Newton step that follows."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales.channels import FOLDER
from lensing_core.analyses.large_scales.datasets import Datasets
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.infer.estimator.iteration import Round, conclude
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.large_scales.outcome import Outcome
from lensing_core.infer.large_scales.scores import TOGETHER, Scorer, Statistics
from lensing_core.model.streams import Stream, generator
from lensing_core.store.results import Content

KIND = "sphere scores"
RESPONSE_SKIES = 0.2  # in whole skies: what each of four tasks draws, which gives H to about 2%
MOST_DRAWS = 16


def step_path(number: int) -> Path:
    return FOLDER / f"step_{number}.json"


def data_path(number: int) -> Path:
    return FOLDER / f"round_{number}/data.h5"


def draws_for(sky_fraction: float, this: Round) -> int:
    """Return how many skies each task of `this` round draws for H, on this `sky_fraction`."""
    return 1 if this.is_pilot else min(math.ceil(RESPONSE_SKIES / sky_fraction), MOST_DRAWS)


def _joined(batches: Sequence[Statistics]) -> Statistics:
    names = batches[0] if batches else ()
    return {name: np.concatenate([batch[name] for batch in batches]) for name in names}


@dataclass(frozen=True)
class RoundTasks:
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
        scorer = self._scorer(worker)
        rng = generator(worker.config.seed, Stream.SPHERE_RESPONSE, index)
        found = scorer.responses(rng, draws_for(scorer.setup.sky_fraction, self.this))
        return {name: values[None] for name, values in found.items()}

    def of_whole(self, index: int, worker: Worker) -> Statistics:
        """What one whole simulation leaves of lensing, less what the model has for that sky."""
        scorer, datasets = self._scorer(worker), self._datasets(worker)
        assert datasets.template
        pair = np.array([datasets.template[name][index] for name in ("left", "modelled")])
        found = scorer.measure(datasets.of_b(scorer.filter, pair))
        converged = np.array([found.pop("converged").all()])
        differences = {name: values[:1] - values[1:] for name, values in found.items()}
        return differences | {"converged": converged}

    def step(self, paths: dict[str, list[Path]], worker: Worker) -> Content:
        """The `paths` are those of the round's solves, under the names that an `Outcome` has."""
        read = {p: store.read(worker.folder / p, [KIND]).arrays for p in chain(*paths.values())}
        found = {kind: _joined([read[path] for path in each]) for kind, each in paths.items()}
        unsettled = [str(path) for path, one in read.items() if one and not one["converged"].all()]
        this = self._started(worker)
        setup = self._datasets(worker).setup.at(self.request.moves(this.values))
        outcome = Outcome(
            setup, self.request, this.before, are_mocks=worker.config.has_mocks, **found
        )
        content = conclude(self.request, this, [outcome.group()], worker.config.seed)
        return Content.summary(content | outcome.findings() | {"not_converged": unsettled})
