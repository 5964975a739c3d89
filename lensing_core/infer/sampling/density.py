"""−ln P and its gradient, in coordinates that the data correlate little.

The field is sampled as f° = L K^½ u, where u = C^−½ f and K = C + floor (Millea, Anderes & Wandelt
2020). Where the data are precise that is the lensed sky, and elsewhere the unlensed one, so a move
in φ upsets neither the likelihood nor the prior. φ is sampled as x = φ / s, with s its rough
posterior width at the present parameters. Both changes of variable bring a determinant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.infer.sampling.ranges import Ranges
from lensing_core.infer.sampling.tuning import SAMPLING
from lensing_core.infer.sampling.volume import log_volume
from lensing_core.lensing.deflection import STABILITY_LIMIT, Deflection
from lensing_core.lensing.flow import Flow
from lensing_core.model.catalogue import A_PHI
from lensing_core.model.likelihood import Likelihood, planes_to_ignore
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter, R
from lensing_core.sky import blocks
from lensing_core.sky.fourier import complex_type, dot, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.mixing import mix
from lensing_core.solve.information import fisher_information, information_under

NUDGE = 1e-6  # in y, for derivatives of the model's tables in float64


@dataclass(frozen=True, eq=False)
class Vector:
    """A position, velocity or gradient: the `modes` of f°'s components and then of x, and y."""

    modes: Array
    scalars: Array

    def plus(self, factor: float, other: "Vector") -> "Vector":
        modes = self.modes + float(factor) * other.modes
        return Vector(modes, self.scalars + factor * other.scalars)

    def times(self, factor: float) -> "Vector":
        return Vector(float(factor) * self.modes, factor * self.scalars)

    def dot(self, grid: Grid, other: "Vector") -> float:
        return dot(grid, self.modes, other.modes) + float(self.scalars @ other.scalars)


@dataclass(frozen=True, eq=False)
class Point:
    """A `position`, with −ln P there and its gradient."""

    position: Vector
    energy: float
    gradient: Vector


def mixing_floor(model: Model) -> Array:
    """Return K − C. Lensing changes a map's mean by much, so that mode gets a loose prior."""
    noise = 1 / model.noise.mode_weight.max(axis=(1, 2), keepdims=True)
    level = (SAMPLING.mixing_noise_uk_arcmin / model.grid.pixel_arcmin) ** 2 + 2 * noise
    floor = level * np.ones(model.grid.ell.shape)
    floor[:, 0, 0] += model.field_covariance.max()
    return blocks.diagonal(floor)


class _FieldTables:
    """What the density needs of one C. With m = K^½ u, the field is f = `unmix` m."""

    def __init__(self, grid: Grid, covariance: Array, floor: Array) -> None:
        self.covariance, self._grid, total = covariance, grid, covariance + floor
        self.precision = blocks.inverse(total)
        self.unmix = blocks.product(blocks.root(covariance), blocks.root(self.precision))
        self.log_determinant = blocks.log_determinant(grid, total, np.ones(total.shape[1:], bool))

    def energy(self, mixed: Array) -> float:
        return (dot(self._grid, mixed, mix(self.precision, mixed)) + self.log_determinant) / 2


class _PhiTables:
    """What the density needs of one C_φ. `precision` is that of x's prior."""

    def __init__(self, grid: Grid, variance: Array, information: Array) -> None:
        self.variance, self._grid = variance, grid
        self.precision = 1 / (1 + variance * information)
        self.scale = np.sqrt(variance * self.precision)
        self.log_determinant = -float(np.sum(grid.multiplicity * np.log(self.precision)))

    def energy(self, x: Array) -> float:
        return (dot(self._grid, x, self.precision * x) + self.log_determinant) / 2


@dataclass(frozen=True, eq=False)
class _Tables:
    """`model` has the right instrument, but perhaps not the right spectra."""

    model: Model
    field: _FieldTables
    phi: _PhiTables


@dataclass(frozen=True, eq=False)
class _Pulls:
    """What the parameters' gradient needs: m, x and f̃, and −∂U/∂f, −∂U/∂φ and −∂U/∂f̃."""

    mixed: Array
    x: Array
    lensed: Array
    on_field: Array
    on_phi: Array
    on_lensed: Array


