"""The line search of Algorithm 1, in one or two dimensions.

It goes by values of χ² itself. Least squares in the linearized field would be cheaper, but takes a
smooth shift of the sky to be stiff, when it only turns the phases of the modes and costs nothing.
Its steps are then far too short, the more so the wider the map.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.sky.grid import Array
from lensing_core.solve.tuning import COORDINATE


@dataclass(frozen=True, eq=False)
class Trial:
    """A `move` of x, by how much it `raises` χ², and the whitened field `u` there."""

    move: Array
    raises: float
    u: Array


Attempt = Callable[[Array], Trial | None]  # None if the move goes too far for the flow
Slope = Callable[[Array], float]  # of χ² along a move, at its start


def _best(trials: Sequence[Trial | None]) -> Trial | None:
    downhill = [trial for trial in trials if trial and trial.raises < 0]
    return min(downhill, key=lambda trial: trial.raises, default=None)


def _along(attempt: Attempt, slope: Slope, nudge: Array) -> Trial | None:
    """Fit a parabola to the slope and the latest trial, and try its minimum, until that settles."""
    move, trials = -np.sign(slope(nudge)) * nudge, []
    for _ in range(COORDINATE.trials):
        trials.append(trial := attempt(move))
        if trial is None:
            move = move / 2
            continue
        fall = -slope(move)
        factor = fall / max(2 * (trial.raises + fall), fall / COORDINATE.most_growth, 1e-30)
        if abs(factor - 1) < COORDINATE.settled_length:
            break
        move = factor * move
    return _best(trials)


def lowest(attempt: Attempt, slope: Slope, nudges: Sequence[Array]) -> Trial | None:
    """Return the best move in the line or the plane of these small `nudges`, if any is downhill."""
    found = [trial for nudge in nudges if (trial := _along(attempt, slope, nudge))]
    if len(found) < 2 or not (both := attempt(found[0].move + found[1].move)):
        return _best(found)
    slopes = np.array([slope(trial.move) for trial in found])
    curvature = np.diag([trial.raises for trial in found] - slopes)
    curvature[0, 1] = curvature[1, 0] = (both.raises - found[0].raises - found[1].raises) / 2
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return _best([*found, both])
    first, second = np.linalg.solve(2 * curvature, -slopes)
    return _best([*found, both, attempt(first * found[0].move + second * found[1].move)])
