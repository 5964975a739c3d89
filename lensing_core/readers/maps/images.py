"""Maps in FITS and `.npy` files, with what the file says about them."""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lensing_core.config.schema import LARGEST_SIDE
from lensing_core.errors import InputError
from lensing_core.readers.maps.wcs import read_geometry
from lensing_core.sky.grid import Array
from lensing_core.store.geometry import Geometry

SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5", b"SIMPLE": "fits"}
UNSEEN = 1e29  # HEALPix marks missing pixels by −1.6375e30
STOKES_CODES = {1: "T", 2: "Q", 3: "U", 4: "V"}
LABEL = re.compile(
    r"(?:STOKES[ _-]?|MAP[ _-]?)?([TIQUVEB])(?:EMPERATURE|[ _-]?(?:STOKES|MAP|POLARI[SZ]ATION))?"
)


class Described(Protocol):
    """What a file says about its planes. A label is a component, or a pair of them for a weight."""

    @property
    def path(self) -> Path: ...
    @property
    def labels(self) -> list[str]: ...
    @property
    def units(self) -> list[str]: ...
    @property
    def convention(self) -> str: ...
    @property
    def is_weighted(self) -> bool: ...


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
    polarization_axes: str = ""
    is_weighted: bool = False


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


def is_image(path: Path) -> bool:
    """Return whether a file is in FITS or NumPy's format, rather than text."""
    try:
        return bool(file_kind(path))
    except InputError:
        return False


def _check_shape(path: Path, shape: tuple[int, ...], largest_side: float = LARGEST_SIDE) -> None:
    if len(shape) == 1 or (len(shape) == 2 and shape[0] <= 3 and shape[1] % 12 == 0):
        raise _healpix(path)
    if len(shape) < 2 or min(shape) < 1 or np.prod(shape[:-2]) > 9:
        raise InputError(f"{path} has shape {shape}, but a map is [y, x] or [component, y, x].")
    if max(shape) > largest_side:
        size = np.prod(shape, dtype=float) * 8 / 2**30
        raise InputError(
            f"{path} has shape {shape} ({size:.1f} GiB); the limit is {LARGEST_SIDE}². Cut patches "
            "from it with data.patches."
        )


def _healpix(path: Path) -> InputError:
    return InputError(
        f"{path} is a HEALPix map or a table, not an image. To cut patches from a HEALPix map in "
        "FITS, give a grid and data.patches, such as [{ra_deg: 30, dec_deg: -55}]."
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


def label_of(name: str) -> str:
    """Return the component that an HDU or a column of this name holds, or "" if it names none."""
    name = name.strip().upper()
    if re.fullmatch("[TIQU]{2}", name):
        return name.replace("I", "T")
    match = LABEL.fullmatch(name)
    return match[1].replace("I", "T") if match else ""


def _labels(header: Any, planes: int) -> list[str]:
    for axis in (3, 4):
        is_stokes = str(header.get(f"CTYPE{axis}", "")).upper().startswith("STOKES")
        if is_stokes and header.get(f"NAXIS{axis}") == planes and f"CRVAL{axis}" in header:
            offsets = np.arange(1, planes + 1) - header.get(f"CRPIX{axis}", 1)
            codes = header[f"CRVAL{axis}"] + offsets * header.get(f"CDELT{axis}", 1)
            return [STOKES_CODES.get(round(code), f"{code:g}") for code in codes]
    for key in ("POLTYPE", "WTYPE", "EXTNAME", "DESCR", "STOKES") if planes == 1 else ():
        if label := label_of(str(header.get(key, ""))):
            return [label]
    return [""] * planes


def image_hdus(
    path: Path, hdus: Any, name: str | None = None, largest_side: float = LARGEST_SIDE
) -> list[Any]:
    """Return the HDUs of an open FITS file that hold the map; the one called `name`, if any is."""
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
        _check_shape(path, hdu.shape, largest_side)
        if hdu.shape[-2:] != chosen[0].shape[-2:]:
            raise InputError(
                f"{path}: its images differ in shape ({chosen[0].shape}, {hdu.shape})."
            )
    return chosen


def stated_convention(path: Path, headers: list[Any]) -> str:
    """Return the polarization convention that the headers state, or ""."""
    stated = {str(h.get(k) or "").strip().upper() for h in headers for k in ("POLCCONV", "POLCONV")}
    if len(stated := stated - {""}) > 1:
        raise InputError(f"{path} states both {' and '.join(sorted(stated))} as POLCCONV.")
    return "".join(stated)


def stated_unit(header: Any) -> str:
    """Return BUNIT, or else the UNITS that spt3g_software writes, or ""."""
    unit = str(header.get("BUNIT") or header.get("UNITS") or "").strip()
    return "" if unit.lower() in ("none", "unknown") else unit


def _polarization_axes(header: Any) -> str:
    if "FLATPOL" in header:  # spt3g_software's word for it
        return "pixels" if header["FLATPOL"] else "meridians"
    return str(header.get("POLAXES", "")).strip().lower()


def describe_planes(path: Path, hdus: Any, images: list[Any]) -> tuple[list[str], list[str], str]:
    """Return the label and the unit of each plane of the `images`, and their convention."""
    primary, labels, units = hdus[0].header, [], []
    for hdu in images:
        planes = int(np.prod(hdu.shape[:-2]))
        labels += _labels(hdu.header, planes)
        units += [stated_unit(hdu.header) or stated_unit(primary)] * planes
    return labels, units, stated_convention(path, [primary, *(hdu.header for hdu in images)])


@contextmanager
def open_fits(path: Path, memory_map: bool = False) -> Iterator[Any]:
    """Open a FITS file. Any damage that shows inside the block becomes an `InputError`."""
    from astropy.io import fits

    damage = (OSError, ValueError, TypeError, KeyError, EOFError, zlib.error, fits.VerifyError)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(path, memmap=None if memory_map else False) as hdus,
        ):
            yield hdus
    except InputError:
        raise
    except damage as error:
        raise InputError(f"{path} is cut short or damaged: {error}") from None


def read_image(path: Path, name: str | None = None) -> Image:
    """Read a map; from a FITS file with an HDU called `name`, that one alone."""
    kind = file_kind(path)
    if kind == "npy":
        return _read_npy(path)
    if kind != "fits":
        raise InputError(f"{path} is an HDF5 file, but a FITS or .npy map is needed here.")
    with open_fits(path) as hdus:
        images = image_hdus(path, hdus, name)
        header = images[0].header
        geometry = read_geometry(path, header, images[0].shape[-2:])
        maps = geometry.from_file(np.concatenate([_planes(hdu.data) for hdu in images]))
        labels, units, convention = describe_planes(path, hdus, images)
        of_q = images[labels.index("Q")].header if "Q" in labels[: len(images)] else header
        return Image(
            path=path,
            maps=maps,
            labels=labels,
            units=units,
            convention=convention,
            geometry=geometry,
            polarization_axes=_polarization_axes(of_q),
            is_weighted=header.get("WEIGHTED") is True,
        )
