"""Observation matrices, as TOAST and `scipy.sparse.save_npz` write them.

Such a file is compressed and may hold gigabytes. So it is read in pieces, and the part that a
channel needs is written once to plain files, which all jobs on a node map into the same memory.
"""

import math
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from lensing_core.compute.sparse import SparseMatrix
from lensing_core.config.limits import BASE_BYTES, available_memory
from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

KEY = "instrument.observation_matrix"
ENTRIES_TOGETHER = 2**22
ROUNDING = 1e-9  # smaller entries are dropped. They are nearly half of some of TOAST's.
LEAST_LEAK = 1e-6  # an entry from I to Q or U
USUAL_DIAGONAL = (0.02, 1.5)  # in the median: a filter keeps most of each pixel
ENTRY_BYTES = 8
PARTS = {"values": np.float32, "columns": np.int32, "starts": np.int64}


class _Stream:
    """One array of an `.npz` file, to be read from its start."""

    def __init__(self, file: IO[bytes]) -> None:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
        )
        shape, _, self._dtype = read(file)
        self._file, self.length = file, math.prod(shape)

    def take(self, count: int) -> Array:
        return np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype, count)


class MatrixFile:
    """The matrix at `path`, for a HEALPix map whose pixels it counts in this `ordering`.

    Attributes
    ----------
    entries, side
        The numbers of its stored entries, and of its rows.
    """

    def __init__(self, path: Path, ordering: str) -> None:
        self.path, self.ordering = path, ordering
        if path.name.endswith((".indptr.npy", ".indices.npy", ".data.npy")):
            raise self.fault("is one of TOAST's slices. Combine them: toast_obsmatrix_combine")
        with self._arrays("format", "shape", "data") as (layout, shape, values):
            kind, sides = np.asarray(layout.take(1)[0]).astype(str), shape.take(shape.length)
            self.entries, self.side = values.length, int(sides[0])
        if kind != "csr":
            raise self.fault(f"is stored as {kind}. Save `matrix.tocsr()`, as TOAST does")
        if len(sides) != 2 or sides[0] != sides[1]:
            raise self.fault(f"is {' × '.join(map(str, sides))}, and so not square")

    def fault(self, text: str) -> InputError:
        """Return an error that names the file, and goes on with this `text`."""
        return InputError(f"{KEY}: {self.path} {text}.")

    @contextmanager
    def _arrays(self, *names: str) -> Iterator[list[_Stream]]:
        try:
            with ExitStack() as stack:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                yield [_Stream(stack.enter_context(archive.open(f"{n}.npy"))) for n in names]
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, IndexError):
            raise self.fault(
                "is damaged, or is no sparse matrix as scipy.sparse.save_npz writes one"
            ) from None

    def check_memory(self, share: float) -> None:
        """Refuse it unless this `share` of the memory that it needs is free."""
        if share * (needed := BASE_BYTES + ENTRY_BYTES * self.entries) > available_memory():
            raise self.fault(
                f"needs {needed / 2**30:.1f} GiB of memory, but {available_memory() / 2**30:.1f} "
                "GiB are available. Use a larger node, or a matrix of a lower nside"
            )

    def pieces(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the rows, columns and values of the entries that are more than rounding."""
        with self._arrays("indptr", "indices", "data") as (pointers, columns, values):
            starts = pointers.take(self.side + 1)
            for first in range(0, self.entries, ENTRIES_TOGETHER):
                count = min(ENTRIES_TOGETHER, self.entries - first)
                lengths = np.diff(np.clip(starts, first, first + count))
                piece = np.repeat(np.arange(self.side), lengths), columns.take(count)
                if not np.isfinite(taken := values.take(count)).all():
                    raise self.fault("holds NaN or infinite entries")
                if piece[1].min() < 0 or piece[1].max() >= self.side:
                    raise self.fault("has columns beyond its own size, and so is damaged")
                kept = np.abs(taken) > ROUNDING
                yield piece[0][kept], piece[1][kept], taken[kept]


class MatrixOnMap:
    """A matrix `file` for the map at `path`, which has this `nside`. Pixels are in RING order."""

    def __init__(self, file: MatrixFile, path: Path, nside: int) -> None:
        self.file, self._nside, self._pixels = file, nside, 12 * nside**2
        if file.side not in (2 * self._pixels, 3 * self._pixels):
            raise file.fault(
                f"has {file.side:,} rows, but {path} has nside {nside}, which needs "
                f"{3 * self._pixels:,} for I, Q and U, or {2 * self._pixels:,} for Q and U"
            )
        if file.ordering == "nested" and nside & (nside - 1):
            raise file.fault(f"cannot be nested, since the nside of {path} is no power of two")
        self._stokes = file.side // self._pixels
        self._has_row, self._has_column = np.zeros((2, file.side), bool)
        self.leaks_t, diagonals, first_q = False, [np.zeros(0)], file.side - 2 * self._pixels
        for rows, columns, values in file.pieces():
            self._has_row[rows] = self._has_column[columns] = True
            diagonals.append(values[rows == columns])
            leaks = values[(rows >= first_q) & (columns < first_q)]
            self.leaks_t |= bool(np.any(np.abs(leaks) > LEAST_LEAK))
        diagonal = np.concatenate(diagonals)
        usual = float(np.median(diagonal)) if len(diagonal) else 0.0
        if "noiseweighted" in file.path.name or not USUAL_DIAGONAL[0] < usual < USUAL_DIAGONAL[1]:
            raise file.fault(
                f"is no observation matrix: its diagonal is about {usual:.2g}. If it is TOAST's "
                "noise-weighted matrix, give the plain obs_matrix.npz"
            )

    @cached_property
    def _in_its_order(self) -> Array:
        """Its number for each pixel."""
        from ducc0.healpix import Healpix_Base

        pixels = np.arange(self._pixels)
        is_nested = self.file.ordering == "nested"
        return Healpix_Base(self._nside, "NEST").ring2nest(pixels) if is_nested else pixels

    def _by_pixel(self, flags: Array) -> Array:
        return np.max(flags.reshape(self._stokes, -1)[-2:], axis=0)[self._in_its_order]

    @property
    def written(self) -> Array:
        """True for the pixels that have a row."""
        return self._by_pixel(self._has_row)

    @property
    def read(self) -> Array:
        """True for the pixels that have a column."""
        return self._by_pixel(self._has_column)

    def in_its_order(self, pixels: Array) -> Array:
        """Return the indices that sort these `pixels` as its rows come."""
        return np.argsort(self._in_its_order[pixels])

    def places(self, pixels: Array) -> Array:
        """Return its indices `[component, pixel]` of these `pixels`. I counts only if it leaks."""
        stokes = np.arange(self._stokes)[-3 if self.leaks_t else -2 :]
        return stokes[:, None] * self._pixels + self._in_its_order[pixels]


def _unpack(file: MatrixFile, places: Array, has_data: Array, u_sign: int, folder: Path) -> None:
    ours = np.full(file.side, -1, np.int32)
    ours[places.ravel()] = np.arange(places.size)
    is_wanted = np.append(np.tile(has_data, len(places)), False)
    signs = np.repeat([1] * (len(places) - 1) + [u_sign], places.shape[1])
    lengths = np.zeros(places.size, np.int64)
    with (folder / "values").open("wb") as of_values, (folder / "columns").open("wb") as of_columns:
        for its_rows, its_columns, values in file.pieces():
            rows, columns = ours[its_rows], ours[its_columns]
            kept = is_wanted[rows] & (columns >= 0)
            rows, columns = rows[kept], columns[kept]
            (values[kept] * signs[rows] * signs[columns]).astype(np.float32).tofile(of_values)
            columns.tofile(of_columns)
            lengths += np.bincount(rows, minlength=places.size)
    np.append(0, np.cumsum(lengths)).tofile(folder / "starts")


def mapped(
    file: MatrixFile, places: Array, has_data: Array, u_sign: int, folder: Path
) -> SparseMatrix:
    """Return part of the matrix in a `file`, mapped from a `folder` that is made if need be.

    Parameters
    ----------
    places
        The matrix's indices `[component, pixel]` that are kept, in rising order.
    has_data
        True for those pixels whose rows are kept.
    u_sign
        −1 if its U is that of the IAU.
    """
    partial = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        if not folder.exists():
            partial.mkdir(parents=True)
            _unpack(file, places, has_data, u_sign, partial)
            partial.rename(folder)
    except OSError as error:
        if not folder.exists():  # otherwise another job was quicker
            raise InputError(f"Cannot write {folder}: {error.strerror}.") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    parts: dict[str, Any] = {n: np.memmap(folder / n, dtype, "r") for n, dtype in PARTS.items()}
    return SparseMatrix(**parts)
