"""HEALPix maps in FITS tables. Only the pixels that are asked for are read."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.maps.images import UNSEEN, label_of, stated_convention, stated_unit
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.sphere import Plane

# The sheared pixels of the polar caps resolve every direction up to 2.45 nside; the others, more.
ELL_PER_NSIDE = 2.4
CHUNK_PIXELS = 2**22
FRAMES = {
    "C": "equatorial",
    "Q": "equatorial",
    "CELESTIAL": "equatorial",
    "EQUATORIAL": "equatorial",
    "ICRS": "equatorial",
    "G": "galactic",
    "GALACTIC": "galactic",
    "E": "ecliptic",
    "ECLIPTIC": "ecliptic",
}
HIT_COLUMNS = ("HITS", "HIT", "NHITS", "N_HITS", "N_OBS", "NOBS")


def healpix_table(hdus: Any) -> Any | None:
    """Return the HDU of an open FITS file that holds a HEALPix map, if any does."""
    for hdu in hdus[1:]:
        says_so = "HEALPIX" in str(hdu.header.get("PIXTYPE")).upper() or "NSIDE" in hdu.header
        if says_so and not hdu.is_image:
            return hdu
    return None


def _columns(path: Path, table: Any) -> list[Array]:
    """Each column as `[row, entry]`, mapped from the disk where it is stored plainly.

    Astropy would map it too, but copies the whole table when the file is closed.
    """
    columns, rows, place = table.columns, table.header["NAXIS2"], table.fileinfo()
    is_scaled = any(column.bscale or column.bzero for column in columns)
    is_binary = table.header["XTENSION"] == "BINTABLE" and "L" not in "".join(columns.formats)
    if place["file"].compression or is_scaled or not is_binary:
        records = table.data
    else:
        records = np.memmap(path, columns.dtype.newbyteorder(">"), "r", place["datLoc"], rows)
    return [np.asarray(records[name]).reshape(rows, -1) for name in columns.names]


def _chunks(column: Array) -> Iterator[tuple[int, Array]]:
    """Pieces of a column `[row, entry]`, each with the number of its first entry."""
    rows = max(1, CHUNK_PIXELS // column.shape[1])
    for start in range(0, len(column), rows):
        yield start * column.shape[1], column[start : start + rows].ravel()


class HealpixMap:
    """A full or partial sky, in RING or NESTED order. Each column of the table is a plane."""

    def __init__(self, path: Path, hdus: Any, hits: bool = False) -> None:
        from ducc0.healpix import Healpix_Base

        self.path, table = path, healpix_table(hdus)
        assert table is not None
        header = {**hdus[0].header, **table.header}
        self.convention = stated_convention(path, [hdus[0].header, table.header])
        self.frame = self._frame(str(header.get("COORDSYS") or "").strip().upper())
        self._bad_data = header.get("BAD_DATA")
        self.is_weighted = header.get("WEIGHTED") is True
        self._first_pixel = int(header.get("FIRSTPIX") or 0)
        names = [name.upper() for name in table.columns.names]
        columns = _columns(path, table)
        scheme = str(header.get("INDXSCHM") or header.get("OBJECT")).strip().upper()
        explicit = scheme in ("EXPLICIT", "PARTIAL") or names[0] == "PIXEL"
        self._index = columns[0] if explicit else None
        chosen = self._chosen(names, range(explicit, len(names)), hits)
        self._columns = [columns[i] for i in chosen]
        self.labels = [label_of(names[i]) for i in chosen]
        self.units = [
            stated_unit(header | {"BUNIT": table.columns[i].unit or header.get("BUNIT")})
            for i in chosen
        ]
        self.nside = self._nside(header, partial=explicit or scheme == "PARTIAL")
        self._base = Healpix_Base(self.nside, self._ordering(header))
        self._area = 4 * math.pi / (12 * self.nside**2)

    def _chosen(self, names: list[str], candidates: range, hits: bool) -> list[int]:
        """Released maps carry hits and covariances in further columns."""
        counts = [i for i in candidates if hits and names[i] in HIT_COLUMNS]
        stokes = [i for i in candidates if label_of(names[i])]
        if not (chosen := counts[:1] or stokes or list(candidates)):
            raise InputError(f"{self.path} has pixel numbers, but no column of values.")
        return chosen

    def _frame(self, code: str) -> str:
        if code and code not in FRAMES and code != "UNKNOWN":
            raise InputError(f"{self.path}: COORDSYS is {code!r}, but must be C, G or E.")
        return FRAMES.get(code, "")

    def _ordering(self, header: dict[str, Any]) -> str:
        ordering = str(header.get("ORDERING") or "").strip().upper()
        if ordering not in ("RING", "NESTED", "NEST"):
            stated = f"ORDERING is {ordering!r}" if ordering else "it has no ORDERING"
            raise InputError(f"{self.path}: {stated}, but a HEALPix map must say RING or NESTED.")
        if ordering != "RING" and self.nside & (self.nside - 1):
            raise InputError(f"{self.path} is NESTED, but NSIDE = {self.nside} is no power of two.")
        return ordering[:4]

    def _nside(self, header: dict[str, Any], partial: bool) -> int:
        count = self._columns[0].size
        nside = int(header.get("NSIDE") or (0 if partial else math.isqrt(count // 12)))
        if not 0 < nside < 2**29:
            raise InputError(f"{self.path} has no usable NSIDE.")
        declared = int(header.get("LASTPIX") or -1) + 1 - self._first_pixel
        if not partial and count not in (12 * nside**2, declared):
            raise InputError(
                f"{self.path} has {count} pixels, but NSIDE = {nside} needs {12 * nside**2}."
            )
        return nside

    def describe(self) -> str:
        return f"nside {self.nside}"

    def ell_limit(self, plane: Plane, radius: float) -> float:
        return ELL_PER_NSIDE * self.nside

    def window(self, plane: Plane) -> PixelWindow:
        side = math.sqrt(self._area) / ARCMIN
        return PixelWindow(side, side, healpix=True)

    def pixels_near(self, plane: Plane, radius: float) -> Array:
        centre = np.array([math.pi / 2 - plane.latitude, plane.longitude])
        spans = self._base.query_disc(centre, radius)
        pixels = np.concatenate([np.arange(start, stop) for start, stop in spans])
        return self._base.pix2vec(pixels).T

    def areas_at(self, directions: Array) -> Array:
        return np.full(directions.shape[1], self._area)

    def _entries(self, pixels: Array) -> Array:
        """Where each pixel stands in the columns, or −1."""
        if self._index is None:
            entries = pixels - self._first_pixel
            return np.where((entries >= 0) & (entries < self._columns[0].size), entries, -1)
        wanted, back = np.unique(pixels, return_inverse=True)
        entries = np.full(len(wanted), -1)
        for start, listed in _chunks(self._index):
            place = np.minimum(np.searchsorted(wanted, listed), len(wanted) - 1)
            found = np.flatnonzero(wanted[place] == listed)
            entries[place[found]] = start + found
        return entries[back]

    def _cleaned(self, values: Array) -> Array:
        out = values.astype(float)
        out[~(np.abs(out) < UNSEEN)] = np.nan
        if isinstance(self._bad_data, int | float):
            out[np.isclose(out, self._bad_data, rtol=1e-6, atol=0)] = np.nan
        return out

    def values_at(self, directions: Array) -> Array:
        entries = self._entries(self._base.vec2pix(np.ascontiguousarray(directions.T)))
        values = np.full((len(self._columns), len(entries)), np.nan)
        held = entries >= 0
        for row, column in zip(values, self._columns, strict=True):
            row[held] = self._cleaned(column[np.divmod(entries[held], column.shape[1])])
        return values

    def mean_density(self, planes: list[int]) -> float:
        total, count = 0.0, 0
        for plane in planes:
            for _, chunk in _chunks(self._columns[plane]):
                values = self._cleaned(chunk)
                total += values[values > 0].sum()
                count += int(np.count_nonzero(values > 0))
        return total / max(count, 1) / self._area
