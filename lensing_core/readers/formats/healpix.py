"""HEALPix maps in FITS tables. Only the pixels that are asked for are read."""

import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.choices import file_of
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.formats.healpix_columns import Columns, Purpose, lists_its_pixels
from lensing_core.readers.formats.images import UNSEEN, Contents
from lensing_core.readers.formats.labels import (
    column_unit,
    stated_convention,
    stated_frame,
    stated_unit,
)
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.pixels import Rings
from lensing_core.sky.sphere import Plane
from lensing_core.store.sphere_files import Pixels

# The sheared pixels of the polar caps resolve every direction up to 2.45 nside; the others, more.
ELL_PER_NSIDE = 2.4
CHUNK_PIXELS = 2**22
COARSE_NSIDE = 256  # up to which a partial map gets a table of all pixels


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
        records = np.memmap(
            file_of(path), columns.dtype.newbyteorder(">"), "r", place["datLoc"], rows
        )
    return [np.asarray(records[name]).reshape(rows, -1) for name in columns.names]


def _entries_of(column: Array, numbers: Array) -> Array:
    """Those of a column `[row, entry]`, which is not copied."""
    if column.flags.c_contiguous or column.shape[1] == 1:
        return column.reshape(-1)[numbers]
    return column[np.divmod(numbers, column.shape[1])]


