"""Tables of numbers in text files, as people save them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.config.text import read_text
from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

LARGEST_TABLE_BYTES = 2**27
LARGEST_ELL = 1_000_000
_COMMENT = re.compile(r"[#%!]|//")
_COLUMN_BREAK = re.compile(r";|[^,\s]\s+[^,\s]")  # beside one of these, a comma is a decimal mark
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))")


@dataclass(frozen=True, eq=False)
class Table:
    """`columns` is `[column, row]`. `header` holds the lines above the first row."""

    path: Path
    columns: Array
    header: list[str]


def _numbers(line: str) -> list[float] | None:
    line = line.replace('"', "").replace("'", "").strip()
    if "," in line and _COLUMN_BREAK.search(line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    if re.search(r"[,;]\s*[,;]\s*[^,;\s]", line):  # an empty cell would shift the columns
        return None
    words = line.replace(",", " ").replace(";", " ").split()
    try:
        return [float(word) for word in words]
    except ValueError:
        try:
            return [float(_FORTRAN_EXPONENT.sub("e", word)) for word in words]
        except ValueError:
            return None


def _starts_with_number(line: str) -> bool:
    """A damaged first row must not pass for a title."""
    words = re.split(r"[\s,;]+", line.strip())
    return 2 * sum(bool(_numbers(word)) for word in words) > len(words) and bool(_numbers(words[0]))


def read_table(path: Path) -> Table:
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, LARGEST_TABLE_BYTES).splitlines(), 1):
        content = _COMMENT.split(line, maxsplit=1)[0]
        row = _numbers(content)
        if row is None and (rows or _starts_with_number(content)):
            raise InputError(f"{path}, line {number}: {line.strip()[:60]!r} is not all numbers.")
        if not row:
            if not rows and line.strip():
                header.append(line)
        elif rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number} has {len(row)} columns, but the lines above have "
                f"{len(rows[0])}. Is the file cut short?"
            )
        else:
            rows.append(row)
    if len(rows) < 2 or len(rows[0]) < 2:
        raise InputError(f"{path} holds no table: expected rows of ℓ and at least one value.")
    return Table(path, np.array(rows).T, header)


def by_multipole(table: Table, ell_column: int = 0) -> Array:
    """The columns in order of ℓ, from ℓ = 2 on. Below that, files hold anything."""
    ell = table.columns[ell_column]
    if not (np.isfinite(ell).all() and ell.min() >= 0 and 10 <= ell.max() <= LARGEST_ELL):
        raise InputError(
            f"{table.path}: column {ell_column + 1} runs from {ell.min():g} to {ell.max():g}, so "
            "it is not ℓ. If it is an angle, transform the radial profile to ℓ first."
        )
    values, counts = np.unique(ell, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{table.path}: ℓ = {values[counts.argmax()]:g} occurs more than once.")
    order = np.argsort(ell)
    columns = table.columns[:, order[ell[order] >= 2]]
    if columns.shape[1] < 2:
        raise InputError(f"{table.path} has fewer than two rows above ℓ = 1.")
    if not np.isfinite(columns).all():
        at = columns[ell_column, np.isfinite(columns).all(axis=0).argmin()]
        raise InputError(f"{table.path}: the row of ℓ = {at:g} has a value that is not finite.")
    return columns
