"""The data model d = K (M B L(φ) f + n), with Gaussian priors on f and φ."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from dataclasses import fields as dataclass_fields
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.instrument.noise import Noise
from lensing_core.model.instrument.response import Response
from lensing_core.model.parameters import Parameter
from lensing_core.model.spectra.theory import COMPONENTS, Theory, covariance
from lensing_core.model.supplied import Supplied
from lensing_core.sky import blocks, checks
from lensing_core.sky.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Model:
    """All that defines the posterior but the data.

    Parameters
    ----------
    grid
        The pixels.
    fields
        "T", "QU" or "TQU".
    instrument
        The beam, the noise and the cuts in ℓ.
    theory
        The spectra of the priors; left out, those of Planck 2015.
    r
        The tensor-to-scalar ratio: C_f = unlensed + r × tensor.
    mask
        `[y, x]`, from 0 where there are no data to 1 where there are.
    cut_out
        Whether the data are part of a larger sky. Simulations are then cut from the sphere too.
    supplied
        For runs: a survey's own simulations, which then take the place of ours.
    """

    grid: Grid
    fields: str
    instrument: Instrument
    _: KW_ONLY
    theory: Theory = field(default_factory=Theory.planck2015)
    r: float = 0.0
    mask: Array | None = None
    cut_out: bool | CutOut = False
    supplied: Supplied | None = None

    def __post_init__(self) -> None:
        checks.instance(self.grid, Grid, "grid")
        checks.instance(self.instrument, Instrument, "instrument")
        checks.instance(self.theory, Theory, "theory")
        checks.not_negative(self.r, "r")
        if self.fields not in tuple(COMPONENTS):
            raise InputError(f"fields is T, QU or TQU, not {self.fields!r}.")
        if self.mask is not None:
            mask = checks.real_array(self.mask, "mask").astype(float, copy=False)
            if mask.shape != self.grid.shape:
                raise InputError(f"The mask has shape {mask.shape}, the grid {self.grid.shape}.")
            if not (mask.min() >= 0 and 0 < mask.max() <= 1):
                raise InputError("The mask must lie between 0 and 1, and keep some pixel.")
            object.__setattr__(self, "mask", None if mask.min() == 1 else mask)
        if not self.noise.mode_weight.any(axis=(1, 2)).all():
            raise InputError("No data are left: check ell_min, ell_max, the noise and the mask.")

    def at(self, values: Mapping[Parameter, float]) -> "Model":
        """Return the model with some parameters at other values.

        Parameters
        ----------
        values
            By `Parameter`. They are absolute, not relative to those of this model.
        """
        if all(parameter.value_in(self) == value for parameter, value in values.items()):
            return self
        origin, moves = vars(self).get("_origin", self), {**self.moves, **values}
        moved = origin
        for parameter, value in moves.items():
            moved = parameter.apply(moved, float(value))
        moved = replace(moved) if moved is origin else moved
        vars(moved).update(_origin=origin, moves=moves)
        return moved

    def with_same_noise(self, **changes: Any) -> "Model":
        """As `dataclasses.replace`, but without building the noise anew, which is the slow part."""
        changed = object.__new__(Model)
        own = {entry.name: getattr(self, entry.name) for entry in dataclass_fields(self)}
        vars(changed).update(own | changes, noise=self.noise)
        return changed

    @cached_property
    def moves(self) -> Mapping[Parameter, float]:
        """The values that `at` has set."""
        return {}

    @cached_property
    def noise(self) -> Noise:
        return self.instrument.noise(self.grid, self.fields, self.mask)

    @cached_property
    def response(self) -> Response:
        transfer = self.instrument.transfers(self.grid, self.fields)
        return Response(
            self.grid, transfer, self.noise.weighting, self.instrument.polarization_angle
        )

    @property
    def is_uniform(self) -> bool:
        """Whether every pixel has the same weight: no mask, and an even depth."""
        return self.noise.coverage is None

    @property
    def coverage(self) -> Array:
        """The weight of each pixel `[y, x]`, relative to `data_precision`."""
        return np.ones(self.grid.shape) if self.noise.coverage is None else self.noise.coverage

    @property
    def dof(self) -> int:
        """The degrees of freedom of χ² at the maximum."""
        return self.noise.dof

    @cached_property
    def window(self) -> Array:
        """`[y, x]`, positive where there are data: the mask, with zero in pixels of no weight."""
        return (1.0 if self.mask is None else self.mask) * (self.coverage > 0)

    @property
    def beam(self) -> Array:
        """B for each mode, of the first component."""
        return self.response.transfer[0]

    @property
    def data_precision(self) -> Array:
        """B² N⁻¹ for each component and mode, as if there were no holes."""
        return self.response.transfer**2 * self.noise.mode_weight

    @property
    def unlensed_spectra(self) -> Array:
        """`[TT EE BB TE, ℓ]`, with the tensors at this r."""
        scalar, tensor = self.theory.unlensed, self.theory.tensor
        out = np.zeros((4, max(scalar.shape[1], tensor.shape[1])))
        out[:, : scalar.shape[1]] = scalar
        out[:, : tensor.shape[1]] += self.r * tensor
        return out

    @cached_property
    def tensor_covariance(self) -> Array:
        """∂C_f/∂r."""
        return covariance(self.grid, self.fields, self.theory.tensor)

    @cached_property
    def field_covariance(self) -> Array:
        scalar = covariance(self.grid, self.fields, self.theory.unlensed)
        return scalar + self.r * self.tensor_covariance

    @cached_property
    def lensed_covariance(self) -> Array:
        scalar = covariance(self.grid, self.fields, self.theory.after_lensing)
        return scalar + self.r * self.tensor_covariance

    @cached_property
    def phi_variance(self) -> Array:
        return self.grid.variance(self.theory.potential)

    def colouring(self, field_covariance: Array) -> Array:
        """The matrix that turns white T, E, B modes into Stokes modes of this covariance."""
        rotation = blocks.stokes_rotation(self.grid, len(self.fields))
        return blocks.product(rotation, blocks.root(field_covariance))

    def log_determinant(self) -> float:
        """ln det C_f + ln det C_φ, over the modes that have variance at r > 0; −∞ at r = 0."""
        free = blocks.diagonal_of(self.field_covariance + self.tensor_covariance) > 0
        phi = self.phi_variance[None]
        field_term = blocks.log_determinant(self.grid, self.field_covariance, free)
        return field_term + blocks.log_determinant(self.grid, phi[None], phi > 0)

    def signal(self, lensed: Array) -> Array:
        """K M B f̃: the data that a lensed sky gives without noise."""
        return self.masked(self.response.smoothed(lensed))

    def masked(self, maps: Array) -> Array:
        """K M applied to maps `[component, y, x]`."""
        return self.noise.restrict(self.response.in_pixels(maps))

    def checked(self, maps: Array) -> Array:
        """The maps as `[component, y, x]` in float64, if they fit this model."""
        maps = checks.as_components(self.grid, maps).astype(float, copy=False)
        if len(maps) != len(self.fields):
            raise InputError(f"The map has {len(maps)} components, but fields is {self.fields}.")
        if not np.isfinite(maps).all():
            raise InputError("The map has pixels that are not finite. Mask them and use fill_in.")
        return maps
