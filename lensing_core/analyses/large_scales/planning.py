"""The tasks of the large scales' solves: the pilot rounds that there may be, and then the rest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lensing_core.analyses.large_scales import costs, templates
from lensing_core.analyses.large_scales.dust import FOLDER
from lensing_core.analyses.large_scales.request import anchored_of
from lensing_core.analyses.large_scales.solves import (
    Anchor,
    AnchoredSolver,
    draws_for,
    needs_noise_alone,
)
from lensing_core.analyses.parameters.rounds import definition
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.infer.large_scales.scores import TOGETHER, Statistics
from lensing_core.readers.simulations import files_of_a_mock, mock_files, supplied_files

SOLVES = Rule("large_scales", "A batch of the solves of the large scales.", on_patches=False)
RESPONSES = 4  # tasks that measure H
SOLVES_PER_PARAMETER = 1.3  # of one draw for H: a derivative of both signs takes two
Files = dict[str, list[Path]]  # of one set of weights, by the kind of their skies


@dataclass(frozen=True)
class Plan:
    """The `anchor`, and the `files` of its solves by the channel that they leave out, if any."""

    anchor: Anchor
    files: dict[str | None, Files]

    @property
    def paths(self) -> list[Path]:
        each = (paths for files in self.files.values() for paths in files.values())
        return [*self.anchor.pilots, *(path for paths in each for path in paths)]


def _batches(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


class _SolvePlanner:
    """Adds the solves to a `planner`. Each `needs` some files."""

    def __init__(self, planner: Planner, needs: Sequence[Path]) -> None:
        self._planner, self._config, self._needs = planner, planner.config, needs
        assert self._config.large_scales
        self._section, self._cost = self._config.large_scales, costs.SolveCosts(self._config)
        self._channels = list(self._config.each_channel("large_scales").values())
        self._splits = max(1, len(self._channels[0].data.splits or ()))
        self.anchor = Anchor(anchored_of(self._config), planner.patches)
        parameters = [definition(parameter, self._config) for parameter in self.anchor.parameters]
        self._depends = [self._config.seed, parameters]

    def _supplied(self, numbers: range) -> list[Any]:
        """The files that the simulations with these numbers read."""
        each = (supplied_files(channel) for channel in self._channels if channel.simulations)
        return [
            self._config.has_mocks,
            list(numbers),
            [[files[k] for k in numbers] for files in each],
        ]

    def _effort(self, solves: float, reductions: int = 0) -> Effort:
        """That of so many solves, after so many maps of each channel have been reduced."""
        seconds, memory = self._cost.of(solves, TOGETHER)
        for channel in self._channels:
            if reductions or channel.simulations:
                effort = costs.of_reduction(channel, reductions)
                seconds, memory = seconds + effort.seconds, memory + (effort.memory or 0)
        return Effort(seconds=seconds, memory=memory)

    def add_pilot(self) -> None:
        """Add one more, and take the anchor from it. One is mostly enough."""
        before, numbers = self.anchor.pilots, range(min(TOGETHER, self._section.simulations))
        solves = self._splits + len(numbers) * (1 + (self._splits > 1))
        path = self._planner.add(
            SOLVES,
            FOLDER / f"pilot_{len(before)}.json",
            self.anchor.pilot,
            depends=[*self._depends, self._supplied(numbers)],
            needs=[*self._needs, *before],
            effort=replace(self._effort(solves), is_likely=not before),
            unless_finished=before[-1] if before else None,
        )
        self.anchor = replace(self.anchor, pilots=(*before, path))

    def _add(
        self,
        name: str,
        left_out: str | None,
        measure: Callable[[AnchoredSolver], Statistics],
        effort: Effort,
        depends: Sequence[Any] = (),
        pieces: Sequence[Path] = (),
    ) -> Path:
        folder = FOLDER / ("solves" if left_out is None else f"solves_without_{left_out}")
        return self._planner.add(
            SOLVES,
            folder / f"{name}.h5",
            partial(self.anchor.solve, measure, left_out),
            depends=[*self._depends, *depends],
            needs=[*self._needs, *self.anchor.pilots, *pieces],
            effort=effort,
            batch=Batch(folder.name),
        )

    def _pieces(self, kind: str, batches: Sequence[range]) -> list[list[Path]]:
        """The tasks of the templates that each batch of this kind of skies needs."""
        patches = self._planner.patches
        sources = [templates.Source(kind, k) for batch in batches for k in batch]
        if patches:
            templates.plan_pieces(self._planner, sources)
        return [[sources[k].path(patch) for k in batch for patch in patches] for batch in batches]

    def _simulations(self, left_out: str | None) -> list[Path]:
        batches, paths = _batches(self._section.simulations, TOGETHER), []
        are_supplied = self._config.has_mocks
        pieces = self._pieces("supplied", batches) if are_supplied else [[]] * len(batches)
        each = 1 + (bool(self._planner.patches) and left_out is None)
        for numbers, needed in zip(batches, pieces, strict=True):
            name, depends = f"{numbers[0]:05d}", self._supplied(numbers)
            measure = partial(AnchoredSolver.of_simulations, numbers=numbers)
            effort = self._effort(each * len(numbers), are_supplied * len(numbers))
            paths.append(self._add(name, left_out, measure, effort, depends, needed))
        return paths

    def _noises(self, left_out: str | None) -> Iterator[Path]:
        count = self._section.simulations * needs_noise_alone(self._config)
        for numbers in _batches(count, TOGETHER):
            name = f"noise_{numbers[0]:05d}"
            effort = self._effort(len(numbers) * costs.SHARE_WITHOUT_E)
            measure = partial(AnchoredSolver.of_noises, numbers=numbers)
            yield self._add(name, left_out, measure, effort, self._supplied(numbers))

    def _responses(self, left_out: str | None) -> Iterator[Path]:
        per_draw = 0.4 + SOLVES_PER_PARAMETER * len(self.anchor.parameters)
        draws = draws_for(self._cost.sky_fraction, self._section.simulations)
        effort = self._effort(draws * per_draw * costs.SHARE_WITHOUT_E)
        for index in range(RESPONSES):
            measure = partial(AnchoredSolver.of_response, index=index, draws=draws)
            yield self._add(f"response_{index}", left_out, measure, effort, [draws])

    def _wholes(self, left_out: str | None) -> Iterator[Path]:
        count = self._section.whole_simulations * bool(self._planner.patches)
        for numbers in _batches(count, TOGETHER // 2):
            name = f"whole_{numbers[0]:05d}"
            effort = self._effort(2 * len(numbers) * costs.SHARE_WITHOUT_E)
            measure = partial(AnchoredSolver.of_wholes, numbers=numbers)
            yield self._add(name, left_out, measure, effort, [list(numbers)])

    def _mocks(self) -> list[Path]:
        skies, paths = mock_files(self._channels[0].lone), []
        splits = len(skies[0]) if skies else 1
        batches = _batches(len(skies), TOGETHER)
        for numbers, pieces in zip(batches, self._pieces("mock", batches), strict=True):
            files = [files_of_a_mock(self._config, "large_scales", k) for k in numbers]
            effort = self._effort(len(numbers) * (splits + bool(pieces)), len(numbers) * splits)
            measure = partial(AnchoredSolver.of_mocks, numbers=numbers)
            paths.append(self._add(f"mock_{numbers[0]:05d}", None, measure, effort, files, pieces))
        return paths

    def solves(self, left_out: str | None) -> Files:
        """Add all that one set of weights needs, with any channel `left_out`."""
        files = {
            "data": [self._add("data", left_out, AnchoredSolver.of_data, self._effort(TOGETHER))],
            "simulations": self._simulations(left_out),
            "noises": list(self._noises(left_out)),
            "responses": list(self._responses(left_out)),
            "wholes": list(self._wholes(left_out)),
        }
        if left_out is None:
            cleaned = self._add("cleaned_b", None, AnchoredSolver.cleaned_b, self._effort(4))
            files |= {"cleaned": [cleaned], "mocks": self._mocks()}
        return files


def plan(planner: Planner, needs: Sequence[Path]) -> Plan:
    """Add all solves to a `planner`, each of which `needs` some files."""
    config, solves = planner.config, _SolvePlanner(planner, needs)
    assert config.large_scales
    for _ in range(0 if config.has_mocks else config.large_scales.iterations - 1):
        solves.add_pilot()
    left_out = [None, *(config.serving("large_scales") if config.large_scales.leave_out else ())]
    return Plan(solves.anchor, {name: solves.solves(name) for name in left_out})
