"""The result files that a config calls for: what each depends on, costs and is made by."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lensing_core.campaign import layout, summaries
from lensing_core.campaign.solver import iterations_of, with_method
from lensing_core.campaign.work import Worker
from lensing_core.files.config import MaximizerSection
from lensing_core.files.fingerprints import digest
from lensing_core.files.limits import BASE_BYTES
from lensing_core.files.problem import Problem
from lensing_core.files.results import Content

MAXIMA_PER_COOLING_ITERATION = 0.12
FILTERS_PER_MAXIMUM = 4
MARGINAL_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Task:
    """`rule` is the Snakemake rule. Tasks of one rule and `batch` name may share a job."""

    rule: str
    path: Path
    fingerprint: str
    needs: tuple[Path, ...]
    seconds: float
    memory: float
    action: Callable[[Worker], Content]
    batch: str | None = None


class _Lister:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.config, self.keys = problem, problem.config, problem.fingerprints
        self.r, self.options = self.config.theory.r, self.config.maximizer
        self.shared_options = self.options.model_copy(update={"start": None})
        self.tasks: dict[Path, Task] = {}

    def add(
        self, rule: str, path: Path, depends: list[Any], action: Callable[[Worker], Content], *,
        needs: tuple[Path, ...] = (), maxima: float = 0.0, seconds: float = 0.0,
        memory: float | None = None, batch: str | None = None,
    ) -> Path:  # fmt: skip
        """The cost is `seconds` plus that of so many `maxima`."""
        needs = needs if path == layout.SPECTRA else (layout.SPECTRA, *needs)
        fingerprint = digest(str(path), depends, [self.tasks[need].fingerprint for need in needs])
        cost = self.problem.cost
        self.tasks[path] = Task(
            rule, path, fingerprint, needs, seconds + maxima * cost.seconds, memory or cost.memory,
            action, batch,
        )  # fmt: skip
        return path

    def dataset(self, index: int | None) -> tuple[Path, ...]:
        return (layout.DATA,) if index is None else ()

    def maximum(
        self, rule: str, path: Path, index: int | None, r: float, options: MaximizerSection,
        from_truth: bool = False, batch: str | None = None,
    ) -> Path:  # fmt: skip
        needs, maxima = self.dataset(index), 1.3
        if options.method == "coordinate":
            maxima = MAXIMA_PER_COOLING_ITERATION * iterations_of(options)
            depends = [self.keys.draws(r), iterations_of(options), options.psi]
            calibrate = partial(Worker.cooling, r=r, options=options)
            needs += (
                self.add(
                    "calibrate",
                    layout.cooling(r),
                    depends,
                    calibrate,
                    maxima=maxima,
                    batch="cooling",
                ),
            )
        action = partial(
            Worker.maximum, target=path, index=index, r=r, options=options, from_truth=from_truth
        )
        depends = [self.keys.draws(r), options]
        return self.add(rule, path, depends, action, needs=needs, maxima=maxima, batch=batch)

    def baseline(self, name: str, path: Path, index: int | None) -> Path:
        section, needs = self.config.mean_field, self.dataset(index)
        depends: list[Any] = [self.keys.draws()]
        if name == "quadratic":
            simulations = section.quadratic_simulations
            needs += (self.add(
                "baselines", layout.QUADRATIC_MEAN_FIELD, [*depends, simulations],
                Worker.quadratic_mean_field, maxima=simulations / FILTERS_PER_MAXIMUM,
            ),)  # fmt: skip
            action, maxima = partial(Worker.quadratic, index=index), 2 / FILTERS_PER_MAXIMUM
        else:
            options = with_method(self.shared_options, "lbfgs")
            depends += [options, section.marginal_simulations]
            action = partial(Worker.marginal, index=index, options=options)
            maxima = MARGINAL_ROUNDS * (0.5 + section.marginal_simulations / FILTERS_PER_MAXIMUM)
        return self.add("baselines", path, depends, action, needs=needs, maxima=maxima, batch=name)

    def collect(self, path: Path, action: Callable[[Worker], Content], needs: list[Path]) -> None:
        memory = BASE_BYTES + 1000 * self.problem.grid.size
        seconds = 5 + len(needs) * (0.01 + 1e-6 * self.problem.grid.size)
        self.add(
            "collect",
            path,
            [],
            action,
            needs=tuple(needs),
            seconds=seconds,
            memory=memory,
            batch=path.parts[0],
        )

    def main(self) -> None:
        self.add(
            "spectra", layout.SPECTRA, [self.keys.theory], Worker.spectra, seconds=60, memory=2e9
        )
        self.add("simulate", layout.DATA, [self.keys.data], Worker.data, maxima=0.1)
        self.maximum("maximize", layout.MAXIMUM, None, self.r, self.options)
        for name in self.config.also:
            path, lbfgs = layout.extra(name), with_method(self.shared_options, "lbfgs")
            if name == "other_method":
                other = "coordinate" if self.options.method == "lbfgs" else "lbfgs"
                self.maximum("maximize", path, None, self.r, with_method(self.options, other))
            elif name == "true_start":
                self.maximum("maximize", path, None, self.r, lbfgs, from_truth=True)
            else:
                self.baseline(name, path, None)

    def ensemble(self) -> None:
        if not (section := self.config.ensemble):
            return
        members = [
            self.maximum(
                "ensemble", layout.member(k), k, self.r, self.shared_options, batch="members"
            )
            for k in range(section.size)
        ]
        compared = range(min(section.baselines, section.size))
        others = [
            self.baseline(n, layout.member(k, n), k) for n in layout.BASELINES for k in compared
        ]
        self.collect(layout.ENSEMBLE_STATISTICS, summaries.ensemble_statistics, members + others)
        observed = [layout.MAXIMUM] if self.config.data.file else []
        needs = [layout.ENSEMBLE_STATISTICS, *observed]
        self.collect(layout.ENSEMBLE_SUMMARY, summaries.ensemble_summary, needs)

    def r_grid(self) -> None:
        grid = self.config.r_grid
        if grid:
            points = [
                self.maximum("r_grid", layout.slice_point(r), None, r, self.options, batch="slice")
                for r in grid
            ]
            self.collect(layout.SLICE_SUMMARY, summaries.r_slice, points)
        if section := self.config.r_posterior:
            options = with_method(self.shared_options, "lbfgs")
            scores = [
                self.add(
                    "scores", layout.score(r, k), [self.keys.draws(r), options],
                    partial(Worker.score, r=r, index=k, options=options),
                    needs=self.dataset(k), maxima=2.5, batch="scores",
                )
                for r in grid
                for k in (None, *range(section.simulations))
            ]  # fmt: skip
            self.collect(layout.POSTERIOR_SUMMARY, summaries.r_posterior, scores)

    def studies(self) -> None:
        if not (section := self.config.studies):
            return
        add = partial(self.add, "studies", batch="studies")
        seed, samples, size = (
            self.config.seed,
            section.determinant_samples,
            section.pixelization_size,
        )
        add(layout.study("toy"), [seed], Worker.toy_study, seconds=1, memory=BASE_BYTES)
        add(
            layout.study("pixelization"), [seed, size],
            partial(Worker.pixelization_study, size=size),
            seconds=4e-6 * size**4 + 5, memory=BASE_BYTES + 2e5 * size**2,
        )  # fmt: skip
        for n in section.determinant_sizes:
            action = partial(Worker.determinant_study, size=n, samples=samples)
            add(
                layout.study(f"determinant_{n}"), [seed, samples], action,
                seconds=5 + 1e-6 * samples * n**4, memory=2 * BASE_BYTES + 24 * n**4,
            )  # fmt: skip


def tasks_of(problem: Problem) -> Iterator[Task]:
    """Each task comes after those that it needs."""
    lister = _Lister(problem)
    for stage in (lister.main, lister.ensemble, lister.r_grid, lister.studies):
        stage()
    yield from lister.tasks.values()
