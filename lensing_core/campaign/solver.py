"""Maximizations as a config asks for them, with progress and checkpoints."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lensing_core.campaign.progress import progress
from lensing_core.config.sections import MaximizerSection
from lensing_core.infer.marginal import marginal_search
from lensing_core.model.data import Data
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.readers.problem import Problem
from lensing_core.sky.grid import Array
from lensing_core.solve.cooling import Cooling
from lensing_core.solve.maximize import calibrate_with, run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.result import Maximum
from lensing_core.solve.search import DEFAULT_ITERATIONS, Search, Snapshot, stopwatch
from lensing_core.store import revisions
from lensing_core.store.checkpoint import Checkpoint
from lensing_core.store.fingerprints import digest

log = logging.getLogger(__name__)


def iterations_of(options: MaximizerSection) -> int:
    """Return the most iterations that the maximizer's `options` allow."""
    return options.iterations or DEFAULT_ITERATIONS[options.method]


def as_joint(options: MaximizerSection) -> MaximizerSection:
    """The options for the paper's joint maximum."""
    return options.model_copy(update={"mean_field": "keep", "lensing": "lenseflow"})


def with_method(options: MaximizerSection, method: str) -> MaximizerSection:
    """The options for another method, whose iterations have another meaning."""
    if method == options.method:
        return options
    return as_joint(options).model_copy(update={"method": method, "iterations": None})


def search_of(options: MaximizerSection) -> Search:
    """Return the search that the maximizer's `options` describe."""
    return Search(
        iterations=iterations_of(options),
        tolerance=options.tolerance,
        steps=options.steps,
        precision=options.precision,
        psi=options.psi,
        mean_field=options.mean_field,
        lensing=options.lensing,
    )


class Solver:
    """Fits data under the model of one patch, with its parameters where `move_to` last put them.

    All maximizations there share one set of preconditioners. The `problem` is that patch. Fits use
    so many `threads`, and log their progress every `log_interval` seconds.
    """

    def __init__(self, problem: Problem, threads: int, log_interval: float = 0.0) -> None:
        self.problem, self.threads, self._interval = problem, threads, log_interval
        self._values: Mapping[BaseParameter, float] = {}
        self._profile: Profile | None = None
        self._checkpoints: list[Checkpoint] = []

    def move_to(self, values: Mapping[BaseParameter, float]) -> "Solver":
        """Set these parameters, and all others to the config's values. Return the solver."""
        moved = {p: value for p, value in values.items() if value != p.value_of(self.problem.setup)}
        if moved != self._values:
            self._values, self._profile = moved, None
        return self

    @property
    def profile(self) -> Profile:
        if self._profile is None:
            self._profile = Profile(self.problem.setup.at(self._values), self.threads)
        return self._profile

    def _model_key(self) -> str:
        key = self.problem.fingerprints.model(self.profile.setup.sky.r)
        others = {p.name: value for p, value in self._values.items() if p.name != "r"}
        return digest(key, others) if others else key

    @contextmanager
    def _resumable(
        self, target: Path, search: Search, total: int | None, *depends: Any
    ) -> Iterator[tuple[Search, Snapshot | None]]:
        """Yield a search that keeps a checkpoint beside `target`, and any that is there already."""
        origin = self.problem.attributes() | {"fingerprint": digest(self._model_key(), *depends)}
        checkpoint = Checkpoint(target, origin, self.problem.config.workflow.checkpoint_seconds)
        self._checkpoints.append(checkpoint)
        saved = checkpoint.load()
        with progress(target.name, total, self._interval) as show:

            def observe(snapshot: Snapshot) -> None:
                checkpoint.offer(snapshot)
                if snapshot.history:
                    show(snapshot)

            elapsed = stopwatch(saved.history[-1].seconds if saved and saved.history else 0.0)
            try:
                yield replace(search, observer=observe, elapsed=elapsed), saved
            except (KeyboardInterrupt, SystemExit):
                checkpoint.save()
                raise

    def calibrate(self, target: Path, options: MaximizerSection) -> Cooling:
        search, seed = replace(search_of(options), steps=None), self.problem.config.seed
        depends = ("calibration", options, seed, revisions.ALGORITHM_1)
        with self._resumable(target, search, search.iterations, *depends) as (search, saved):
            return calibrate_with(self.profile, search, seed, saved)

    def maximize(
        self,
        target: Path,
        data: Data,
        options: MaximizerSection,
        *,
        start: Array | None = None,
        scored: Sequence[BaseParameter] = (),
        cooling: Cooling | None = None,
    ) -> Maximum:
        """Resume from the checkpoint beside `target`, if that is of this very maximization.

        Otherwise begin at φ = `start`. With parameters to be `scored`, it is the fit for inference.
        """
        search, profile = search_of(options), self.profile
        depends: tuple[Any, ...] = (data.as_array(), options, start, cooling and cooling.weights)
        if scored:
            search = search.for_inference(scored, self.profile.setup.dof)
            depends += ([parameter.name for parameter in scored], search.patience)
        total = search.iterations if cooling else None
        with self._resumable(target, search, total, *depends) as (search, saved):
            snapshot = saved or starting_at(profile, start)
            return run_search(profile, profile.posterior(data), search, snapshot, cooling)

    def maximize_marginal(
        self, target: Path, data: Data, options: MaximizerSection, simulations: int, index: int
    ) -> Maximum:
        draws = {"simulations": simulations, "seed": self.problem.config.seed, "index": index}
        depends = ("marginal, with its skew and true curvature", data.as_array(), options, draws)
        with self._resumable(target, search_of(options), None, *depends) as (search, saved):
            return marginal_search(self.profile, data, search, saved, **draws)

    def forget(self, saved: bool = True) -> None:
        """Call this after each result. Once it is on disk, its checkpoints can go."""
        for checkpoint in self._checkpoints if saved else ():
            checkpoint.remove()
        self._checkpoints.clear()


def describe(result: Maximum) -> str:
    """Return a line on the χ² and the convergence of a `result`."""
    verdict = "converged" if result.converged else "NOT CONVERGED"
    return (
        f"χ² = {result.chi2:.1f} for {result.dof} degrees of freedom ({result.z:+z.2f}σ), "
        f"{verdict}, {result.seconds:.1f} s"
    )