def _chunks(column: Array) -> Iterator[tuple[int, Array]]:
    """Pieces of a column `[row, entry]`, each with the number of its first entry."""
    rows = max(1, CHUNK_PIXELS // column.shape[1])
    for start in range(0, len(column), rows):
        yield start * column.shape[1], column[start : start + rows].ravel()


class _Extension:
    """One table: a full or partial sky, in RING or NESTED order."""

    def __init__(self, path: Path, header: dict[str, Any], table: Any) -> None:
        from ducc0.healpix import Healpix_Base

        self.path, self.columns = path, _columns(path, table)
        self._bad_data = header.get("BAD_DATA")
        self._first_pixel = int(header.get("FIRSTPIX") or 0)
        self._index = self.columns[0] if lists_its_pixels(table) else None
        self.nside = self._nside(header, partial=self._index is not None)
        self.ordering = self._ordering(header)
        self.base = Healpix_Base(self.nside, self.ordering)

    def _ordering(self, header: dict[str, Any]) -> str:
        ordering = str(header.get("ORDERING") or "").strip().upper()
        if ordering not in ("RING", "NESTED", "NEST"):
            stated = f"ORDERING is {ordering!r}" if ordering else "it has no ORDERING"
            raise InputError(f"{self.path}: {stated}, but a HEALPix map must say RING or NESTED.")
        if ordering != "RING" and self.nside & (self.nside - 1):
            raise InputError(f"{self.path} is NESTED, but NSIDE = {self.nside} is no power of two.")
        return ordering[:4]

    def _nside(self, header: dict[str, Any], partial: bool) -> int:
        count = self.columns[0].size
        nside = int(header.get("NSIDE") or (0 if partial else math.isqrt(count // 12)))
        if not 0 < nside < 2**29:
            raise InputError(f"{self.path} has no usable NSIDE.")
        declared = int(header.get("LASTPIX") or -1) + 1 - self._first_pixel
        if not partial and count not in (12 * nside**2, declared):
            raise InputError(
                f"{self.path} has {count} pixels, but NSIDE = {nside} needs {12 * nside**2}."
            )
        return nside

    @cached_property
    def _entry_of_each_pixel(self) -> Array:
        entries = np.full(12 * self.nside**2 + 1, -1, np.int32)  # the last, for false numbers
        listed = self.columns[0].ravel().astype(np.int64)
        entries[np.clip(listed, -1, len(entries) - 1)] = np.arange(len(listed))
        return entries

    def entries_at(self, directions: Array) -> Array:
        """Return where the pixel in each direction stands in the columns, or −1."""
        pixels = self.base.vec2pix(np.ascontiguousarray(directions.T))
        if self._index is None:
            if self.columns[0].size == 12 * self.nside**2 and not self._first_pixel:
                return pixels
            entries = pixels - self._first_pixel
            return np.where((entries >= 0) & (entries < self.columns[0].size), entries, -1)
        if self.nside <= COARSE_NSIDE:
            return self._entry_of_each_pixel[pixels]
        wanted, back = np.unique(pixels, return_inverse=True)
        entries = np.full(len(wanted), -1)
        for start, listed in _chunks(self._index):
            place = np.minimum(np.searchsorted(wanted, listed), len(wanted) - 1)
            found = np.flatnonzero(wanted[place] == listed)
            entries[place[found]] = start + found
        return entries[back]

    def cleaned(self, values: Array) -> Array:
        """Return the values as floats, with NaN for blank ones."""
        out = values.astype(float)
        out[~(np.abs(out) < UNSEEN)] = np.nan
        if isinstance(self._bad_data, int | float) and abs(self._bad_data) < UNSEEN:
            out[np.isclose(out, self._bad_data, rtol=1e-6, atol=0)] = np.nan
        return out


class HealpixMap:
    """The columns of a HEALPix file that serve a `purpose` for these `fields`. Each is a plane."""

    def __init__(self, path: Path, hdus: Any, purpose: Purpose, fields: str) -> None:
        every, primary = Columns(path, hdus), hdus[0].header
        columns = every.for_purpose(purpose, fields)
        tables = {id(column.table): column.table for column in columns}
        opened = {key: _Extension(path, {**primary, **t.header}, t) for key, t in tables.items()}
        self._planes = [(opened[id(column.table)], column.number) for column in columns]
        self.headers = [primary, *(table.header for table in tables.values())]
        self.contents = Contents(
            path=path,
            labels=[column.label for column in columns],
            units=[
                column_unit(column.table, column.number)
                or stated_unit({**primary, **column.table.header})
                for column in columns
            ],
            names=[column.name for column in columns],
            convention=stated_convention(path, self.headers),
            is_weighted=any(header.get("WEIGHTED") is True for header in self.headers),
            choices=every.choices,
        )
        if len({extension.nside for extension in opened.values()}) > 1:
            raise InputError(f"{path}: its extensions differ in NSIDE. {every.choices}")
        self.nside, self._base = self._planes[0][0].nside, self._planes[0][0].base
        self._area = 4 * math.pi / (12 * self.nside**2)

    def stated_frame(self, key: str) -> str:
        return stated_frame(self.contents.path, self.headers, key)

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

    def values_at(self, directions: Array) -> Array:
        entries = {table: table.entries_at(directions) for table in dict(self._planes)}
        values = np.full((len(self._planes), directions.shape[1]), np.nan)
        for row, (extension, number) in zip(values, self._planes, strict=True):
            column, found = extension.columns[number], entries[extension]
            held = slice(None) if (found >= 0).all() else found >= 0
            row[held] = extension.cleaned(_entries_of(column, found[held]))
        return values

    def pixels(self) -> Pixels:
        ordering = "RING" if self._planes[0][0].ordering == "RING" else "NESTED"
        return Pixels((12 * self.nside**2,), {"NSIDE": self.nside, "ORDERING": ordering})

    def rings(self) -> Rings:
        return Rings.healpix(self.nside)

    def numbers_at(self, directions: Array) -> Array:
        return self._base.vec2pix(np.ascontiguousarray(directions.T))

    def mean_density(self, planes: list[int], power: int = 1) -> float:
        total, count = 0.0, 0
        for extension, number in (self._planes[plane] for plane in planes):
            for _, chunk in _chunks(extension.columns[number]):
                values = extension.cleaned(chunk)
                total += np.sum(values[values > 0] ** power)
                count += int(np.count_nonzero(values > 0))
        return total / max(count, 1) / self._area
