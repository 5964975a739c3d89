"""A map that follows κ, such as the cosmic infrared background: a channel that sees φ.

    I = b κ + n,    b = C^κI / C^κκ,    N = C^II − (C^κI)² / C^κκ.

So it is a map of one component, with b for its beam and N for its noise.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.spectra.theory import Theory
from lensing_core.sky import checks
from lensing_core.sky.grid import Array, divide

TRACER = "tracer"  # its name among the channels
HIGHEST_CORRELATION = 0.995  # which a parameter may bring about. At 1, its noise would vanish.


def kappa_spectrum(theory: Theory, length: int) -> Array:
    """Return a `theory`'s C^κκ as the flat sky has it, in a table of this `length` from 0."""
    ell = np.arange(length, dtype=float)
    return ell**4 / 4 * np.interp(ell, np.arange(len(theory.potential)), theory.potential, right=0)


@dataclass(frozen=True, eq=False)
class Tracer:
    """A map that is correlated with κ. Its data are those of a channel called "tracer".

    Parameters
    ----------
    total
        The map's whole power spectrum, noise included, as C_L from L = 0 in its own unit.
    cross
        Its cross-spectrum with κ, likewise.
    ell_min, ell_max
        The modes with `ell_min` ≤ L < `ell_max` are used; left out, all that have some `total`.
    mask
        `[y, x]` on the model's grid; left out, the model's.
    amplitude
        A factor on `cross`. The `total` stays, since the map itself measures that well.
    cut_out
        For runs: the pixels of its map.
    """

    total: Array
    cross: Array
    _: KW_ONLY
    ell_min: float = 0.0
    ell_max: float | None = None
    mask: Array | None = None
    amplitude: float = 1.0
    cut_out: CutOut | None = None

    def __post_init__(self) -> None:
        for name in ("total", "cross"):
            table = checks.real_array(getattr(self, name), name).astype(float)
            if table.ndim != 1 or len(table) != len(self.total) or not np.isfinite(table).all():
                raise InputError("total and cross must be equally long rows of finite C_L.")
            object.__setattr__(self, name, table)
        if self.total.min() < 0 or not self.total.any():
            raise InputError("The tracer's total spectrum must be positive.")
        checks.not_negative(self.amplitude, "amplitude")
        checks.not_negative(self.ell_min, "ell_min")

    def correlation(self, theory: Theory) -> Array:
        """Return its correlation coefficient with κ at each L from 0.

        Parameters
        ----------
        theory
            Gives the spectrum of κ.
        """
        kappa = kappa_spectrum(theory, len(self.total))
        return self.amplitude * divide(self.cross, np.sqrt(kappa * self.total))


def check_tracer(tracer: Tracer, theory: Theory) -> None:
    """Refuse a `tracer` whose correlation with the κ of a `theory` would be above 1."""
    ell, correlation = np.arange(len(tracer.total)), np.abs(tracer.correlation(theory))
    correlation *= (ell >= tracer.ell_min) & (ell < (tracer.ell_max or np.inf))
    if correlation.max() > 1:
        raise InputError(
            f"The tracer's spectra imply a correlation of {correlation.max():.3g} with κ at L = "
            f"{correlation.argmax()}, but it cannot be above 1. Both must be plain C_L in the "
            "map's unit, and the cross-spectrum must be with κ, not φ."
        )


def instrument_of(tracer: Tracer, theory: Theory) -> Instrument:
    """Return what makes the tracer's map of κ."""
    correlation = np.clip(tracer.correlation(theory), -HIGHEST_CORRELATION, HIGHEST_CORRELATION)
    kappa, noise = kappa_spectrum(theory, len(tracer.total)), tracer.total * (1 - correlation**2)
    return Instrument(
        noise_spectra=np.array([noise, noise]),
        beam=np.append(correlation * np.sqrt(divide(tracer.total, kappa)), 0.0),
        ell_min=tracer.ell_min,
        ell_max=tracer.ell_max,
    )
