"""Parameters: how one number changes the model, and the score ∂ ln P/∂θ that follows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.model import Model
from lensing_core.model.spectra.theory import covariance
from lensing_core.sky import blocks
from lensing_core.sky.fourier import dot, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.mixing import Mixer, mix

DIFFERENCE_SHARE = 1e-4  # of a parameter's `step`, for derivatives of the model in float64
LEAST_R_STEP = 0.02  # by which the true r is raised, to measure the score's response
STEP_SIGMAS = 0.4  # a much shorter step would measure what the fits leave undone
LARGEST_SIGMA = 100.0


@dataclass(frozen=True, eq=False)
class Slopes:
    """All that a score needs of a maximum.

    Attributes
    ----------
    weighted_field
        C_f⁻¹ f, as Stokes maps `[component, y, x]`. It is finite even where C_f is zero.
    pull
        R† N⁻¹ (d − R f̃), as Stokes maps of the CMB.
    lensed, phi
        f̃ and φ. A fit without them has no score for what changes the response or C_φ.
    foregrounds, weighted_foregrounds
        The modes of their Q and U, and those of C⁻¹ times them.
    raw_pulls
        From the modes of a sky to those of each channel's pull on it. One channel needs none.
    tracer_residual
        From the modes of φ to those of N⁻¹ (I − R κ), for the tracer's map I.
    core
        `[y, x]`: true for the pixels that count, if not all do.
    """

    weighted_field: Array
    pull: Array
    lensed: Array | None = None
    phi: Array | None = None
    foregrounds: Array | None = None
    raw_pulls: Callable[[Array], list[Array]] | None = None
    tracer_residual: Callable[[Array], Array] | None = None
    core: Array | None = None
    weighted_foregrounds: Array | None = None
    _modes: dict[bool, Array] = field(default_factory=dict, init=False, repr=False)
    _pulls: list[Array] = field(default_factory=list, init=False, repr=False)

    def weighted_modes(self, grid: Grid, of_foregrounds: bool = False) -> Array:
        """Return C⁻¹ f as modes of T, E and B, which the scores of all bands share."""
        if of_foregrounds not in self._modes:
            if of_foregrounds:
                stokes = np.asarray(self.weighted_foregrounds, complex)
            else:
                stokes = to_modes(grid, self.weighted_field.astype(float))
            self._modes[of_foregrounds] = _to_teb(grid, len(stokes))(stokes)
        return self._modes[of_foregrounds]

    def product(self, grid: Grid, first: Array, second: Array) -> float:
        """Return the sum over the core of the product of two maps, given their modes."""
        if self.core is None:
            return dot(grid, first, second)
        return float(np.sum((to_maps(grid, first) * to_maps(grid, second))[..., self.core]))

    def halves(self, modes: Array, matrix: Array) -> tuple[Array, Array]:
        """Return two sets of modes whose product is ½ `modes` · `matrix` `modes`.

        For a core, each gets about the root of the matrix. Their product in a pixel then depends
        on the data near that pixel alone. They stay E and B: in Q and U, the modes that a tile's
        edge makes ambiguous reach further into the core.
        """
        first, second = modes / 2, mix(matrix, modes)
        if self.core is None:
            return first, second
        root = np.sum(matrix**2, axis=1) ** 0.25
        return root * first, divide(1.0, root) * second

    def sky(self, grid: Grid) -> Array:
        """Return the modes of the lensed CMB and of the foregrounds."""
        assert self.lensed is not None
        cmb = to_modes(grid, self.lensed)
        return cmb if self.foregrounds is None else np.concatenate([cmb, self.foregrounds])

    def channel_pulls(self, model: Model) -> list[Array]:
        """Return the modes of each channel's pull on what it sees.

        They sum to `pull`, which is free of most of the solver's error. Each channel takes the
        share of that correction that it has of the precision.
        """
        if not self._pulls:
            total = to_modes(model.grid, self.pull.astype(float))
            if len(model.views) == 1:
                return [total]
            assert self.raw_pulls
            raw = self.raw_pulls(self.sky(model.grid))
            correction, precision = total - sum(raw), sum(view.precision for view in model.views)
            for own, view in zip(raw, model.views, strict=True):
                self._pulls.append(own + divide(view.precision, np.asarray(precision)) * correction)
        return self._pulls


@lru_cache(4)
def _to_teb(grid: Grid, components: int) -> Mixer:
    return Mixer(blocks.stokes_rotation(grid, components), float).transposed


class Parameter:
    """One number of the model. To add one, subclass this, name it, and write `apply`.

    Attributes
    ----------
    name
        As `parameters.fit` lists it.
    default
        The value at which `apply` changes nothing.
    step
        A change over which the model is nearly linear, and the fits differ clearly.
    lowest, highest
        The range of values at which a model may be fitted. An estimate can lie outside it.
    """

    name: str
    default: float = 1.0
    step: float = 0.05
    lowest: float = 0.0
    highest: float = math.inf

    def apply(self, model: Model, value: float) -> Model:
        """Return `model`, in which the parameter has its default, with it at `value`.

        It may change the spectra and the instrument's response, but not the noise or the mask.
        Only `Model.at` calls this.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method apply(model, value).")

    def value_in(self, model: Model) -> float:
        """Return its value in `model`."""
        return model.moves.get(self, self.default)

    def added_power(self, model: Model) -> tuple[float, Array | Foregrounds] | None:
        """Return a step and the spectra that it adds to `model`'s unlensed sky, or else None.

        A parameter that adds a sky of its own, as r does, is best raised that way in simulations.
        """
        return None

    def score(self, model: Model, slopes: Slopes) -> float:
        """Return −½ ∂χ²/∂θ at the fixed f and φ of a maximum of `model`, from its `slopes`.

        That is ∂ ln P/∂θ but for the determinants, which are the same for all data. It follows
        from `apply`, so a subclass need not write it.
        """
        return sum(
            slopes.product(model.grid, *pair) for pair in _score_factors(self, model, slopes)
        )


