"""The numbers that tune the solvers. They set the cost; the caller's tolerance sets the answer."""

from dataclasses import dataclass

ROUNDING = {"float32": 5e-7, "float64": 1e-12}  # of χ², relative, as measured


@dataclass(frozen=True)
class Filtering:
    """The Wiener filter's conjugate gradients."""

    most_steps: int = 5000  # a masked 512² TQU solve needs a few hundred
    waiting_share: int = 4  # wait for a gain 1 / this of the steps so far: slow is not done
    patience_for_temperature: int = 1  # more steps to wait: T makes the gains uneven
    patience_for_holes: int = 2  # and so does a mask
    confirmed_share: float = 0.5  # of CG's gain, that the full flow must confirm
    remap_steps: int = 3  # under a mask, from this many rough RK4 steps on, CG interpolates
    most_restarts: int = 10  # of a solve to the end; rounding makes CG's own residual drift
    restart_patience: int = 2
    settled_gain: float = 1000.0  # in tolerances. A restart that gains less has no drift left.
    lensing_noise_uk_arcmin: float = 5.0  # lensing B modes look like white noise of this level
    recycled_corrections: int = 3  # older ones are of directions that the fit has left
    recycling_ridge: float = 0.05  # nearly parallel steps must not be played off against each other


@dataclass(frozen=True)
class Preconditioning:
    """The preconditioner of the Wiener filter."""

    dilation: float = 0.05  # the rms change of ℓ by lensing, which blurs the cuts in ℓ
    dilation_decay: float = 1.4  # per rms: an exponential of unit variance, as lensing has tails
    beyond_share: float = 0.5  # of the prior variance of T that lensing takes past the cut
    beyond_reach: float = 1.2  # of the highest ℓ that is kept: four times the dilation
    edge_pixels: float = 3.0  # the blur with which a mask's edges are found, to keep that T away
    edge_power: int = 8  # of the blurred mask: the window is a half about 4 pixels from an edge
    rebuild_pixels: float = 0.25  # how far the mask may move before the blobs follow it
    filtered_share: float = 0.3  # of its ring's precision: a column of ℓx with less is filtered out
    filter_edge_columns: float = 2.5  # a mask blurs the edge of that filter over about so many
    unfiltered_ell: float = (
        1e4  # lensing returns (ℓ / this)² of a filtered mode; tuned for CG steps
    )
    informative: float = 3.0  # signal-to-noise power below which a mask makes little difference


@dataclass(frozen=True)
class Blobs:
    """The Gaussian blobs that stand for a field in masked pixels. Tuned for CG steps at 256²."""

    width_per_spacing: float = 1.9  # the lattice's Nyquist frequency then has 2e-8 of a blob
    most_excess: float = 2.0  # over the prior, in the corners of the ℓ plane where aliases pile up
    narrowest_pixels: float = 0.6  # a narrower blob is just one pixel
    widths_per_wavelength: float = 1.5  # k × width of the finest blob, at the last informative k
    widest_share: float = 0.125  # of the map's side
    fitting_rounds: int = 10  # of the blobs' powers to the prior; they then change by under 1%


@dataclass(frozen=True)
class Curvature:
    """L-BFGS's picture of the Hessian."""

    pairs: int = 20  # of a step and its change of gradient; each pair costs two maps of memory
    first_scale: float = 0.25  # of the modelled inverse Hessian, which is too bold at φ = 0
    masked_scale: float = 0.6  # the same under a mask, where the next three settings apply
    stiffening: float = 2.5  # of N_φ⁻¹: where the data lead, steps must suit the stiffest places
    blob_stiffening: float = 10.0  # the same for the blobs, which else spill into the data
    freed_modes: float = 3.0  # the data hold φ loosely below so many times the map's lowest L
    mean_field_boost: float = 3.0  # χ² is that much flatter along the mean field
    scales_averaged: int = 6  # the last pair's alone swings by 5× and makes steps overshoot


@dataclass(frozen=True)
class LineSearch:
    """The steps of L-BFGS."""

    backtracks: int = 6
    least_shrink: float = 0.1  # of a step that failed; a parabola may ask for less than is wise
    most_halvings: int = 60  # towards an admissible step; by then nothing of it is left
    stretch_share: float = 0.5  # a step goes at most this far towards a caustic
    reach_growth: float = 1.2  # and multiplies the largest deflection by at most this,
    reach_arcmin: float = 3.0  # plus this, so that the RK4 steps stay stable
    rounding_share: float = 0.1  # give up once the expected gain is this part of χ²'s rounding


@dataclass(frozen=True)
class Stages:
    """How exactly L-BFGS evaluates χ² on its way."""

    first_gain_per_dof: float = 1e-3  # expected of the first step, which sets the first solve
    cg_share: float = 0.25  # CG stops at this part of the outer step's expected gain,
    least_gain_share: float = 0.1  # or of this part of the tolerance
    rough_gain_per_dof: float = 1e-5  # below it, the rough flow's error would lead,
    rough_gain_share: float = 0.2  # as it would below this part of the tolerance
    remap_steps: int = 10  # from this many rough RK4 steps on, interpolation is cheaper
    strong_steps: int = 14  # RK4 steps that mark a strong mean field, and a costly last stage
    stalled_gain_share: float = 0.01  # after a stall, the next stage filters this much more tightly


@dataclass(frozen=True)
class Stopping:
    """When L-BFGS has converged. `benchmarks/fits/convergence.py` checks the outcome."""

    model_safety: float = 3.0  # the quadratic model underrates the remaining gain by up to this
    iterations_per_window: int = 8  # count the gains of one more step for each so many iterations
    long_window: int = 6  # from here on, summed slopes are noisier than χ² itself
    negligible_share: float = 1e-3  # of the tolerance: such a start needs no step to prove it
    confirming_patience: int = 3
    watching_gain_per_dof: float = 1e-2  # until steps gain less, scores may stand still by chance
    settled_scores: float = 0.25  # of their scatter: about as much is then left of them, at most
    settled_gap_per_dof: float = 5e-3  # only the tiniest maps settle further from the optimum
    few_dof: int = 1000  # a map with fewer is fitted more tightly, which costs next to nothing
    settled_steps: int = 2  # one short step proves nothing


@dataclass(frozen=True)
class Settling:
    """The profile at one φ, from scratch."""

    rough_tolerance: float = 1.0  # in χ², of the solve with few RK4 steps that leads
    patience: int = 2


@dataclass(frozen=True)
class Coordinate:
    """The paper's Algorithm 1."""

    cg_tolerance_per_dof: float = 3e-5  # tighter ones end no closer to the maximum
    final_tolerances: tuple[float, float] = (0.1, 0.05)  # in χ²: the last filter, and its check
    gap_sigmas: float = 0.02  # of χ²'s scatter: how closely the distance to the maximum is measured
    first_move_pixels: float = 0.05  # the largest deflection of the line search's first trial
    trials: int = 6  # along one direction, at most
    most_growth: float = 10.0  # from one trial to the next
    settled_length: float = 0.1  # a parabola that asks for less change than this ends the search
    cooling_floor: float = 1e-4  # of the lensed power; a geometric mean with zero BB is zero
    ramp_start: float = 0.5  # of the iterations, after which temperature alone is cooled
    cooling_bands: int = 8  # wide enough for one simulation to measure


FILTERING = Filtering()
PRECONDITIONING = Preconditioning()
BLOBS = Blobs()
CURVATURE = Curvature()
LINE_SEARCH = LineSearch()
STAGES = Stages()
STOPPING = Stopping()
SETTLING = Settling()
COORDINATE = Coordinate()
