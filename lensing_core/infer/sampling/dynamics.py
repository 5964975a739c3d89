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


class Dynamics:
    def __init__(self, density: Density, mass: InverseMass) -> None:
        self._density, self._mass, self._grid = density, mass, density.grid
        dimension = (len(density.model.fields) + 1) * density.grid.size
        self._divergence = SAMPLING.divergence * math.sqrt(dimension)

    def _evaluate(self, walker: Walker, position: Vector) -> Point | None:
        walker.gradients += 1
        with np.errstate(all="ignore"):  # whatever overflows is rejected
            return self._density.at(position, walker.flow_steps)

    def _kick(
        self, velocity: Vector, time: float, point: Point, push: Vector
    ) -> tuple[Vector, float]:
        """Return the new velocity and the gain of kinetic energy. `push` is M⁻¹ ∇U at `point`."""
        after = velocity.plus(-time, push)
        power = point.gradient.dot(self._grid, velocity) + point.gradient.dot(self._grid, after)
        return after, -time * power / 2

    def langevin(self, walker: Walker, rng: np.random.Generator) -> float:
        """Take a few steps, and return the share of them that were not rejected.

        The splitting is BAOAB (Leimkuhler & Matthews 2013). It samples a Gaussian exactly at any
        stable step, so only the posterior's departure from one leaves a bias.
        """
        half, rejected = walker.step / 2, walker.rejected
        kept = math.exp(-SAMPLING.friction * walker.step)
        push = self._mass.apply(walker.point.gradient, walker.speeds)
        for _ in range(SAMPLING.steps_per_draw):
            old, noise = walker.point, self._mass.draw(rng, walker.speeds)
            before, first_gain = self._kick(walker.velocity, half, old, push)
            after = before.times(kept).plus(math.sqrt(1 - kept**2), noise)
            if new := self._evaluate(walker, old.position.plus(half, before.plus(1, after))):
                new_push = self._mass.apply(new.gradient, walker.speeds)
                after, second_gain = self._kick(after, half, new, new_push)
                if abs(new.energy - old.energy + first_gain + second_gain) < self._divergence:
                    walker.point, walker.velocity, push = new, after, new_push
                    continue
            walker.rejected += 1
            walker.velocity = self._mass.draw(rng, walker.speeds)
        return 1 - (walker.rejected - rejected) / SAMPLING.steps_per_draw

    def hamiltonian(self, walker: Walker, rng: np.random.Generator) -> float:
        """Follow one trajectory, accept it or not, and return the chance that it was accepted."""
        point, velocity = walker.point, self._mass.draw(rng, walker.speeds)
        count = math.ceil(rng.uniform(0.5, 1.5) * SAMPLING.trajectory / walker.step)
        error = -point.energy
        for number in range(count + 1):
            time = walker.step / 2 if number in (0, count) else walker.step
            push = self._mass.apply(point.gradient, walker.speeds)
            velocity, gain = self._kick(velocity, time, point, push)
            error += gain
            if number < count:
                new = self._evaluate(walker, point.position.plus(walker.step, velocity))
                if new is None:
                    walker.rejected += 1
                    return 0.0
                point = new
        chance = math.exp(min(0.0, -(error + point.energy)))
        if rng.uniform() < chance:
            walker.point = point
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