def _score_factors(
    parameter: Parameter, model: Model, slopes: Slopes
) -> Iterator[tuple[Array, Array]]:
    """Yield pairs of modes whose products sum to the score."""
    change, grid, count = _derivative(parameter, model), model.grid, len(model.fields)
    for of_foregrounds, slope in enumerate((change.field_covariance, change.foreground_covariance)):
        if slope is not None:  # ½ (C⁻¹f) · ∂C/∂θ (C⁻¹f)
            yield slopes.halves(slopes.weighted_modes(grid, bool(of_foregrounds)), slope)
    if change.phi_variance is not None:  # the same for φ
        assert slopes.phi is not None
        weighted = divide(1.0, model.phi_variance) * to_modes(grid, slopes.phi)
        yield slopes.halves(weighted[None], change.phi_variance[None, None])
    if change.tracer is not None:
        yield from _tracer_factors(model, slopes, *change.tracer)
    if change.mixings is not None:  # the pull on the change of the signal
        pulls = np.tensordot(change.mixings, slopes.channel_pulls(model), ((0, 1), (0, 1)))
        yield pulls[count:], slopes.sky(grid)[count:]
    for k, relative in change.relative_responses.items():
        view, pull = model.views[k], slopes.channel_pulls(model)[k]
        seen = view.sum_of(slopes.sky(grid)).astype(complex)
        yield pull, mix(view.crop.table_up(relative), seen)


def _tracer_factors(
    model: Model, slopes: Slopes, by_transfer: Array, by_variance: Array
) -> Iterator[tuple[Array, Array]]:
    """With w = N⁻¹ (I − M b κ), the score is M w · (∂b/∂θ) κ + ½ w · (∂N/∂θ) w.

    The second term leaves out masked pixels, whose fill-in would only add scatter.
    """
    assert model.traced and slopes.tracer_residual and slopes.phi is not None
    grid, window = model.grid, model.traced.window
    phi = to_modes(grid, slopes.phi.astype(float))
    weighted, root = slopes.tracer_residual(phi), np.sqrt(np.abs(by_variance))

    def masked(modes: Array) -> Array:
        return to_modes(grid, window * to_maps(grid, modes))

    yield masked(weighted), by_transfer * grid.ell**2 / 2 * phi
    yield masked(root * weighted) / 2, np.sign(by_variance) * root * weighted


