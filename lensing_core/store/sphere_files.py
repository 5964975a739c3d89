"""HEALPix and CAR files that are filled in piece by piece, and never held in memory."""

import math
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.sky.grid import Array
from lensing_core.store.export_folder import our_cards

BLOCK_BYTES = 2880  # a FITS file is a whole number of these
ROW_PIXELS = 1024  # as HEALPix's own tools write them
COORDSYS = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}
STOKES_CODES = {"I": 1.0, "Q": 2.0}


@dataclass(frozen=True)
class Pixels:
    """Those of a HEALPix map, with one side in `shape`, or of an image. `cards` describe them."""

    shape: tuple[int, ...]
    cards: dict[str, Any]

    @property
    def count(self) -> int:
        return math.prod(self.shape)


def _table_header(pixels: Pixels, planes: Sequence[str], unit: str, frame: str) -> Any:
    from astropy.io import fits

    width = math.gcd(pixels.count, ROW_PIXELS)
    names = {"I": "TEMPERATURE", "Q": "Q_POLARISATION", "U": "U_POLARISATION"}
    columns = [fits.Column(names.get(name, name), f"{width}E", unit or None) for name in planes]
    header = fits.BinTableHDU.from_columns(columns).header
    header.update(NAXIS2=pixels.count // width, PIXTYPE="HEALPIX", **pixels.cards)
    header.update(FIRSTPIX=0, LASTPIX=pixels.count - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    if frame:
        header["COORDSYS"] = COORDSYS[frame]
    return header


def _image_header(pixels: Pixels, planes: Sequence[str], unit: str) -> Any:
    from astropy.io import fits

    header = fits.PrimaryHDU(np.zeros((1,) * (2 + (len(planes) > 1)), np.float32)).header
    header.update(NAXIS1=pixels.shape[1], NAXIS2=pixels.shape[0], BUNIT=unit, **pixels.cards)
    if len(planes) > 1:
        header.update(NAXIS3=len(planes), CTYPE3="STOKES", CRPIX3=1.0, CDELT3=1.0)
        header["CRVAL3"] = STOKES_CODES[planes[0]]
    return header


class SphereFile:
    """An open file with some planes, all zero at first."""

    def __init__(self, values: Array, is_table: bool) -> None:
        self._values, self._is_table = values, is_table

    def put(self, numbers: Array, planes: Array) -> None:
        """Set the pixels with these `numbers` to `[plane, pixel]`, in the file's last planes."""
        last = slice(-len(planes), None)
        if self._is_table:
            rows, entries = np.divmod(numbers, self._values.shape[2])
            self._values[rows, last, entries] = planes.T
        else:
            self._values[last, numbers] = planes


@contextmanager
def sphere_file(
    path: Path, pixels: Pixels, planes: Sequence[str], unit: str, frame: str
) -> Iterator[SphereFile]:
    """Yield a file with these `planes`, which appears at `path` only if all goes well.

    It has these `pixels`, and states its `unit` and `frame`.
    """
    from astropy.io import fits

    is_table = len(pixels.shape) == 1
    if is_table:
        headers = [fits.PrimaryHDU().header, _table_header(pixels, planes, unit, frame)]
        shape: tuple[int, ...] = (-1, len(planes), math.gcd(pixels.count, ROW_PIXELS))
    else:
        headers, shape = [_image_header(pixels, planes, unit)], (len(planes), -1)
    headers[-1].update(POLCCONV="COSMO", **our_cards(path.stem))
    start, size = "".join(h.tostring() for h in headers).encode(), len(planes) * pixels.count
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(start)
            file.truncate(len(start) + BLOCK_BYTES * math.ceil(4 * size / BLOCK_BYTES))
        values = np.memmap(partial, ">f4", "r+", len(start), size)
        yield SphereFile(values.reshape(shape), is_table)
        values.flush()
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
