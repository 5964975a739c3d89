"""Tables in any kind of file: text, FITS or `.npy`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.choices import choice_in, positions
from lensing_core.errors import InputError
from lensing_core.readers.formats import files
from lensing_core.readers.formats.labels import column_unit
from lensing_core.readers.tables.headers import Label, labels_of
from lensing_core.readers.tables.text import Table, read_text_table
from lensing_core.sky.grid import Array

MOST_COLUMNS = 20  # of a bare array. One with more is an image.


def _of_array(path: Path, values: Array) -> Table:
    """The longer axis runs along the rows."""
    columns = np.atleast_2d(np.array(values, float).squeeze())
    if columns.ndim > 2 or min(columns.shape) > MOST_COLUMNS:
        raise InputError(f"{path} is an image of shape {values.shape}, but a table is needed here.")
    columns = columns.T if len(columns) > columns.shape[1] else columns
    return Table(path, columns, [], (False,) * len(columns))


def _of_fits_table(path: Path, hdu: Any) -> Table:
    """Its columns' names and units become a header line, as a text file would have it."""
    numeric = [column for column in hdu.columns if hdu.data[column.name].dtype.kind in "fiu"]
    values = [np.ravel(hdu.data[column.name]).astype(float) for column in numeric]
    if len({len(column) for column in values}) != 1 or files.holds_harmonics(hdu):
        raise InputError(
            f"{path} is no table of curves: its columns are {', '.join(hdu.columns.names)}."
        )
    units = {name: column_unit(hdu, number) for number, name in enumerate(hdu.columns.names)}
    names = [f"{c.name}[{units[c.name]}]" if units[c.name] else c.name for c in numeric]
    return Table(path, np.array(values), ["; ".join(names)], (False,) * len(names))


def _read_fits(path: Path) -> tuple[Table, list[str]]:
    with files.open_fits(path) as hdus:
        chosen, columns = files.chosen_parts(path, hdus)
        usable = [hdu for hdu in chosen or hdus if hdu.size and not files.is_healpix(hdu)]
        tables = [hdu for hdu in usable if not hdu.is_image] or usable
        if not tables:
            raise InputError(f"{path} holds a HEALPix map or nothing, but a table is needed here.")
        if len(tables) > 1:
            advice = files.how_to_choose_hdus(path, hdus, tables)
            raise InputError(f"{path} holds several tables. {advice}")
        (hdu,) = tables
        return _of_array(path, hdu.data) if hdu.is_image else _of_fits_table(path, hdu), columns


def holds_an_image(path: Path) -> bool:
    """Return whether a file holds an image, rather than a table."""
    if (kind := files.binary_kind(path)) != "fits":
        shape = files.load_npy(path).shape if kind == "npy" else ()
        return len(shape) > 2 or (len(shape) == 2 and min(shape) > 2)
    with files.open_fits(path) as hdus:
        among = files.chosen_parts(path, hdus)[0] or hdus
        return any(hdu.is_image and len(hdu.shape) > 1 for hdu in among)


def read_table(path: Path, least_columns: int = 2) -> tuple[Table, list[str]]:
    """Return a file's table, and the names or numbers of any columns that `path` chooses."""
    kind, choice = files.binary_kind(path), choice_in(path)
    if kind == "hdf5":
        raise InputError(f"{path} is an HDF5 file, but a table in text or FITS is needed here.")
    if kind == "fits":
        return _read_fits(path)
    table = _of_array(path, files.load_npy(path)) if kind else read_text_table(path, least_columns)
    return table, choice[-1] if choice else []


def column_names(table: Table, labels: list[Label] | None) -> list[str]:
    """Return what brackets can call each column, besides its number."""
    names = [label.text.partition("[")[0].strip(" \"'") for label in labels or ()]
    return names or [""] * len(table.columns)


def chosen_columns(table: Table, labels: list[Label] | None, chosen: list[str]) -> list[int]:
    """Return the places of the columns that the user has `chosen`, by name or by number."""
    return positions(table.path, chosen, "column", column_names(table, labels))


def chosen_column(table: Table, labels: list[Label] | None, chosen: list[str]) -> int | None:
    """Return the place of the one column that the user has `chosen`, if any."""
    return chosen_columns(table, labels, chosen[:1])[0] if chosen else None


def read_labelled(
    path: Path, names_the_axis: Callable[[Label], bool]
) -> tuple[Table, list[Label] | None, list[int]]:
    """Return a file's table, the labels of its columns, and which of them `path` chooses.

    A header counts if a label in it `names_the_axis`, or if it has the names that were chosen. A
    table without one loses its columns of text.
    """
    table, chosen = read_table(path)
    labels = labels_of(table, names_the_axis)
    if not labels and (names := {word.upper() for word in chosen if not word.isdecimal()}):
        labels = labels_of(table, lambda label: label.text.upper() in names)
    table = table if labels else table.without_text()
    return table, labels, chosen_columns(table, labels, chosen)