class Density:
    """The posterior of `data`, with flat priors over the `ranges` of these `parameters`.

    `stiffest` is the model at the values for which the coordinates are scaled.
    """

    def __init__(
        self,
        model: Model,
        data: Array,
        parameters: Sequence[Parameter],
        ranges: Ranges,
        stiffest: Model,
        *,
        dtype: np.dtype,
        threads: int,
    ) -> None:
        self.model, self.grid, self.data, self.ranges = model, model.grid, data, ranges
        self.parameters, self.dtype, self.threads = parameters, dtype, threads
        self._floor, sky = mixing_floor(model), stiffest.field_covariance
        self._root = blocks.root(sky + self._floor)
        self._to_stokes = blocks.stokes_rotation(self.grid, len(model.fields)).astype(dtype)
        self._to_teb = blocks.transpose(self._to_stokes)
        self._colour = blocks.product(self._to_stokes, self._root).astype(dtype)
        self._colour_transposed = blocks.transpose(self._colour)
        # At fixed f°, its prior constrains φ as noisy data would, even under the mask.
        weight = blocks.inverse(model.field_covariance + self._floor)
        self.prior_information = information_under(self.grid, weight, model.field_covariance)
        self.data_information = fisher_information(model, model.field_covariance)
        self.information = self.prior_information + self.data_information
        self._planes = planes_to_ignore(model)
        self._likelihood = Likelihood(model, data, dtype, threads, self._planes)
        self._tensor = model.tensor_covariance
        self._scalar = model.at({R: 0.0}).field_covariance

    def moves(self, y: Array) -> dict[Parameter, float]:
        return dict(zip(self.parameters, self.ranges.values(y).tolist(), strict=True))

    def _tables(self, y: Array, known: _Tables | None = None) -> _Tables:
        """Those of `known` are kept where they still hold."""
        model, moves = self.model, self.moves(y)
        if moves.keys() <= {R, A_PHI}:  # these are linear, and building a model is slow
            covariance = self._scalar + moves.get(R, model.r) * self._tensor
            amplitude = A_PHI.value_in(model)
            variance = moves.get(A_PHI, amplitude) / amplitude * model.phi_variance
        else:
            model = model.at(moves)
            covariance, variance = model.field_covariance, model.phi_variance
        if known and np.array_equal(covariance, known.field.covariance):
            field = known.field
        else:
            field = _FieldTables(self.grid, covariance, self._floor)
        if known and np.array_equal(variance, known.phi.variance):
            return _Tables(model, field, known.phi)
        return _Tables(model, field, _PhiTables(self.grid, variance, self.information))

    def _deflection(self, tables: _Tables, x: Array) -> Deflection:
        return Deflection(self.grid, tables.phi.scale.astype(self.dtype) * x, self.threads)

    def _maps(self, matrix: Array, modes: Array) -> Array:
        return to_maps(self.grid, mix(matrix, modes, self.threads), self.threads)

    def _modes(self, matrix: Array, maps: Array) -> Array:
        return mix(matrix, to_modes(self.grid, maps, self.threads), self.threads)

    def _likelihood_under(self, model: Model) -> Likelihood:
        if model.instrument is self.model.instrument:
            return self._likelihood
        return Likelihood(model, self.data, self.dtype, self.threads, self._planes)

    def at(self, position: Vector, steps: int) -> Point | None:
        """Return the point, or None near a caustic, beyond RK4's reach, or if it is not finite."""
        if not (np.isfinite(position.scalars).all() and np.isfinite(position.modes).all()):
            return None
        tables, x = self._tables(position.scalars), position.modes[-1]
        phi = tables.phi.scale.astype(self.dtype) * x
        deflection = Deflection(self.grid, phi, self.threads)
        is_clear = deflection.stretch > SAMPLING.least_stretch
        if not (is_clear and deflection.phase < STABILITY_LIMIT * steps):
            return None

        # Forwards. With n components, U = χ²(f̃) / 2 + m† K⁻¹ m / 2 + x's prior − n ln det L.
        flow, count = Flow(deflection, steps), len(self.model.fields)
        start = self._maps(self._colour, position.modes[:-1])  # f°
        maps, back_to_start = flow.linearize(start, True)  # m = L⁻¹ f°
        mixed = self._modes(self._to_teb, maps)
        unlensed = self._maps(self._to_stokes, mix(tables.field.unmix, mixed))  # f = C^½ K^−½ m
        lensed, back_to_field = flow.linearize(unlensed)  # f̃ = L f
        chi2, on_lensed = self._likelihood_under(tables.model).evaluate_maps(lensed)
        volume, volume_slope = log_volume(self.grid, phi, steps, self.threads)  # ln det L

        # Backwards. Each `on_a` is the pull −∂U/∂a, and each lensing also pulls on φ.
        on_field, on_phi = back_to_field(on_lensed)  # on f = L† on f̃
        on_field = self._modes(self._to_teb, on_field)
        on_mixed = mix(blocks.transpose(tables.field.unmix), on_field)  # on m = K^−½ C^½ on f
        on_mixed -= mix(tables.field.precision, mixed)  # − K⁻¹ m
        on_start, more_on_phi = back_to_start(self._maps(self._to_stokes, on_mixed))  # L^−† on m
        on_phi += more_on_phi + count * volume_slope
        gradient = np.empty_like(position.modes)
        gradient[:-1] = -self._modes(self._colour_transposed, on_start)
        gradient[-1] = tables.phi.precision * x - tables.phi.scale * on_phi  # since φ = s x

        pulls = _Pulls(
            mixed.astype(complex), x.astype(complex), lensed, on_field, on_phi, on_lensed
        )
        priors, slopes = self._priors(position.scalars, tables, pulls)
        energy = chi2 / 2 + priors - count * volume
        if not np.isfinite(energy + slopes.sum()):
            return None
        return Point(position, energy, Vector(gradient, slopes))

    def _priors(self, y: Array, tables: _Tables, pulls: _Pulls) -> tuple[float, Array]:
        """Return the priors' energy, and the gradient in y of the whole energy."""
        grid, log_slope = self.grid, self.ranges.log_slope(y)
        of_field, of_phi = tables.field.energy(pulls.mixed), tables.phi.energy(pulls.x)
        changes = log_slope - self.ranges.log_slope(y + NUDGE)
        for k, nudge in enumerate(NUDGE * np.eye(len(y))):
            other = self._tables(y + nudge, tables)
            if other.field is not tables.field:
                moved = mix(other.field.unmix - tables.field.unmix, pulls.mixed)
                changes[k] += other.field.energy(pulls.mixed) - of_field
                changes[k] -= dot(grid, pulls.on_field, moved)
            if other.phi is not tables.phi:
                moved = (other.phi.scale - tables.phi.scale) * pulls.x
                changes[k] += other.phi.energy(pulls.x) - of_phi - dot(grid, pulls.on_phi, moved)
            if other.model.instrument is not tables.model.instrument:
                response = tables.model.response
                change = other.model.response.relative_to(response) - response.relative_to(response)
                moved = mix(change, to_modes(grid, pulls.lensed).astype(complex))
                changes[k] -= dot(grid, to_modes(grid, pulls.on_lensed), moved)
        return of_field + of_phi - float(log_slope.sum()), changes / NUDGE

    def phi_scale(self, y: Array) -> Array:
        """Return s, in φ = s x."""
        return self._tables(y).phi.scale

    def position_of(self, y: Array, x: Array, u: Array, steps: int) -> Vector:
        """Return the position at which the whitened unlensed field is `u`."""
        tables, x = self._tables(y), x.astype(complex_type(self.dtype))
        mixed = mix(blocks.root(tables.field.covariance + self._floor), u.astype(x.dtype))
        maps = Flow(self._deflection(tables, x), steps).apply(self._maps(self._to_stokes, mixed))
        field = self._modes(blocks.product(blocks.inverse(self._root), self._to_teb), maps)
        return Vector(np.concatenate([field, x[None]]), y)

    def sky(self, position: Vector, steps: int) -> tuple[Array, Array]:
        """Return the modes of φ, and those of the unlensed T, E and B."""
        tables, x = self._tables(position.scalars), position.modes[-1]
        flow = Flow(self._deflection(tables, x), steps)
        maps = flow.apply(self._maps(self._colour, position.modes[:-1]), inverse=True)
        return tables.phi.scale * x, mix(tables.field.unmix, self._modes(self._to_teb, maps))
