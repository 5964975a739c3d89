"""The tasks of every round of the large scales that there may be."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from lensing_core.analyses.large_scales import costs, templates
from lensing_core.analyses.large_scales.request import request_of
from lensing_core.analyses.large_scales.rounds import RoundTasks, data_path, draws_for, step_path
from lensing_core.analyses.parameters.rounds import USUAL_ROUNDS, definition
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.infer.estimator.iteration import rounds_for
from lensing_core.infer.large_scales.scores import TOGETHER, Statistics
from lensing_core.readers.simulations import supplied_files

SOLVES = Rule("large_scales", "A batch of the solves of the large scales.", on_patches=False)
STEP = Rule("steps", "The estimate from one round of the large scales.", "light", on_patches=False)
RESPONSES = 4  # tasks that measure H
SOLVES_PER_PARAMETER = 1.3  # of one draw for H: a derivative of both signs takes two


class _RoundPlanner:
    """Adds the `tasks` of one round to a `planner`. Each `needs` some files, at this `cost`."""

    def __init__(
        self, planner: Planner, tasks: RoundTasks, needs: Sequence[Path], cost: costs.SolveCosts
    ) -> None:
        self._planner, self._config, self._tasks, self._cost = planner, planner.config, tasks, cost
        self._needs = [*needs, *filter(None, [tasks.gate])]
        self._is_likely = tasks.number < USUAL_ROUNDS
        channels = self._config.each_channel("large_scales").values()
        self._supplied = [channel for channel in channels if channel.simulations]

    def _add(
        self,
        path: Path,
        measure: Callable[[Worker], Statistics],
        solves: float,
        numbers: Sequence[int] = (),
    ) -> Path:
        """`numbers` are those of any simulations that it measures."""
        config, tasks, pieces = self._config, self._tasks, []
        are_mocks, (seconds, memory) = (
            config.has_mocks and bool(numbers),
            self._cost.of(solves, TOGETHER),
        )
        for channel in self._supplied if numbers else ():
            effort = costs.of_reduction(channel, len(numbers) * are_mocks)
            seconds, memory = seconds + effort.seconds, memory + (effort.memory or 0)
        if are_mocks and self._planner.patches:
            mocks = [templates.Source("mock", k) for k in numbers]
            pieces = templates.plan_pieces(self._planner, mocks)
        files = [[supplied_files(channel)[k] for k in numbers] for channel in self._supplied]
        parameters = [definition(parameter, config) for parameter in tasks.request.parameters]
        return self._planner.add(
            SOLVES,
            path,
            partial(tasks.timed, measure),
            depends=[config.seed, parameters, tasks.this.is_pilot, list(numbers), files, are_mocks],
            needs=[*self._needs, *pieces],
            effort=Effort(seconds=seconds, memory=memory, is_likely=self._is_likely),
            batch=Batch("solves"),
            unless_finished=tasks.gate,
        )

    def _solves(self) -> dict[str, list[Path]]:
        """Later rounds seldom measure the response, so it is counted for the first two alone."""
        tasks, add, section = self._tasks, self._add, self._config.large_scales
        assert section
        draws = draws_for(self._cost.sky_fraction, tasks.this) * (tasks.number < 2)
        per_response = draws * (0.4 + SOLVES_PER_PARAMETER * len(tasks.request.parameters))
        return {
            "data": [add(data_path(tasks.number), tasks.of_data, 1)],
            "simulations": [
                add(path, partial(tasks.of_simulations, numbers), len(numbers), numbers)
                for path, numbers in tasks.batches.items()
            ],
            "responses": [
                add(tasks.path(f"response_{k}"), partial(tasks.of_response, k), per_response)
                for k in range(RESPONSES)
            ],
            "wholes": [
                add(tasks.path(f"whole_{k:05d}"), partial(tasks.of_whole, k), 2)
                for k in range(section.whole_simulations if self._planner.patches else 0)
            ],
        }

    def plan(self) -> Path:
        tasks, paths = self._tasks, self._solves()
        return self._planner.add(
            STEP,
            step_path(tasks.number),
            partial(tasks.step, paths),
            depends=[tasks.request.priors],
            needs=list(chain(*paths.values())),
            effort=Effort(seconds=2, memory=self._cost.of(0, 0)[1], is_likely=self._is_likely),
            batch=Batch("steps"),
            unless_finished=tasks.gate,
        )


def plan(planner: Planner, needs: Sequence[Path]) -> list[Path]:
    """Add all rounds to a `planner`, each of which `needs` some files. Return their steps."""
    config = planner.config
    assert config.large_scales
    request, cost = request_of(config), costs.SolveCosts(config)
    rounds = rounds_for(request, 1 if config.has_mocks else config.large_scales.iterations)
    each = (RoundTasks(request, planner.patches, *numbered) for numbered in enumerate(rounds))
    return [_RoundPlanner(planner, tasks, needs, cost).plan() for tasks in each]
