"""Opening a user's binary file: what kind it is, and which of its parts were chosen."""

import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.choices import choice_in, file_of, how_to_choose
from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5", b"SIMPLE": "fits"}
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip or .npz archive. Unpack it, or save the one array as .npy",
    b"BZh": "compressed by bzip2. Unpack it",
    b"\xfd7zXZ": "compressed by xz. Unpack it",
    b"\x80\x04": "a Python pickle, which is never opened. Save the map as FITS or .npy",
    b"\x80\x05": "a Python pickle, which is never opened. Save the map as FITS or .npy",
}


def file_kind(path: Path) -> str:
    """Return "fits", "npy" or "hdf5", by the file's first bytes."""
    path = file_of(path)
    try:
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unpacked:
                start = b"SIMPLE" * unpacked.read(8).startswith(b"SIMPLE")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', '') or error}."
        ) from None
    for signature, kind in SIGNATURES.items():
        if start.startswith(signature):
            return kind
    for signature, cause in OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {cause}.")
    raise InputError(f"{path} is not a FITS, .npy or simulation file.")


def binary_kind(path: Path) -> str:
    """Return `file_kind`, or "" for text and all else."""
    try:
        return file_kind(path)
    except InputError:
        return ""


def load_npy(path: Path) -> Array:
    """Return the real numbers of a `.npy` file, mapped from the disk."""
    try:
        values = np.load(file_of(path), mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is cut short, or is not an array of numbers: {error}") from None
    if values.dtype.kind not in "fiub":
        hint = " Are they harmonic or Fourier coefficients?" * (values.dtype.kind == "c")
        raise InputError(f"{path} holds {values.dtype}, but a map is real.{hint}")
    return values


@contextmanager
def open_fits(path: Path, memory_map: bool = False) -> Iterator[Any]:
    """Open a FITS file. Any damage that shows inside the block becomes an `InputError`."""
    from astropy.io import fits

    damage = (OSError, ValueError, TypeError, KeyError, EOFError, zlib.error, fits.VerifyError)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(file_of(path), memmap=None if memory_map else False) as hdus,
        ):
            yield hdus
    except InputError:
        raise
    except damage as error:
        raise InputError(f"{path} is cut short or damaged: {error}") from None


def hdu_name(hdus: Any, hdu: Any) -> str:
    """Return what chooses this HDU: its name if no other has that, and otherwise its number."""
    is_unique = hdu.name and [other.name for other in hdus].count(hdu.name) == 1
    return hdu.name if is_unique else str(hdus.index(hdu))


def how_to_choose_hdus(path: Path, hdus: Any, among: list[Any]) -> str:
    """Return the sentences that list the HDUs `among` a file's, and show how to name one."""
    return how_to_choose(path, "HDU", [hdu_name(hdus, hdu) for hdu in among])


def chosen_parts(path: Path, hdus: Any) -> tuple[list[Any], list[str]]:
    """Return the HDUs that `path` chooses, and the columns or planes. Either may be empty.

    Of two pairs of brackets, the first names HDUs. So does a lone one, if there are such HDUs.
    Their numbers count from 0, as everywhere in FITS.
    """
    if not (choice := choice_in(path)):
        return [], []
    by_name = {hdu.name.upper(): hdu for hdu in reversed(list(hdus))}
    by_name |= {str(number): hdu for number, hdu in enumerate(hdus)}
    if all(word.upper() in by_name for word in choice[0]):
        return [by_name[word.upper()] for word in choice[0]], choice[1] if choice[1:] else []
    if len(choice) == 1 and not all(hdu.is_image for hdu in hdus):
        return [], choice[0]
    advice = how_to_choose_hdus(path, hdus, [hdu for hdu in hdus if hdu.size] or list(hdus))
    raise InputError(f"{file_of(path)} has no HDU {','.join(choice[0])}. {advice}")


def is_healpix(hdu: Any) -> bool:
    """Return whether an HDU is a table that holds a HEALPix map."""
    header = hdu.header
    says_so = "HEALPIX" in str(header.get("PIXTYPE")).upper() or "NSIDE" in header
    if hdu.is_image or not (says_so or "ORDERING" in header):
        return False
    has_pixels = "ORDERING" in header or "MAX-LPOL" not in header  # spectra may name an NSIDE
    return has_pixels and not holds_harmonics(hdu)


def holds_harmonics(table: Any) -> bool:
    """Return whether a table holds a_ℓm, as HEALPix's programs write them."""
    return {"REAL", "IMAG"} <= {name.upper()[:4] for name in table.columns.names}
