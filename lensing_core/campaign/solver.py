"""Maximizations as a config asks for them, with progress and checkpoints."""

import logging
from dataclasses import replace
from pathlib import Path

from lensing_core.campaign.progress import progress
from lensing_core.estimate.cooling import Cooling
from lensing_core.estimate.maximize import (
    DEFAULT_ITERATIONS,
    calibrate_with,
    initial_state,
    run_search,
    stopwatch,
)
from lensing_core.estimate.profile import Profile
from lensing_core.estimate.result import Maximum
from lensing_core.estimate.search import Search, State
from lensing_core.files.checkpoint import Checkpoint
from lensing_core.files.config import MaximizerSection
from lensing_core.files.fingerprints import digest
from lensing_core.files.problem import Problem
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)


def iterations_of(options: MaximizerSection) -> int:
    return options.iterations or DEFAULT_ITERATIONS[options.method]


def with_method(options: MaximizerSection, method: str) -> MaximizerSection:
    """The options for another method, whose iterations have another meaning."""
    if method == options.method:
        return options
    return options.model_copy(update={"method": method, "iterations": None})


def search_of(options: MaximizerSection) -> Search:
    return Search(
        iterations=iterations_of(options),
        tolerance=options.tolerance,
        steps=options.steps,
        precision=options.precision,
        psi=options.psi,
    )


class Solver:
    """Keeps the preconditioners of the latest r, which all maximizations at that r share."""

    def __init__(self, problem: Problem, threads: int, log_interval: float = 0.0) -> None:
        self.problem, self.threads, self._interval = problem, threads, log_interval
        self._profile: Profile | None = None
        self._checkpoints: list[Checkpoint] = []

    def profile(self, r: float) -> Profile:
        if self._profile is None or self._profile.model.r != r:
            self._profile = Profile(self.problem.at(r), self.threads)
        return self._profile

    def calibrate(self, r: float, options: MaximizerSection) -> Cooling:
        iterations = iterations_of(options)
        with progress("calibration", iterations, self._interval) as show:
            search = Search(iterations, psi=options.psi, observer=show)
            return calibrate_with(self.profile(r), search, self.problem.config.seed)

    def maximize(
        self, target: Path, r: float, data: Array, options: MaximizerSection,
        start: Array | None = None, cooling: Cooling | None = None,
    ) -> Maximum:  # fmt: skip
        """Resume from the checkpoint beside `target`, if that is of this very maximization."""
        key = digest(
            self.problem.fingerprints.model(r), data, options, start, cooling and cooling.weights
        )
        interval = self.problem.config.workflow.checkpoint_seconds
        checkpoint = Checkpoint(target, self.problem.attributes() | {"fingerprint": key}, interval)
        self._checkpoints.append(checkpoint)
        state = checkpoint.load()
        elapsed = stopwatch(state.history[-1].seconds if state else 0.0)
        profile, iterations = self.profile(r), iterations_of(options)
        with progress(target.name, iterations if cooling else None, self._interval) as show:

            def observe(state: State) -> None:
                checkpoint.offer(state)
                show(state)

            search = replace(search_of(options), observer=observe)
            try:
                state = state or initial_state(profile, start)
                return run_search(profile, data, search, state, cooling, elapsed)
            except (KeyboardInterrupt, SystemExit):
                checkpoint.save()
                raise

    def forget(self, saved: bool = True) -> None:
        """Call this after each result. Once it is on disk, its checkpoints can go."""
        for checkpoint in self._checkpoints if saved else ():
            checkpoint.remove()
        self._checkpoints.clear()


def describe(result: Maximum) -> str:
    verdict = "converged" if result.converged else "NOT CONVERGED"
    return (
        f"χ² = {result.chi2:.1f} for {result.dof} degrees of freedom ({result.z:+.2f}σ), "
        f"{verdict}, {result.seconds:.1f} s"
    )
