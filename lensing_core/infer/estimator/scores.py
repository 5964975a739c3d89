"""All that the estimator is given: the scores of the data and of simulations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lensing_core.sky.grid import Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of one dataset.

    Attributes
    ----------
    scores
        One for each parameter.
    response
        `[i, j]`: ∂s_i/∂θ_j for the true θ_j, if that was asked for.
    nulls
        The statistics of each null test, by its name.
    converged, seconds
        Whether its fits converged, and how long they took.
    """

    scores: Array
    response: Array | None = None
    nulls: dict[str, Array] = field(default_factory=dict)
    converged: bool = True
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Group:
    """Patches that share simulations.

    Attributes
    ----------
    data, simulations
        The measurements of each patch, and of each simulation.
    patches
        The numbers of those that have the `data`.
    given_responses
        Where the simulations have not measured `responses`, those to use.
    further_scatter
        The covariance of any error in the simulations' mean score that their scatter does not show.
    """

    data: Sequence[Measurement]
    simulations: Sequence[Measurement]
    patches: Sequence[int] = (0,)
    given_responses: Array | None = None
    further_scatter: Array | float = 0.0

    @property
    def observed(self) -> Array:
        """The scores `[patch, parameter]`."""
        return np.array([patch.scores for patch in self.data])

    @cached_property
    def simulated(self) -> Array:
        """The scores `[simulation, parameter]`. Those that have a response come first."""
        in_order = sorted(self.simulations, key=lambda simulation: simulation.response is None)
        return np.array([simulation.scores for simulation in in_order])

    @cached_property
    def responses(self) -> Array:
        """`[simulation, i, j]`, for the first few."""
        if self.given_responses is not None:
            return self.given_responses
        return np.array([one.response for one in self.simulations if one.response is not None])

    def nulls(self, name: str) -> tuple[Array, ...]:
        """Return the statistics of one null test: `[patch, k]` and `[simulation, k]`."""
        return tuple(np.array([m.nulls[name] for m in s]) for s in (self.data, self.simulations))

    @property
    def scatter(self) -> Array:
        """J of one patch."""
        return np.atleast_2d(np.cov(self.simulated.T)) + self.further_scatter
