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
from lensing_core.model.data import Data
from lensing_core.model.flat.data_terms import blind_to
from lensing_core.model.flat.observation import plane_images
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.likelihood import Likelihood
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import A_PHI, R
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


def _lost_planes(setup: FlatSetup) -> list[Array]:
    """What each plane in each component would add to the data, if a cut-out has lost those."""
    if not setup.cut_out:
        return []
    alone = np.eye(len(setup.fields))[..., None, None]
    return [
        one * image for image in plane_images(setup.channels[0]).swapaxes(0, 1) for one in alone
    ]


def mixing_floor(setup: FlatSetup) -> Array:
    """Return K − C. Lensing changes a map's mean by much, so that mode gets a loose prior."""
    noise = 1 / setup.channels[0].noise.mode_weight.max(axis=(1, 2), keepdims=True)
    level = (SAMPLING.mixing_noise_uk_arcmin / setup.grid.pixel_arcmin) ** 2 + 2 * noise
    floor = level * np.ones(setup.grid.ell.shape)
    floor[:, 0, 0] += setup.covariances.field.max()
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
    """`setup` has the right instrument, but perhaps not the right spectra."""

    setup: FlatSetup
    field: _FieldTables
    phi: _PhiTables


@dataclass(frozen=True, eq=False)
class _Gradients:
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
        setup: FlatSetup,
        data: Data,
        parameters: Sequence[BaseParameter],
        ranges: Ranges,
        stiffest: FlatSetup,
        *,
        dtype: np.dtype,
        threads: int,
    ) -> None:
        self.setup, self.grid, self.data, self.ranges = setup, setup.grid, data, ranges
        self.parameters, self.dtype, self.threads = parameters, dtype, threads
        self._floor, sky = mixing_floor(setup), stiffest.covariances.field
        self._root = blocks.root(sky + self._floor)
        self._to_stokes = blocks.stokes_rotation(self.grid, len(setup.fields)).astype(dtype)
        self._to_teb = blocks.transpose(self._to_stokes)
        self._colour = blocks.product(self._to_stokes, self._root).astype(dtype)
        self._colour_transposed = blocks.transpose(self._colour)
        # At fixed f°, its prior constrains φ as noisy data would, even under the mask.
        weight = blocks.inverse(setup.covariances.field + self._floor)
        self.prior_information = information_under(self.grid, weight, setup.covariances.field)
        self.data_information = fisher_information(setup, setup.covariances.field)
        self.information = self.prior_information + self.data_information
        self._planes = _lost_planes(setup)
        self._likelihood = self._likelihood_of(setup)
        self._tensor = setup.covariances.tensor
        self._scalar = setup.at({R: 0.0}).covariances.field

    def moves(self, y: Array) -> dict[BaseParameter, float]:
        return dict(zip(self.parameters, self.ranges.values(y).tolist(), strict=True))

    def _tables(self, y: Array, known: _Tables | None = None) -> _Tables:
        """Those of `known` are kept where they still hold."""
        setup, moves = self.setup, self.moves(y)
        if moves.keys() <= {R, A_PHI}:  # these are linear, and building a model is slow
            covariance = self._scalar + moves.get(R, setup.sky.r) * self._tensor
            amplitude = A_PHI.value_of(setup)
            variance = moves.get(A_PHI, amplitude) / amplitude * setup.covariances.phi
        else:
            setup = setup.at(moves)
            covariance, variance = setup.covariances.field, setup.covariances.phi
        if known and np.array_equal(covariance, known.field.covariance):
            field = known.field
        else:
            field = _FieldTables(self.grid, covariance, self._floor)
        if known and np.array_equal(variance, known.phi.variance):
            return _Tables(setup, field, known.phi)
        return _Tables(setup, field, _PhiTables(self.grid, variance, self.information))

    def _deflection(self, tables: _Tables, x: Array) -> Deflection:
        return Deflection(self.grid, tables.phi.scale.astype(self.dtype) * x, self.threads)

    def _maps(self, matrix: Array, modes: Array) -> Array:
        return to_maps(self.grid, mix(matrix, modes, self.threads), self.threads)

    def _modes(self, matrix: Array, maps: Array) -> Array:
        return mix(matrix, to_modes(self.grid, maps, self.threads), self.threads)

    def _likelihood_under(self, setup: FlatSetup) -> Likelihood:
        is_the_same = setup.channels[0].instrument is self.setup.channels[0].instrument
        return self._likelihood if is_the_same else self._likelihood_of(setup)

    def _likelihood_of(self, setup: FlatSetup) -> Likelihood:
        (term,) = setup.data_terms(self.dtype, self.threads)
        term = blind_to(term, self._planes) if self._planes else term
        return Likelihood([term], list(self.data.maps.values()), self.dtype)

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
        flow, count = Flow(deflection, steps), len(self.setup.fields)
        start = self._maps(self._colour, position.modes[:-1])  # f°
        maps, back_to_start = flow.linearize(start, True)  # m = L⁻¹ f°
        mixed = self._modes(self._to_teb, maps)
        unlensed = self._maps(self._to_stokes, mix(tables.field.unmix, mixed))  # f = C^½ K^−½ m
        lensed, back_to_field = flow.linearize(unlensed)  # f̃ = L f
        modes = to_modes(self.grid, lensed, self.threads)
        chi2, on_modes = self._likelihood_under(tables.setup).evaluate(modes)
        on_lensed = to_maps(self.grid, on_modes, self.threads)
        volume, volume_slope = log_volume(self.grid, phi, steps, self.threads)  # ln det L

        # Backwards. Each `on_a` is −∂U/∂a, and each lensing also adds to that of φ.
        on_field, on_phi = back_to_field(on_lensed)  # on f = L† on f̃
        on_field = self._modes(self._to_teb, on_field)
        on_mixed = mix(blocks.transpose(tables.field.unmix), on_field)  # on m = K^−½ C^½ on f
        on_mixed -= mix(tables.field.precision, mixed)  # − K⁻¹ m
        on_start, more_on_phi = back_to_start(self._maps(self._to_stokes, on_mixed))  # L^−† on m
        on_phi += more_on_phi + count * volume_slope
        gradient = np.empty_like(position.modes)
        gradient[:-1] = -self._modes(self._colour_transposed, on_start)
        gradient[-1] = tables.phi.precision * x - tables.phi.scale * on_phi  # since φ = s x

        gradients = _Gradients(
            mixed.astype(complex), x.astype(complex), lensed, on_field, on_phi, on_lensed
        )
        priors, by_scalars = self._priors(position.scalars, tables, gradients)
        energy = chi2 / 2 + priors - count * volume
        if not np.isfinite(energy + by_scalars.sum()):
            return None
        return Point(position, energy, Vector(gradient, by_scalars))

    def _priors(self, y: Array, tables: _Tables, gradients: _Gradients) -> tuple[float, Array]:
        """Return the priors' energy, and the gradient in y of the whole energy."""
        grid, log_slope = self.grid, self.ranges.log_slope(y)
        of_field, of_phi = tables.field.energy(gradients.mixed), tables.phi.energy(gradients.x)
        changes = log_slope - self.ranges.log_slope(y + NUDGE)
        for k, nudge in enumerate(NUDGE * np.eye(len(y))):
            other = self._tables(y + nudge, tables)
            if other.field is not tables.field:
                moved = mix(other.field.unmix - tables.field.unmix, gradients.mixed)
                changes[k] += other.field.energy(gradients.mixed) - of_field
                changes[k] -= dot(grid, gradients.on_field, moved)
            if other.phi is not tables.phi:
                moved = (other.phi.scale - tables.phi.scale) * gradients.x
                changes[k] += (
                    other.phi.energy(gradients.x) - of_phi - dot(grid, gradients.on_phi, moved)
                )
            (channel,), (nudged,) = tables.setup.channels, other.setup.channels
            if nudged.instrument is not channel.instrument:
                beam = channel.beam
                change = nudged.beam.relative_to(beam) - beam.relative_to(beam)
                moved = mix(change, to_modes(grid, gradients.lensed).astype(complex))
                changes[k] -= dot(grid, to_modes(grid, gradients.on_lensed), moved)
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
