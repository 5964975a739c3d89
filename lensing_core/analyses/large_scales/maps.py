"""The cleaned map of B, at any places, and as a HEALPix file."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales.channels import prepared_channels
from lensing_core.analyses.large_scales.summary import CLEANED
from lensing_core.config.schema import Config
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


def footprint_of(config: Config, folder: Path) -> Points:
    """Return the pixels in which the deepest channel of a `config`'s run in `folder` has data."""
    depth = deepest(channel.unfiltered_depth for channel in prepared_channels(config, folder))
    has_data = pixelwise.diagonal(depth.weights)[-1, 0] > 0
    return Points.at(depth.pixels.directions[:, has_data], float(np.median(depth.pixels.areas)))


def cleaned_b(config: Config, folder: Path, pixels: SpherePixels | None = None) -> Array:
    """Return the cleaned and delensed B of a `config`'s run in `folder`, and NaN without data.

    It is in µK, at some `pixels` or else as a HEALPix map in rings.
    """
    record = store.read(folder / CLEANED)
    multipoles = Multipoles(record.attributes["ell_max"], record.attributes["m_max"])
    nside = 2 ** int(np.ceil(np.log2(multipoles.ell_max / 2)))
    pixels = pixels or Rings.healpix(nside).with_pixels(np.arange(12 * nside**2))
    values = Synthesis(multipoles, pixels, multipoles.ell_max).apply(record["modes"][None]).ravel()
    return np.where(nearest(footprint_of(config, folder), pixels.directions) >= 0, values, np.nan)


def export_cleaned_b(config: Config, folder: Path, out: Path, inputs: Collection[Path]) -> Path:
    """Write that of a `config` and `folder` into `out`, over no `inputs`. Return its path."""
    check_targets([path := out / "cleaned_b.fits"], inputs)
    values, stated = cleaned_b(config, folder), store.read(folder / CLEANED, names=()).attributes
    pixels = Pixels(values.shape, {"NSIDE": round((len(values) / 12) ** 0.5), "ORDERING": "RING"})
    with sphere_file(path, pixels, ["B"], "uK_CMB", stated["frame"]) as file:
        file.put(np.arange(len(values)), np.nan_to_num(values)[None])
    return path
