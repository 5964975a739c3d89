"""The keys that releases up to c734272 gave to a model, by which their results are recognized.

Never add a setting here. What those releases misread adds a word to their key, which then matches
nothing, so that a rerun redoes the results. All other files keep their results.
"""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.foregrounds import beyond_the_repr
from lensing_core.readers.formats import files
from lensing_core.readers.formats.compression import is_rounded
from lensing_core.readers.formats.healpix_columns import Column
from lensing_core.readers.formats.labels import FRAME_KEYS, covariance_label
from lensing_core.readers.formats.recall import OF_FILES
from lensing_core.readers.formats.wide import covers_the_sphere
from lensing_core.readers.simulations import supplied_files
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.readers.tables.binary import read_table
from lensing_core.readers.tables.tracer_spectra import read_tracer_table
from lensing_core.readers.tracer import TracerReader
from lensing_core.store.fingerprints import digest, theory_fingerprint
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
        "units from 0": len({v for key, v in header.items() if key[:5] == "TUNIT"}) > 1
        and "TUNIT0" in header,
        "named columns": bool(purposes & {"mask", "weights", "error"}),
    }


@OF_FILES.remembered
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
    """Return the same for a `config`'s files of spectra."""
    section = config.theory
    tables = [read_table(path)[0] for path in (section.unlensed, section.lensed) if path]
    has_empty_third = any(len(t.columns) == 6 and not t.columns[3].any() for t in tables)
    return ["six columns"] * has_empty_third


def _corrections_to_bandpass(config: Config) -> list[str]:
    """The first two columns of any table were taken for GHz and the response."""
    if not (config.bandpass_file and (bandpass := read_bandpass(config))):
        return []
    columns = read_table(config.bandpass_file)[0].without_text().columns
    taken = columns[:2, np.argsort(columns[0])]
    is_right = np.array_equal(taken, np.array([bandpass.frequency_ghz, bandpass.response]))
    return [] if is_right else ["bandpass"]


def released_key(footprint: Footprint, readings: list[str]) -> str:
    """Return the key of the model of one channel on one patch.

    `readings` are those of `InstrumentReader`.
    """
    config, geometry = footprint.config, footprint.geometry
    instrument, grid = config.instrument, footprint.grid
    named = (config.mask.file, instrument.hits_file, instrument.inverse_variance_file)
    ancillary = [path for path in named if path]
    parts = [
        theory_fingerprint(config),
        footprint.patch.shape,
        grid.shape,
        grid.pixel_arcmin,
        config.fields,
        instrument.model_copy(update={"pixel_window": bool(footprint.pixel_window) or None}),
        config.mask,
        footprint.own_mask,
        config.seed if config.mask.holes else None,
        [geometry.swapped, geometry.flip_x, geometry.flip_y] if ancillary else None,
        config.data.units if instrument.inverse_variance_file else None,
    ]
    if footprint.is_cut_out:  # its simulations are observed in its own pixels
        parts += ["cut-out", geometry.header, footprint.pixel_window]
    elif any(covers_the_sphere(path, images_too=False) for path in ancillary):
        parts.append(geometry.header)
    if instrument.noise_spectrum_file or instrument.transfer_file or instrument.polarization:
        parts.append([geometry.swapped, geometry.flip_x, geometry.flip_y])  # for images in ℓ
    if config.frequency_ghz or config.bandpass_file:
        parts.append([config.frequency_ghz, config.bandpass_file])
    if config.tile:
        parts.append(config.tile)
    corrected = corrections_to_maps(config, geometry, footprint.patch.shape)
    return digest(*parts, *readings, *corrected, *_corrections_to_bandpass(config))


def released_key_of_channels(
    each: Sequence[tuple[str, str]], foregrounds: Foregrounds, tracer: TracerReader | None
) -> str:
    """Return the key of a model with channels, given the name and key of `each`."""
    key = digest(each, repr(foregrounds), *beyond_the_repr(foregrounds))
    for component in foregrounds.others:
        key = digest(key, repr(component), Path(inspect.getfile(type(component))))
    if not tracer:
        return key
    section = tracer.section.model_copy(
        update={"file": None, "mocks": None, "already_masked": None}
    )
    # The first three columns of any table were taken for L, the total and the cross-spectrum.
    taken = read_table(section.spectra_file)[0].without_text().columns[:3]
    is_right = np.array_equal(taken, read_tracer_table(section).columns, equal_nan=True)
    return digest(key, section, tracer.mask, tracer.ell_limit, *([] if is_right else ["spectra"]))
