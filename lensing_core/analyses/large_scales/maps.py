"""The cleaned map of B, at any places, and as a HEALPix file."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from lensing_core.analyses.large_scales.channels import prepared_channels
from lensing_core.analyses.large_scales.summary import CLEANED
from lensing_core.campaign.run import Run
from lensing_core.model.instrument import pixelwise
from lensing_core.model.sphere.channel import deepest
from lensing_core.model.sphere.operators import Synthesis
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Points, Rings, SpherePixels
from lensing_core.store.export_folder import check_targets
from lensing_core.store.sphere_files import Pixels, sphere_file

NEAR_PIXELS = 1.0  # a place is observed if it lies within so many sides of a pixel with data


def nearest(pixels: SpherePixels, directions: Array) -> Array:
    """Return for the `directions` `[3, n]` which of the `pixels` holds each, or else −1."""
    from scipy.spatial import KDTree

    reach = NEAR_PIXELS * np.sqrt(np.median(pixels.areas))
    distances, numbers = KDTree(pixels.directions.T).query(directions.T, distance_upper_bound=reach)
    return np.where(np.isfinite(distances), numbers, -1)


def footprint_of(run: Run) -> Points:
    """Return the pixels in which the deepest channel of a `run` has data."""
    depths = (channel.unfiltered_depth for channel in prepared_channels(run.config, run.folder))
    depth = deepest(depths)
    has_data = pixelwise.diagonal(depth.weights)[-1, 0] > 0
    return Points.at(depth.pixels.directions[:, has_data], float(np.median(depth.pixels.areas)))


def cleaned_b(run: Run, pixels: SpherePixels) -> Array:
    """Return a `run`'s cleaned and delensed B in µK at some `pixels`, and NaN without data."""
    record = run.read(CLEANED)
    multipoles = Multipoles(record.attributes["ell_max"], record.attributes["m_max"])
    values = Synthesis(multipoles, pixels, multipoles.ell_max).apply(record["modes"][None]).ravel()
    return np.where(nearest(footprint_of(run), pixels.directions) >= 0, values, np.nan)


def export_cleaned_b(run: Run, out: Path, inputs: Collection[Path]) -> Path:
    """Write that of a `run` into the folder `out`, over none of the `inputs`. Return its path."""
    check_targets([path := out / "cleaned_b.fits"], inputs)
    stated = run.read(CLEANED).attributes
    nside = 2 ** int(np.ceil(np.log2(stated["ell_max"] / 2)))
    numbers = np.arange(12 * nside**2)
    values = cleaned_b(run, Rings.healpix(nside).with_pixels(numbers))
    pixels = Pixels(numbers.shape, {"NSIDE": nside, "ORDERING": "RING"})
    with sphere_file(path, pixels, ["B"], "uK_CMB", stated["frame"]) as file:
        file.put(numbers, np.nan_to_num(values)[None])
    return path
