"""What in a file was once misread. Fingerprints include it, so that reruns redo those results.

Files that have none of it keep their fingerprints, and their results.
"""

from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.readers.formats import files
from lensing_core.readers.formats.compression import is_rounded
from lensing_core.readers.formats.healpix_columns import Column
from lensing_core.readers.formats.labels import FRAME_KEYS, covariance_label
from lensing_core.readers.simulations import supplied_files
from lensing_core.readers.tables.binary import read_table
from lensing_core.store.geometry import Geometry, wcs_of


def _in_an_hdu(hdu: Any) -> dict[str, bool]:
    header = hdu.header
    if hdu.is_image:
        return {
            "rounded": is_rounded(hdu),
            "TUNIT": any(key in header for key in ("UNIT", "TUNIT", "TUNIT1")),
            "variances": covariance_label(hdu.name) is not None,
            "older frame keyword": any(key in header for key in FRAME_KEYS[1:]),
        }
    purposes = {Column(hdu, number, "").purpose for number in range(len(hdu.columns))}
    return {
        "older frame keyword": any(key in header for key in FRAME_KEYS[1:]),
        "named columns": bool(purposes & {"mask", "weights", "error"}),
    }


def _in_a_map(path: Path) -> set[str]:
    if files.binary_kind(path) != "fits":
        return set()
    with files.open_fits(path, memory_map=True) as hdus:
        found = {name for hdu in hdus for name, is_so in _in_an_hdu(hdu).items() if is_so}
        return found | ({"extensions"} if sum(map(files.is_healpix, hdus)) > 1 else set())


def _passes_180_degrees(geometry: Geometry, shape: tuple[int, int]) -> bool:
    """Whether a map reaches so far from its reference meridian that its WCS gives NaN."""
    ny, nx = shape[::-1] if geometry.swapped else shape
    return bool(np.isnan(wcs_of(geometry.header).wcs_pix2world([-1, nx], [-1, ny], 0)).any())


def corrections_to_maps(config: Config, geometry: Geometry, shape: tuple[int, int]) -> list[str]:
    """Return a word for each such thing in the maps of a patch with this geometry and shape."""
    section = config.instrument
    paths = [config.data.only_file(), config.mask.file, *supplied_files(config)[:1]]
    paths += [section.hits_file, section.inverse_variance_file, section.noise_spectrum_file]
    found = {name for path in paths if path for name in _in_a_map(path)}
    if geometry.header and _passes_180_degrees(geometry, shape):
        found.add("across 180°")
    return sorted(found)


def corrections_to_theory(config: Config) -> list[str]:
    """The same for the files of spectra."""
    section = config.theory
    tables = [read_table(path)[0] for path in (section.unlensed, section.lensed) if path]
    has_empty_third = any(len(t.columns) == 6 and not t.columns[3].any() for t in tables)
    return ["six columns"] * has_empty_third
