"""Theory power spectra. Tables hold C_ℓ at every integer ℓ from 0."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.spectra.lensed import lense_spectra
from lensing_core.sky import blocks, checks
from lensing_core.sky.grid import Array, Grid, divide

TT, EE, BB, TE = range(4)
USUAL_TENSOR_PIVOT = 0.002  # in 1 / Mpc: the wavenumber at which the paper defines r
COMPONENTS = {"T": [TT], "QU": [EE, BB], "TQU": [TT, EE, BB]}


@dataclass(frozen=True, eq=False)
class Theory:
    """Power spectra, as plain C_ℓ at every ℓ from 0. Modes beyond a table's end have no power.

    Parameters
    ----------
    unlensed
        The scalar CMB spectra, `[TT EE BB TE, ℓ]` in µK².
    potential
        The spectrum of φ, `[ℓ]` in rad⁴.
    tensor
        The CMB spectra of tensors at r = 1, as `unlensed`.
    lensed
        `unlensed` after lensing; left out, it is computed.
    """

    unlensed: Array
    potential: Array
    tensor: Array
    lensed: Array | None = None

    def __post_init__(self) -> None:
        for name in ("unlensed", "tensor", "lensed"):
            if (table := getattr(self, name)) is None and name == "lensed":
                continue
            table = checks.real_array(table, f"Theory.{name}")
            if table.ndim != 2 or len(table) != 4 or not np.isfinite(table).all():
                raise InputError(f"Theory.{name} needs four rows of finite C_ℓ: TT, EE, BB and TE.")
            object.__setattr__(self, name, table)
        potential = checks.real_array(self.potential, "Theory.potential")
        if potential.ndim != 1 or not np.isfinite(potential).all():
            raise InputError("Theory.potential needs one row of finite C_ℓ.")
        object.__setattr__(self, "potential", potential)

    @staticmethod
    @cache
    def planck2015() -> "Theory":
        """Return the spectra of Planck 2015 to ℓ = 16000, with r defined at k = 0.002 / Mpc."""
        with (files(__package__) / "data/planck2015.npz").open("rb") as file:
            return Theory(**{name: table.astype(float) for name, table in np.load(file).items()})

    @cached_property
    def after_lensing(self) -> Array:
        """The lensed scalar spectra, `[TT EE BB TE, ℓ]` in µK², given or computed."""
        return lense_spectra(self.unlensed, self.potential) if self.lensed is None else self.lensed


def tensor_power_at(pivot: float, ns: float) -> float:
    """Return the tensor power of r = 1 at a `pivot` in 1 / Mpc, over that at the usual pivot.

    With n_t = 0 it is r times the scalar power at the pivot, which goes as k to the power `ns` − 1.
    """
    return (pivot / USUAL_TENSOR_PIVOT) ** (ns - 1)


def covariance(grid: Grid, fields: str, spectra: Array) -> Array:
    """The covariance of each mode, `[i, j, y, x]` in the T, E, B basis."""
    out = blocks.diagonal(np.stack([grid.variance(spectra[row]) for row in COMPONENTS[fields]]))
    if fields == "TQU":
        limit = 0.9999 * np.sqrt(out[0, 0] * out[1, 1])  # rounded tables can overshoot
        out[0, 1] = out[1, 0] = np.clip(grid.variance(spectra[TE]), -limit, limit)
    return out


def continued(table: Array, first: int, template: Array) -> Array:
    """Fill a table that is known from ℓ = `first` to its end with the shape of `template`.

    Each row of the template is scaled to the table's outermost 5%; TE is scaled as √(TT EE).
    """
    table, template = np.atleast_2d(table), np.atleast_2d(template)
    end = min(table.shape[1], template.shape[1])
    width = max(1, (end - first) // 20)
    out = template.copy()
    out[:, first:end] = table[:, first:end]
    for gap, edge in (
        (slice(0, first), slice(first, first + min(width, first))),
        (slice(end, None), slice(end - width, end)),
    ):
        scale = divide(table[:, edge].sum(axis=1), template[:, edge].sum(axis=1))
        if len(table) == 4:
            scale[TE] = np.sqrt(scale[TT] * scale[EE]) * table[TE].any()
        out[:, gap] *= scale[:, None]
    return out
