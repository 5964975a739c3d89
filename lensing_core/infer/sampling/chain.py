"""One chain: its start near the maximum, its tuning, and its draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lensing_core.errors import NumericalError
from lensing_core.infer.sampling.density import Density, Vector
from lensing_core.infer.sampling.dynamics import Dynamics, Walker
from lensing_core.infer.sampling.mass import InverseMass
from lensing_core.infer.sampling.ranges import Ranges, rough_sigma
from lensing_core.infer.sampling.record import Record
from lensing_core.infer.sampling.tuning import SAMPLING
from lensing_core.lensing.deflection import ACCURATE_PHASE, DEFAULT_STEPS, Deflection
from lensing_core.lensing.flow import Flow
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.fields import deprojected
from lensing_core.sky.fourier import complex_type, to_maps, to_modes
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.field.wiener import Accuracy, WienerFilter

METHODS = ("langevin", "hmc")
WITHOUT_PARAMETERS = "kappa_rms"  # what is recorded, and must converge, if there are none
WINDOW_ENDS = np.cumsum(SAMPLING.warm_up_windows).tolist()
WARM_UP = WINDOW_ENDS[-1]
MOST_STARTS = 8  # each scatters by half as much as the one before
STARTING_TOLERANCE = 1.0  # in χ², of the field's first draw
LEAST_CURVATURE = 0.25  # in y: what the flat prior alone has near a limit


def recorded_names(parameters: Sequence[BaseParameter]) -> list[str]:
    """Return the names of what a chain records, if it samples these `parameters`."""
    return [parameter.name for parameter in parameters] or [WITHOUT_PARAMETERS]


@dataclass
class Chain:
    """All of its state. `moves` counts those of the warm-up too.

    `forces` holds the gradient in y at each move since the last tuning.
    """

    number: int
    walker: Walker
    moves: int = 0
    forces: list[Array] = field(default_factory=list)
    record: Record = field(default_factory=Record)

    def copy(self) -> "Chain":
        """Return one that further moves leave as it is. No move changes an array in place."""
        record = replace(self.record, rows=[*self.record.rows], samples=[*self.record.samples])
        return replace(self, walker=replace(self.walker), forces=[*self.forces], record=record)


class Sampler:
    """Makes and advances chains. Random numbers depend on the seed, chain and move alone.

    They sample the `parameters` of a `setup` given the `data`, within the `limits` `[low and high,
    parameter]`. `method`, `precision` and `threads` are as for `sample` and `maximize`.
    """

    def __init__(
        self,
        setup: FlatSetup,
        data: Data,
        parameters: Sequence[BaseParameter],
        limits: Array,
        *,
        method: str = "langevin",
        seed: int = 1,
        precision: str = "mixed",
        threads: int = 1,
    ) -> None:
        self._setup, self._grid = setup, setup.grid
        self._seed, self._is_exact = seed, method == "hmc"
        low, high = limits
        sigma = np.array([rough_sigma(setup, parameter) for parameter in parameters])
        ranges = Ranges(low, high, np.minimum(sigma, (high - low) / 4))
        centre = ranges.inside(np.array([parameter.value_of(setup) for parameter in parameters]))
        self._centre = ranges.coordinates(centre)
        # More power in the sky makes its modes stiffer. The instrument's changes are too small to.
        raised = ranges.values(self._centre + SAMPLING.stiffest_sigmas)
        stiffest = setup.at(dict(zip(parameters, raised.tolist(), strict=True)))
        dtype = np.dtype(np.float64 if precision == "float64" else np.float32)
        self.density = Density(
            setup, data, parameters, ranges, stiffest, dtype=dtype, threads=threads
        )
        self._mass = InverseMass(self.density, stiffest, self._centre)
        self._dynamics = Dynamics(self.density, self._mass)

    # The start.

    def _field_given(self, y: Array, flow: Flow, rng: np.random.Generator) -> tuple[Array, int]:
        """Return a draw of u from its posterior at this φ, and the CG steps that it took."""
        density, setup = self.density, self._setup.at(self.density.moves(y))
        wiener = WienerFilter(setup, setup.covariances.field, density.threads)
        white = rng.standard_normal((len(setup.fields), *self._grid.shape)).astype(density.dtype)
        u = to_modes(self._grid, white)
        signal = setup.signal(to_maps(self._grid, wiener.prior.sky(flow, u)))
        mock = signal + setup.data_of([setup.channels[0].noise.draw(rng)])
        posterior, zero = wiener.posterior(density.data - mock), np.zeros_like(u)
        found = wiener.improve(posterior, flow, zero, Accuracy(STARTING_TOLERANCE))
        return u + found.u, found.steps

    def _scattered(self, phi: Array, spread: float, rng: np.random.Generator) -> Walker | None:
        density, count = self.density, len(self._centre)
        y = self._centre + spread * rng.standard_normal(count)
        scale, velocity = density.phi_scale(y), self._mass.draw(rng, np.zeros(count))
        x = divide(1.0, scale) * to_modes(self._grid, phi)
        x = x + spread * self._mass.draw(rng, np.zeros(count)).modes[-1]
        deflection = Deflection(self._grid, (scale * x).astype(complex_type(density.dtype)))
        if deflection.folding:
            return None
        needed = math.ceil(SAMPLING.spare_phase * deflection.phase / ACCURATE_PHASE)
        steps = max(DEFAULT_STEPS, needed)
        u, cg_steps = self._field_given(y, Flow(deflection, steps), rng)
        if not (point := density.at(density.position_of(y, x, u, steps), steps)):
            return None
        return Walker(point, velocity, 0.0, np.zeros(count), steps, 1 + cg_steps)

    def _curvatures(self, walker: Walker) -> Array:
        """Return ∂²U/∂y² of each parameter, at fixed fields."""
        nudge, still = 1e-2, np.zeros_like(walker.velocity.modes)
        out = np.zeros(len(self._centre))
        for k, direction in enumerate(nudge * np.eye(len(out))):
            change = self._dynamics.curvature_change(walker, Vector(still, direction))
            out[k] = abs(change.scalars[k]) / nudge if change else 0.0
        return out

    def start(self, number: int, phi: Array) -> Chain:
        """Return chain `number`, at a random point near the joint maximum `phi`."""
        rng = generator(self._seed, Stream.CHAIN, number, 0)
        if not self._setup.is_uniform:  # the maximum has a mean field, which samples do not
            phi = deprojected(self._grid, phi, self._setup.window)
        for attempt in range(MOST_STARTS):
            if walker := self._scattered(0.8**attempt * phi, 0.5**attempt, rng):
                chain = Chain(number, walker)
                self._tune(chain, rng)
                return chain
        raise NumericalError("No chain can start: every φ near the maximum folds the sky.")

    # Tuning.

    def _tune(self, chain: Chain, rng: np.random.Generator) -> None:
        """Fit the step to the stiffest mode, and give each parameter a frequency of one."""
        walker = chain.walker
        stable = SAMPLING.widest_turn / self._dynamics.stiffest_frequency(walker, rng)
        accurate = SAMPLING.longest_step * min(1.0, 128**2 / self._grid.size) ** (1 / 8)
        walker.step = min(stable, accurate)
        # In equilibrium, the mean square of a force is the mean of its curvature.
        curvature = np.maximum(self._curvatures(walker), LEAST_CURVATURE)
        if chain.forces:
            curvature = np.sqrt(
                curvature * np.maximum(curvature, np.mean(np.square(chain.forces), 0))
            )
        walker.speeds = curvature**-0.5
        chain.forces.clear()

    def _warm_up(self, chain: Chain, rng: np.random.Generator) -> None:
        """Even the exact chain begins with Langevin moves, which a bad start cannot hold up."""
        walker = chain.walker
        if self._is_exact and chain.moves > WINDOW_ENDS[1]:
            excess = self._dynamics.hamiltonian(walker, rng) - SAMPLING.acceptance
            walker.step *= math.exp(excess / (chain.moves - WINDOW_ENDS[1] + 6) ** 0.75)
        elif not self._dynamics.langevin(walker, rng):
            walker.step *= 0.8
        chain.forces.append(walker.point.gradient.scalars)
        if chain.moves in WINDOW_ENDS[: 2 if self._is_exact else None]:
            self._tune(chain, rng)
        walker.rejected = 0

    # Drawing.

    def advance(self, chain: Chain) -> None:
        """Make one move, and once the warm-up is over record where it ends."""
        chain.moves += 1
        walker, rng = chain.walker, generator(self._seed, Stream.CHAIN, chain.number, chain.moves)
        if chain.moves <= WARM_UP:
            self._warm_up(chain, rng)
            return
        (self._dynamics.hamiltonian if self._is_exact else self._dynamics.langevin)(walker, rng)
        position = walker.point.position
        phi, unlensed = self.density.sky(position, walker.flow_steps)
        kappa = self._grid.ell**2 / 2 * phi
        modes = [kappa] if self._setup.fields == "T" else [kappa, unlensed[-1]]
        maps = to_maps(self._grid, np.array(modes))
        values = self.density.ranges.values(position.scalars)
        watched = values if values.size else [maps[0].std()]
        chain.record.add(np.array([walker.gradients, walker.rejected, *watched]), maps)
