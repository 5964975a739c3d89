"""All that L-BFGS knows after an iteration, from which it can go on as if never stopped."""

from collections import deque
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from lensing_core.lensing.remap import lensing
from lensing_core.model.flat.whitened import FieldGradients
from lensing_core.sky.fourier import dot, to_modes
from lensing_core.sky.grid import Array
from lensing_core.solve.field.recycling import Corrections
from lensing_core.solve.profile import Point, Profile
from lensing_core.solve.result import Iteration
from lensing_core.solve.search import Snapshot
from lensing_core.solve.tuning import CURVATURE


class Stage(IntEnum):
    """How χ² is evaluated. Checkpoints store these numbers."""

    ROUGH = 0  # few RK4 steps, or interpolation, in float32
    SINGLE = 1  # all the steps, in float32
    DOUBLE = 2  # all the steps, in float64

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self == Stage.DOUBLE else np.float32)


class LearnedCurvature:
    """The inverse Hessian: the profile's model of it, corrected by the latest steps."""

    def __init__(self, profile: Profile) -> None:
        self._grid, self._model = profile.grid, profile.curvature
        self.boost = CURVATURE.mean_field_boost
        self.moves: deque[Array] = deque(maxlen=CURVATURE.pairs)
        self.changes: deque[Array] = deque(maxlen=CURVATURE.pairs)
        self.scales: deque[float] = deque(maxlen=CURVATURE.scales_averaged)

    def _modelled(self, gradient: Array) -> Array:
        return self._model.inverse(gradient, self.boost)

    def learn(self, move: Array, change: Array) -> None:
        """Take note of a step and the `change` of the gradient over it, if χ² curved upwards."""
        if (curvature := dot(self._grid, move, change)) > 0:
            self.moves.append(move)
            self.changes.append(change)
            self.scales.append(curvature / dot(self._grid, change, self._modelled(change)))

    def forget(self) -> None:
        self.moves.clear()
        self.changes.clear()

    def start_afresh(self) -> None:
        """Keep nothing that was learned, and take no bold steps along the mean field."""
        self.forget()
        self.scales.clear()
        self.boost = 0.0

    def direction(self, gradient: Array) -> Array:
        """Return the quasi-Newton step, by the two-loop recursion."""
        grid = self._grid
        pairs = [(s, y, dot(grid, s, y)) for s, y in zip(self.moves, self.changes, strict=True)]
        q, weights = gradient.astype(np.complex64), []
        for move, change, curvature in reversed(pairs):
            weights.append(dot(grid, move, q) / curvature)
            q -= weights[-1] * change
        scale = np.exp(np.mean(np.log(self.scales))) if pairs else self._model.first_scale
        q = (scale * self._modelled(q)).astype(np.complex64)
        for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            q += (weight - dot(grid, change, q) / curvature) * move
        return -q


@dataclass
class Progress:
    """The record of a maximization, by which it judges how far it has to go.

    Attributes
    ----------
    history, gains
        One row, and the fall of χ², for each iteration.
    cg_steps
        Since the last row.
    refinement
        Of the rough flow that CG has needed so far.
    doubted_at
        The iteration at which convergence last failed its confirmation.
    has_lowered_steps
        Whether a confirmation has already gone back to fewer RK4 steps.
    scores, scatter
        The watched scores after each of the latest iterations, and how much skies scatter them.
    """

    history: list[Iteration] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    cg_steps: int = 0
    refinement: int = 0
    doubted_at: int = 0
    has_lowered_steps: bool = False
    scores: list[Array] = field(default_factory=list)
    scatter: Array | None = None


class LbfgsState:
    """`point` is set as soon as there is one: from the snapshot, or by the first evaluation."""

    point: Point

    def __init__(self, profile: Profile, start: Snapshot) -> None:
        self._profile = profile
        self.stage = Stage(start.stage)
        self.progress = Progress(list(start.history))
        self.curvature = LearnedCurvature(profile)
        for move, change in zip(start.moves, start.changes, strict=True):
            self.curvature.learn(move, change)
        by_deflection = profile.phi_prior.root * profile.grid.ell
        self.corrections = Corrections(profile.grid, by_deflection)
        self.is_resumed = "gradient" in start.details
        if self.is_resumed:
            self._restore(start)

    def expected_gain(self, direction: Array) -> float:
        """Return the fall of χ² that the quadratic model expects of this step."""
        return -dot(self._profile.grid, direction, self.point.gradient)

    def snapshot(self) -> Snapshot:
        point, progress, curvature = self.point, self.progress, self.curvature
        details = {
            "chi2": point.chi2,
            "gradient": point.gradient,
            "weighted_field": point.field.by_unlensed,
            "weighted_foregrounds": point.field.by_foregrounds,
            "pull": point.field.by_lensed,
            "flow_steps": point.flow.steps,
            "cg_gain": point.cg_gain,
            "solved": point.solved,
            "gains": tuple(progress.gains),
            "refinement": progress.refinement,
            "doubted_at": progress.doubted_at,
            "has_lowered_steps": progress.has_lowered_steps,
            "scales": tuple(curvature.scales),
            "boost": curvature.boost,
            "recycled_moves": tuple(move for move, _ in self.corrections.pairs),
            "recycled_corrections": tuple(correction for _, correction in self.corrections.pairs),
        }
        if progress.scatter is not None:
            details |= {"scores": tuple(progress.scores), "scatter": progress.scatter}
        if (holes := self._profile.wiener.preconditioner.holes) and holes.shift is not None:
            details["mask_shift"] = holes.shift
        return Snapshot(
            x=point.x,
            u=point.u,
            history=tuple(progress.history),
            moves=tuple(curvature.moves),
            changes=tuple(curvature.changes),
            stage=int(self.stage),
            details=details,
        )

    def _restore(self, start: Snapshot) -> None:
        details, profile = start.details, self._profile
        self.progress = Progress(
            history=list(start.history),
            gains=[float(gain) for gain in details["gains"]],
            refinement=int(details["refinement"]),
            doubted_at=int(details["doubted_at"]),
            has_lowered_steps=bool(details["has_lowered_steps"]),
            scores=list(details.get("scores", ())),
            scatter=details.get("scatter"),
        )
        self.curvature.scales.clear()
        self.curvature.scales.extend(float(scale) for scale in details["scales"])
        self.curvature.boost = float(details.get("boost", 0.0))
        recycled = zip(details["recycled_moves"], details["recycled_corrections"], strict=True)
        self.corrections.pairs.extend(recycled)
        if (holes := profile.wiener.preconditioner.holes) and "mask_shift" in details:
            holes.forget()
            holes.follow(details["mask_shift"])
        deflection = profile.phi_prior.deflection(start.x, self.stage.dtype)
        flow = lensing(deflection, float(details["flow_steps"]))
        # Older checkpoints have maps of the foregrounds behind those of the CMB.
        of_cmb, behind = np.split(details["weighted_field"], [len(details["pull"])])
        of_foregrounds = details.get("weighted_foregrounds", to_modes(profile.grid, behind))
        self.point = Point(
            x=start.x,
            u=start.u,
            flow=flow,
            chi2=float(details["chi2"]),
            gradient=details["gradient"],
            lensed=flow.of_modes(profile.wiener.prior.modes(start.u)[0]),
            field=FieldGradients(details["pull"], of_cmb, of_foregrounds),
            cg_steps=0,
            cg_gain=float(details["cg_gain"]),
            solved=bool(details["solved"]),
            refinement=self.progress.refinement,
        )