def score_scatter(parameter: Parameter, model: Model, slopes: Slopes) -> float:
    """Return about how much a score scatters between skies, from its terms in this one.

    That is exact for independent Gaussian modes. A mask ties them together, and makes it too low.
    """
    pairs = _score_factors(parameter, model, slopes)
    return float(np.sqrt(sum(2 * np.sum((a * b.conj()).real ** 2) for a, b in pairs)))


@dataclass(frozen=True, eq=False)
class _Derivative:
    """By θ: of the covariances, of each view's `mixing`, and B⁻¹ ∂B/∂θ by the number of a view.

    `tracer` is that of the tracer's b and N. What is zero is None, or left out.
    """

    field_covariance: Array | None
    phi_variance: Array | None
    foreground_covariance: Array | None
    mixings: Array | None
    relative_responses: dict[int, Array]
    tracer: tuple[Array, Array] | None


# Those of a model go when it does.
_DERIVATIVES: "WeakKeyDictionary[Model, dict[Parameter, _Derivative]]" = WeakKeyDictionary()


def _derivative(parameter: Parameter, model: Model) -> _Derivative:
    known = _DERIVATIVES.setdefault(model, {})
    if parameter not in known:
        known[parameter] = _differences(parameter, model)
    return known[parameter]


def _differences(parameter: Parameter, model: Model) -> _Derivative:
    value, small = parameter.value_in(model), DIFFERENCE_SHARE * parameter.step
    ends = max(value - small, parameter.lowest), value + small
    low, high = (model.at({parameter: end}) for end in ends)

    def slope(below: Array, above: Array) -> Array | None:
        return (above - below) / (ends[1] - ends[0]) if np.any(above != below) else None

    responses = {
        k: slope(
            *(end.views[k].model.response.relative_to(view.model.response) for end in (low, high))
        )
        for k, view in enumerate(model.views)
        if low.views[k].model.instrument is not high.views[k].model.instrument
    }
    tracer = None
    if low.traced and high.traced and (low.tracer, low.theory) != (high.tracer, high.theory):
        tables = (
            np.array([own.response.transfer, divide(1.0, own.noise.mode_weight)])
            for own in (low.traced, high.traced)
        )
        if (both := slope(*tables)) is not None:
            tracer = both[0], both[1]
    return _Derivative(
        tracer=tracer,
        field_covariance=slope(low.field_covariance, high.field_covariance),
        phi_variance=slope(low.phi_variance, high.phi_variance),
        foreground_covariance=slope(low.foreground_covariance, high.foreground_covariance),
        mixings=slope(*(np.array([view.mixing for view in end.views]) for end in (low, high))),
        relative_responses={k: own for k, own in responses.items() if own is not None},
    )


class TensorToScalarRatio(Parameter):
    """r, in C_f = unlensed + r × tensor."""

    name = "r"
    default = 0.0

    def apply(self, model: Model, value: float) -> Model:
        return model.with_same_noise(r=value)

    def value_in(self, model: Model) -> float:
        return model.r

    def added_power(self, model: Model) -> tuple[float, Array]:
        step = max(model.r, LEAST_R_STEP, probing_step(model, share_of(model, model.theory.tensor)))
        return step, step * model.theory.tensor

    def score(self, model: Model, slopes: Slopes) -> float:
        modes = slopes.weighted_modes(model.grid)
        return slopes.product(model.grid, *slopes.halves(modes, model.tensor_covariance))


def share_of(model: Model, spectra: Array) -> Array:
    """Return the variance that CMB `spectra` give each mode, over all that it has, with lensing."""
    precision = model.data_precision
    total = 1 + precision * blocks.diagonal_of(model.lensed_covariance)
    return precision * blocks.diagonal_of(covariance(model.grid, model.fields, spectra)) / total


def probing_step(model: Model, share: Array) -> float:
    """Return the least step for an amplitude, one unit of which is this `share` of each mode.

    The score is all but linear in an amplitude, so weak data can take a long step.
    """
    information = np.sum(model.grid.multiplicity * share**2) * model.window.mean() / 2
    return STEP_SIGMAS * float(max(information, LARGEST_SIGMA**-2) ** -0.5)


R = TensorToScalarRatio()
