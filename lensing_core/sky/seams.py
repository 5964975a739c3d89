"""Is a map periodic, or cut out of a larger sky?

On the periodic grid, a map's last row lies next to its first. We call that place a seam. In a
periodic map the two rows are as alike as any neighbours, and in a cut-out they are unrelated.
"""

from dataclasses import dataclass

import numpy as np

from lensing_core.sky.grid import Array, Grid, divide

# The prior must bridge the step between opposite edges within the masked gap, and what it cannot
# bridge leaks into B. On a 5° patch, gaps of 0.6°, 1° and 1.8° gave σ(r) = 0.07, 0.021 and 0.014.
NARROWEST_GAP_ARCMIN = 54.0
AMPLE_GAP_ARCMIN, AMPLE_FOR_WIDTH_ARCMIN = 105.0, 330.0
DECISIVE_LOG_ODDS = 5.0  # chance exceeds this in under 1% of maps
JUMP = 3.0  # a step with this many times the usual power is a break, whatever the odds
QUIET = 0.1  # rows with less of the usual power were tapered or blanked, and prove nothing
SCALES = 6  # bands along the seam: where noise hides the small scales, the large ones still tell


@dataclass(frozen=True)
class _Seam:
    """The evidence of one seam. The ratios are relative to neighbouring rows inside the map."""

    log_odds: float = 0.0  # that the rows are neighbours, rather than unrelated
    step_ratio: float = 1.0
    power_ratio: float = 1.0


def _bridged(rows: Array) -> Array:
    """The rows `[y, x]` with their blank pixels interpolated along x."""
    out, x = rows.copy(), np.arange(rows.shape[1])
    for row in out:
        known = np.isfinite(row)
        if not known.all():
            row[~known] = np.interp(x[~known], x[known], row[known])
    return out


def _component_seam(values: Array) -> _Seam:
    usable = np.isfinite(values).mean(axis=1) > 0.5
    if not (usable[0] and usable[-1]):
        return _Seam(power_ratio=0.0)
    modes = np.fft.rfft(_bridged(values[usable]))[:, 1:]
    if len(modes) < 4:
        return _Seam()
    power = np.mean(np.abs(modes) ** 2, axis=0)
    present = power > 1e-10 * power.max()  # a map that was cut in ℓ has only rounding beyond
    if not present.any():
        return _Seam()
    modes = modes[:, present] / np.sqrt(power[present])
    log_odds, steps = 0.0, []
    for band in np.array_split(modes, min(SCALES, modes.shape[1]), axis=1):
        usual_step = np.mean(np.abs(np.diff(band, axis=0)) ** 2)
        alike = np.clip(1 - usual_step / 2, 0, 1 - 1e-9)
        first, last = band[0], band[-1]
        unexplained = 1 - alike**2
        log_odds += np.sum(
            np.abs(last) ** 2
            - np.abs(last - alike * first) ** 2 / unexplained
            - np.log(unexplained)
        )
        steps.append(divide(np.abs(last - first) ** 2, usual_step))
    edge_power = np.mean(np.abs(modes[[0, -1]]) ** 2)
    return _Seam(log_odds, np.concatenate(steps).mean(), edge_power)


def _seam(maps: Array) -> _Seam:
    """The seam between the last and the first row of `[component, y, x]`."""
    seams = [_component_seam(values) for values in maps]
    return _Seam(
        log_odds=sum(seam.log_odds for seam in seams),
        step_ratio=max(seam.step_ratio for seam in seams),
        power_ratio=min(seam.power_ratio for seam in seams),
    )


def is_periodic(maps: Array, observed: Array) -> bool:
    """Return whether the opposite edges of the maps continue each other.

    A seam in the data passes unless it shows a break. A masked seam passes only if the pixels
    under the mask prove it whole, since a survey's map seldom has any sky there.

    Parameters
    ----------
    maps
        `[component, y, x]`, before masking, with NaN in blank pixels.
    observed
        `[y, x]`: true where the data are used.
    """
    for values, used in ((maps, observed), (maps.swapaxes(1, 2), observed.T)):
        seam = _seam(values)
        in_the_data = np.mean(used[0] & used[-1]) > 0.5
        least_odds = -DECISIVE_LOG_ODDS if in_the_data else DECISIVE_LOG_ODDS
        if seam.log_odds < least_odds or seam.step_ratio > JUMP or seam.power_ratio < QUIET:
            return False
    return True


def ample_gap_arcmin(width_arcmin: float) -> float:
    """Return a gap that costs σ(r) next to nothing, on a patch `width_arcmin` wide.

    A wider patch has a larger step to bridge.
    """
    return AMPLE_GAP_ARCMIN * max(1.0, width_arcmin / AMPLE_FOR_WIDTH_ARCMIN) ** 0.5


def gap_arcmin(grid: Grid, observed: Array) -> float:
    """Return the narrower masked gap between opposite edges of `observed` on a `grid`."""
    gaps = []
    for axis, length in enumerate(grid.shape):
        used = np.flatnonzero(observed.any(axis=1 - axis))
        gaps.append(length - 1 - (used[-1] - used[0]) if len(used) else length)
    return min(gaps) * grid.pixel_arcmin
