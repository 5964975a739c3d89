"""The figure of where the patches lie on the sky."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lensing_core.campaign.findings import Plate
from lensing_core.campaign.patches import Patch
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import angles_of, directions_of

POINTS_PER_SIDE = 30


def _outline(patch: Patch) -> Array:
    """Longitudes and latitudes along the patch's edges, in radians."""
    corners = directions_of(*np.radians(patch.place["corners"]).T)
    along = np.linspace(0, 1, POINTS_PER_SIDE)
    sides = [
        np.outer(corners[:, i], 1 - along) + np.outer(corners[:, (i + 1) % 4], along)
        for i in range(4)
    ]
    return np.array(angles_of(np.concatenate(sides, axis=1)))


def places_plate(patches: Sequence[Patch]) -> Plate:
    figure = Figure((10, 5.4), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    leaders = sorted({patch.leader for patch in patches})
    for patch in patches:
        colour, (longitude, latitude) = f"C{leaders.index(patch.leader) % 10}", _outline(patch)
        latitude[1:][np.abs(np.diff(longitude)) > np.pi] = np.nan  # where it crosses the map's edge
        axes.plot(-longitude, latitude, colour, lw=1)
        x, y = np.radians(patch.place["centre"])
        x = (np.pi - x) % (2 * np.pi) - np.pi
        axes.text(x, y, str(patch.number), ha="center", va="center", fontsize=6)
    ticks = np.arange(-120, 121, 60)
    axes.set_xticks(np.radians(ticks), [f"{-tick % 360}°" for tick in ticks], color="0.5")
    axes.grid(alpha=0.3)
    caption = (
        f"In {patches[0].place['frame'] or 'the map’s own'} coordinates, with east to the left. "
        f"Patches of one colour share their simulations; there are {len(leaders)} such sets. "
        "Check that they lie where you meant them to; if not, the frame is wrong."
    )
    return Plate(
        "patches", "Where the patches lie", caption.replace("are 1 such sets", "is one set"), figure
    )
