"""Maps in FITS and `.npy` files, with what the file says about them."""

import gzip
import re
import warnings
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.files.config import LARGEST_SIDE
from lensing_core.files.geometry import Geometry, read_geometry
from lensing_core.sky.grid import Array

SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5", b"SIMPLE": "fits"}
UNSEEN = 1e29  # HEALPix marks missing pixels by −1.6375e30
STOKES_CODES = {1: "T", 2: "Q", 3: "U", 4: "V"}
LABEL = re.compile(
    r"(?:STOKES[ _-]?|MAP[ _-]?)?([TIQUVEB])(?:EMPERATURE|[ _-]?(?:STOKES|MAP|POLARI[SZ]ATION))?"
)


@dataclass(frozen=True, eq=False)
class Image:
    """`maps` is `[plane, y, x]` on our axes, with NaN where there are no data.

    `labels` and `units` have one entry per plane, which is empty where the file does not say.
    """

    path: Path
    maps: Array
    labels: list[str]
    units: list[str]
    convention: str = ""
    geometry: Geometry = field(default_factory=Geometry)


def file_kind(path: Path) -> str:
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
    raise InputError(f"{path} is not a FITS, .npy or simulation file.")


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) == 1 or (len(shape) == 2 and shape[0] <= 3 and shape[1] % 12 == 0):
        raise _healpix(path)
    if len(shape) < 2 or min(shape) < 1 or np.prod(shape[:-2]) > 9:
        raise InputError(f"{path} has shape {shape}, but a map is [y, x] or [component, y, x].")
    if max(shape) > LARGEST_SIDE:
        size = np.prod(shape, dtype=float) * 8 / 2**30
        raise InputError(
            f"{path} has shape {shape} ({size:.1f} GiB); the limit is {LARGEST_SIDE}²."
        )


def _healpix(path: Path) -> InputError:
    return InputError(
        f"{path} is a HEALPix map or a table, not an image. Project a patch of it to CAR or TAN "
        "first, for instance with pixell.reproject.healpix2map."
    )


def _planes(values: Array) -> Array:
    planes = np.array(values, float).reshape(-1, *values.shape[-2:])
    planes[~(np.abs(planes) < UNSEEN)] = np.nan
    return planes


def _read_npy(path: Path) -> Image:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is cut short, or is not an array of numbers: {error}") from None
    if values.dtype.kind not in "fiub":
        raise InputError(f"{path} holds {values.dtype}, but a map is real.")
    _check_shape(path, values.shape)
    maps = _planes(values)
    return Image(path, maps, [""] * len(maps), [""] * len(maps))


def _labels(header: Any, planes: int) -> list[str]:
    for axis in (3, 4):
        is_stokes = str(header.get(f"CTYPE{axis}", "")).upper().startswith("STOKES")
        if is_stokes and header.get(f"NAXIS{axis}") == planes and f"CRVAL{axis}" in header:
            offsets = np.arange(1, planes + 1) - header.get(f"CRPIX{axis}", 1)
            codes = header[f"CRVAL{axis}"] + offsets * header.get(f"CDELT{axis}", 1)
            return [STOKES_CODES.get(round(code), f"{code:g}") for code in codes]
    for key in ("EXTNAME", "DESCR", "STOKES") if planes == 1 else ():
        if match := LABEL.fullmatch(str(header.get(key, "")).strip().upper()):
            return [match[1].replace("I", "T")]
    return [""] * planes


def _image_hdus(path: Path, hdus: Any, name: str | None) -> list[Any]:
    images = [hdu for hdu in hdus if hdu.is_image and hdu.shape]
    if not images and len(hdus) == 1:
        raise InputError(f"{path} holds no image.")
    if not images or any("HEALPIX" in str(hdu.header.get("PIXTYPE")).upper() for hdu in hdus):
        raise _healpix(path)
    named = [hdu for hdu in images if hdu.name == name]
    stokes = [hdu for hdu in images if _labels(hdu.header, 1) != [""]]
    cube = images[:1] if np.prod(images[0].shape[:-2]) > 1 else []
    chosen = named or cube or (stokes if len(stokes) > 1 else images)
    for hdu in chosen:
        _check_shape(path, hdu.shape)
        if hdu.shape[-2:] != chosen[0].shape[-2:]:
            raise InputError(
                f"{path}: its images differ in shape ({chosen[0].shape}, {hdu.shape})."
            )
    return chosen


def _from_hdus(path: Path, hdus: Any, name: str | None) -> Image:
    images, primary = _image_hdus(path, hdus, name), hdus[0].header
    geometry = read_geometry(path, images[0].header, images[0].shape[-2:])
    planes, labels, units = [], [], []
    for hdu in images:
        planes.append(_planes(hdu.data))
        labels += _labels(hdu.header, len(planes[-1]))
        units += [str(hdu.header.get("BUNIT") or primary.get("BUNIT") or "")] * len(planes[-1])
    headers = [primary, *(hdu.header for hdu in images)]
    stated = {str(h.get(k) or "").strip().upper() for h in headers for k in ("POLCCONV", "POLCONV")}
    if len(stated := stated - {""}) > 1:
        raise InputError(f"{path} states both {' and '.join(sorted(stated))} as POLCCONV.")
    maps = geometry.from_file(np.concatenate(planes))
    return Image(path, maps, labels, units, "".join(stated), geometry)


def read_image(path: Path, name: str | None = None) -> Image:
    """Read a map; from a FITS file with an HDU called `name`, that one alone."""
    kind = file_kind(path)
    if kind == "npy":
        return _read_npy(path)
    if kind != "fits":
        raise InputError(f"{path} is an HDF5 file, but a FITS or .npy map is needed here.")
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            return _from_hdus(path, hdus, name)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        zlib.error,
        fits.VerifyError,
    ) as error:
        raise InputError(f"{path} is cut short or damaged: {error}") from None
