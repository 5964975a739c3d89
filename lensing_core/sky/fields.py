"""Maps derived from maps: E and B from Q and U, and κ from φ."""

from lensing_core.errors import InputError
from lensing_core.sky import checks
from lensing_core.sky.blocks import stokes_rotation, transpose
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.mixing import mix


def to_teb(grid: Grid, maps: Array) -> Array:
    """Return maps of (T), (E, B) or (T, E, B), `[component, y, x]`, in the units of `maps`.

    Parameters
    ----------
    grid
        The patch that the maps lie on. It is taken to be periodic, so edges leak E into B.
    maps
        Of (T), (Q, U) or (T, Q, U), `[component, y, x]`, in the COSMO convention.
    """
    maps = checks.as_components(grid, maps)
    if len(maps) > 3:
        raise InputError(f"Expected maps of T, of Q and U, or of all three, but got {len(maps)}.")
    return to_maps(grid, mix(transpose(stokes_rotation(grid, len(maps))), to_modes(grid, maps)))


def from_teb(grid: Grid, maps: Array) -> Array:
    """Return the Stokes maps on a `grid`, given `maps` as `to_teb` returns them."""
    return to_maps(grid, mix(stokes_rotation(grid, len(maps)), to_modes(grid, maps)))


def without_b(grid: Grid, maps: Array) -> Array:
    """Return Stokes `maps` on a `grid` with their B modes removed."""
    teb = to_teb(grid, maps)
    teb[-1] = 0
    return from_teb(grid, teb)


def convergence(grid: Grid, phi: Array) -> Array:
    """Return the convergence κ = −∇²φ / 2, in the shape of `phi`.

    Parameters
    ----------
    grid
        The patch that `phi` lies on.
    phi
        The lensing potential in rad²: one map `[y, x]`, or a stack of them.
    """
    checks.instance(grid, Grid, "grid")
    phi = checks.real_array(phi, "phi")
    if phi.shape[-2:] != grid.shape:
        raise InputError(f"φ has shape {phi.shape}, but the grid has {grid.shape}.")
    return filtered(grid, phi, grid.ell**2 / 2)


def potential(grid: Grid, kappa: Array) -> Array:
    """Return the φ of zero mean on a `grid` whose convergence is `kappa` less its mean."""
    return filtered(grid, kappa, divide(2.0, grid.ell**2))


def recentred(kappa: Array, window: Array) -> Array:
    """Return `kappa` less its mean where there are data, times that `window`."""
    return window * (kappa - (window * kappa).sum() / window.sum())


def deprojected(grid: Grid, phi: Array, window: Array) -> Array:
    """Return `phi` on a `grid` without the mean field of a mask.

    That is nearly a constant in κ inside the `window`.
    """
    return potential(grid, recentred(convergence(grid, phi), window))
