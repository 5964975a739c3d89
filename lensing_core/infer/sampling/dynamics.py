"""The moves of a chain: Langevin dynamics, and Hamiltonian Monte Carlo as the exact reference.

Both keep velocities rather than momenta, so the mass matrix itself is never needed. The change of
the kinetic energy follows from the work of each kick.
"""

import math
from dataclasses import dataclass

import numpy as np

from lensing_core.infer.sampling.density import Density, Point, Vector
from lensing_core.infer.sampling.mass import InverseMass
from lensing_core.infer.sampling.tuning import SAMPLING
from lensing_core.sky.grid import Array


@dataclass
class Walker:
    """Where a chain is, how it is tuned, and what it has done.

    Attributes
    ----------
    step, speeds, flow_steps
        The time step, the σ of each parameter's velocity, and the number of RK4 steps.
    gradients, rejected
        How many it has evaluated, and how many moves hit a caustic or a non-finite energy.
    """

    point: Point
    velocity: Vector
    step: float
    speeds: Array
    flow_steps: int
    gradients: int = 0
    rejected: int = 0


@dataclass(frozen=True, eq=False)
class _State:
    """On a trajectory. `push` is M⁻¹ ∇U at the `point`, and `kinetic` counts from the start."""

    point: Point
    push: Vector
    velocity: Vector
    kinetic: float = 0.0

    @property
    def energy(self) -> float:
        return self.point.energy + self.kinetic


class Dynamics:
    def __init__(self, density: Density, mass: InverseMass) -> None:
        self._density, self._mass, self._grid = density, mass, density.grid
        dimension = (len(density.setup.fields) + 1) * density.grid.size
        self._divergence = SAMPLING.divergence * math.sqrt(dimension)

    def _evaluate(self, walker: Walker, position: Vector) -> Point | None:
        walker.gradients += 1
        with np.errstate(all="ignore"):  # whatever overflows is rejected
            return self._density.at(position, walker.flow_steps)

    def _push(self, walker: Walker, point: Point) -> Vector:
        """Return M⁻¹ ∇U."""
        return self._mass.apply(point.gradient, walker.speeds)

    def _kicked(self, state: _State, time: float, point: Point, push: Vector) -> _State:
        """Return the state after the force at `point` has acted. `push` is M⁻¹ times that."""
        after = state.velocity.plus(-time, push)
        power = point.gradient.dot(self._grid, state.velocity.plus(1, after))
        return _State(point, push, after, state.kinetic - time * power / 2)

    def _step(self, walker: Walker, state: _State) -> _State | None:
        """Take one step of three gradients. Return None if any of them cannot be had.

        The middle kick uses the force a little way downhill, which makes the step accurate to
        fourth order (Chin 1997; Yin & Mawhinney 2011). A second-order step of the same cost biases
        A_phi by over 1%, and that does not shrink on a larger map as its σ does.
        """
        time, start = walker.step, state.point.position
        state = self._kicked(state, time / 6, state.point, state.push)
        middle = start.plus(time / 2, state.velocity)
        if not (point := self._evaluate(walker, middle)):
            return None
        downhill = middle.plus(-(time**2) / 24, self._push(walker, point))
        if not (point := self._evaluate(walker, downhill)):
            return None
        state = self._kicked(state, 2 * time / 3, point, self._push(walker, point))
        if not (point := self._evaluate(walker, middle.plus(time / 2, state.velocity))):
            return None
        return self._kicked(state, time / 6, point, self._push(walker, point))

    def langevin(self, walker: Walker, rng: np.random.Generator) -> bool:
        """Take a few steps, each after some friction and noise. Return whether all were kept."""
        kept, rejected = math.exp(-SAMPLING.friction * walker.step), walker.rejected
        push = self._push(walker, walker.point)
        for _ in range(SAMPLING.steps_per_draw):
            noise = self._mass.draw(rng, walker.speeds)
            velocity = walker.velocity.times(kept).plus(math.sqrt(1 - kept**2), noise)
            end = self._step(walker, _State(walker.point, push, velocity))
            if end and abs(end.energy - walker.point.energy) < self._divergence:
                walker.point, walker.velocity, push = end.point, end.velocity, end.push
            else:
                walker.rejected += 1
                walker.velocity = self._mass.draw(rng, walker.speeds)
        return walker.rejected == rejected

    def hamiltonian(self, walker: Walker, rng: np.random.Generator) -> float:
        """Follow one trajectory, accept it or not, and return the chance that it was accepted."""
        velocity = self._mass.draw(rng, walker.speeds)
        state = _State(walker.point, self._push(walker, walker.point), velocity)
        for _ in range(math.ceil(rng.uniform(0.5, 1.5) * SAMPLING.trajectory / walker.step)):
            if not (following := self._step(walker, state)):
                walker.rejected += 1
                return 0.0
            state = following
        chance = math.exp(min(0.0, walker.point.energy - state.energy))
        if rng.uniform() < chance:
            walker.point = state.point
        return chance

    def curvature_change(self, walker: Walker, direction: Vector) -> Vector | None:
        """Return the Hessian applied to a small `direction`."""
        moved = self._evaluate(walker, walker.point.position.plus(1, direction))
        return moved.gradient.plus(-1, walker.point.gradient) if moved else None

    def stiffest_frequency(self, walker: Walker, rng: np.random.Generator) -> float:
        """Return the root of the largest eigenvalue of M⁻¹ × the Hessian, by Lanczos's method."""
        grid, fixed = self._grid, 0 * walker.speeds  # the parameters are tuned to be slower
        length = SAMPLING.lanczos_nudge * math.sqrt(grid.size)
        force = self.curvature_change(walker, self._mass.draw(rng, fixed).times(0.1))
        earlier: Vector | None = None
        diagonal: list[float] = []
        beside: list[float] = []
        while force and len(diagonal) < SAMPLING.lanczos_steps:
            direction = self._mass.apply(force, fixed)
            beside.append(math.sqrt(max(force.dot(grid, direction), 1e-30)))
            force, direction = force.times(1 / beside[-1]), direction.times(1 / beside[-1])
            # The stiffest modes are often local, so the later directions are nudged by less.
            nudge = length / (1 + len(diagonal)) ** 2
            if not (change := self.curvature_change(walker, direction.times(nudge))):
                break
            diagonal.append(change.dot(grid, direction) / nudge)
            following = change.times(1 / nudge).plus(-diagonal[-1], force)
            earlier, force = force, following.plus(-beside[-1], earlier) if earlier else following
        matrix = np.diag(diagonal) + np.diag(beside[1 : len(diagonal)], -1) if diagonal else [[1.0]]
        return math.sqrt(max(np.linalg.eigvalsh(matrix)[-1], 1.0))
