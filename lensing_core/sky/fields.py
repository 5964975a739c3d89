"""Maps derived from maps: E and B from Q and U, and κ from φ."""

from lensing_core.sky.blocks import stokes_rotation, transpose
from lensing_core.sky.fourier import filtered, mix, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide


def to_teb(grid: Grid, maps: Array) -> Array:
    """Return maps of (T), (E, B) or (T, E, B) from maps of (T), (Q, U) or (T, Q, U)."""
    maps = maps.reshape(-1, *grid.shape)
    return to_maps(grid, mix(transpose(stokes_rotation(grid, len(maps))), to_modes(grid, maps)))


def from_teb(grid: Grid, maps: Array) -> Array:
    """The inverse of `to_teb`."""
    return to_maps(grid, mix(stokes_rotation(grid, len(maps)), to_modes(grid, maps)))


def without_b(grid: Grid, maps: Array) -> Array:
    """The Stokes maps with their B modes removed."""
    teb = to_teb(grid, maps)
    teb[-1] = 0
    return from_teb(grid, teb)


def convergence(grid: Grid, phi: Array) -> Array:
    """κ = −∇²φ / 2."""
    return filtered(grid, phi, grid.ell**2 / 2)


def potential(grid: Grid, kappa: Array) -> Array:
    """The φ of zero mean whose convergence is κ less its mean."""
    return filtered(grid, kappa, divide(2.0, grid.ell**2))


def recentred(kappa: Array, window: Array) -> Array:
    """κ less its mean inside the window, times the window."""
    return window * (kappa - (window * kappa).sum() / window.sum())


def deprojected(grid: Grid, phi: Array, window: Array) -> Array:
    """φ without the mean field of a mask, which is nearly a constant in κ where there is data."""
    return potential(grid, recentred(convergence(grid, phi), window))
