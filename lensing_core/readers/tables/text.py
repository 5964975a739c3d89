"""Tables of numbers in text files, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.config.text import read_text
from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

LARGEST_TABLE_BYTES = 2**27
LARGEST_ELL = 1_000_000
_COMMENT = re.compile(r"[#%!]|//")
_SPACE_BETWEEN_CELLS = re.compile(r"[^,\s]\s+[^,\s]")
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"|(\S+)')
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))")
_SPACE_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’\u202f\u2009]\d{3})+(?:[.,]\d*)?")
_GROUPS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_BLANKS = ("-", "--", "na", "n/a", "none", "null")  # they stand for a missing number


@dataclass(frozen=True, eq=False)
class Table:
    """`columns` is `[column, row]`, with NaN for text. `header` holds the lines above the rows.

    `is_text` says which columns hold words throughout.
    """

    path: Path
    columns: Array
    header: list[str]
    is_text: tuple[bool, ...] = ()

    def without_text(self) -> "Table":
        kept = [not is_text for is_text in self.is_text]
        return Table(self.path, self.columns[kept], self.header, (False,) * sum(kept))


def _by_delimiter(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _by_spaces(line: str) -> list[str]:
    return [quoted or bare.rstrip(",") for quoted, bare in _QUOTED_OR_BARE.findall(line)]


def _by_tabs(line: str) -> list[str]:
    """Some programs mix tabs and spaces, so a space splits a cell that is several numbers."""
    cells = []
    for cell in filter(None, _by_delimiter(line, "\t")):
        is_several = not _SPACE_GROUPS.fullmatch(cell) and all(map(_is_number, cell.split()))
        cells += cell.split() if is_several else [cell]
    return cells


def _is_number(cell: str) -> bool:
    return _number(cell.replace(",", "").replace(".", "", max(0, cell.count(".") - 1))) is not None


def _number(cell: str) -> float | None:
    if _SPACE_GROUPS.fullmatch(cell := cell.strip("'\"")):
        cell = re.sub(r"[^-+\d.]", "", cell)
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_FORTRAN_EXPONENT.sub("e", cell))
        except ValueError:
            return None


def _numbers_in(cells: Sequence[str]) -> int:
    return sum(_is_number(cell) or bool(_SPACE_GROUPS.fullmatch(cell)) for cell in cells)


def _splitter(lines: Sequence[str]) -> Callable[[str], list[str]]:
    """The way to split rows into cells, judged by a line from the middle of the table."""
    rows = [line for line in lines if re.search(r"\d", line)]
    sample = rows[(2 * len(rows)) // 3] if rows else ""
    unquoted = re.sub(r'"[^"]*"', "0", sample)
    if ";" in unquoted:
        return lambda line: _by_delimiter(line, ";")
    if "|" in unquoted:
        return lambda line: _by_delimiter(line.strip().strip("|"), "|")
    if "\t" in unquoted.strip() and ",\t" not in unquoted:
        return _by_tabs
    if "," not in unquoted:
        return _by_spaces
    by_commas = _by_delimiter(sample, ",")
    # Beside a space between two numbers, a comma is a decimal mark.
    joins_numbers = any(
        _SPACE_BETWEEN_CELLS.search(cell)
        and not _SPACE_GROUPS.fullmatch(cell)
        and _numbers_in(cell.split()) > 1
        for cell in by_commas
    )
    return _by_spaces if joins_numbers else lambda line: _by_delimiter(line, ",")


def _thousands_mark(path: Path, cells: Sequence[str]) -> str:
    """Which of the comma and the dot is no decimal mark in this table, judged by all its cells."""
    marked = {mark: [c for c in cells if mark in c and _is_number(c)] for mark in ",."}
    could_group = {mark: all(map(_GROUPS[mark].fullmatch, found)) for mark, found in marked.items()}
    if not marked[","]:
        return "." if could_group["."] and any(c.count(".") > 1 for c in marked["."]) else ","
    if could_group[","] != could_group["."]:
        return "," if could_group[","] else "."
    if not could_group[","]:
        return ""  # both are decimal marks
    for mark, other in (",.", ".,"):
        if any(cell.count(mark) > 1 or 0 <= cell.find(mark) < cell.find(other) for cell in cells):
            return mark
    raise InputError(
        f"{path}: in {marked[','][0]!r}, the comma could mark thousands or decimals. Save the "
        "table without thousands separators, and with a decimal point."
    )


def _is_row(cells: Sequence[str], width: int, numbers: int) -> bool:
    """A damaged first row must not pass for a title, nor a title with a year in it for a row."""
    found = _numbers_in(cells)
    starts_with_number = bool(cells) and _numbers_in(cells[:1]) == 1
    return (starts_with_number and 2 * found > len(cells)) or (len(cells), found) == (
        width,
        numbers,
    )


def _rows(path: Path, lines: list[str]) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and each row's line number and cells."""
    contents = [_COMMENT.split(line, maxsplit=1)[0] for line in lines]
    split = _splitter(contents)
    filled = [(n, cells) for n, line in enumerate(contents, 1) if any(cells := split(line))]
    shapes = Counter((len(cells), _numbers_in(cells)) for _, cells in filled[-50:])
    width, numbers = max(shapes, key=lambda s: (s[1] > 1, shapes[s]), default=(0, 0))
    starts = (
        i for i, (_, cells) in enumerate(filled) if numbers > 1 and _is_row(cells, width, numbers)
    )
    if (first := next(starts, None)) is None:
        raise InputError(f"{path} holds no table: expected rows of ℓ and at least one value.")
    return [line for line in lines[: filled[first][0] - 1] if line.strip()], filled[first:]


def read_table(path: Path) -> Table:
    lines = read_text(path, LARGEST_TABLE_BYTES).splitlines()
    header, rows = _rows(path, lines)
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number} has {len(cells)} columns, but the lines above have "
                f"{width}. Is the file cut short?"
            )
    flat = [cell for _, cells in rows for cell in cells]
    try:
        values = np.array(flat, float).reshape(-1, width)
        is_text = [False] * width
    except ValueError:
        values, is_text = _parsed(path, lines, rows, _thousands_mark(path, flat))
    if len(rows) < 2 or width - sum(is_text) < 2:
        raise InputError(f"{path} holds no table: expected rows of ℓ and at least one value.")
    return Table(path, values.T, header, tuple(is_text))


def _parsed(
    path: Path, lines: list[str], rows: list[tuple[int, list[str]]], thousands: str
) -> tuple[Array, list[bool]]:
    parsed = [
        [_number(c.replace(thousands, "").replace(",", ".")) for c in cells] for _, cells in rows
    ]
    is_text = [
        2 * sum(value is None for value in column) > len(rows)
        for column in zip(*parsed, strict=True)
    ]
    for (number, cells), values in zip(rows, parsed, strict=True):
        for cell, value, is_words in zip(cells, values, is_text, strict=True):
            if value is None and not is_words and cell.lower() not in _BLANKS:
                shown = lines[number - 1].strip()[:60]
                raise InputError(f"{path}, line {number}: {shown!r} is not all numbers.")
    return np.array(parsed, float), is_text


def by_multipole(
    table: Table,
    ell_column: int = 0,
    used: Sequence[int] | None = None,
    span: tuple[float, float] = (0, np.inf),
) -> Array:
    """Return the columns in order of ℓ, from ℓ = 2 on. Below that, files hold anything.

    The `used` columns, by default all, must be finite within the `span` of ℓ. Outside it, the
    table is cut where they first are not.
    """
    ell = table.columns[ell_column]
    if not (np.isfinite(ell).all() and ell.min() >= 0 and 10 <= ell.max() <= LARGEST_ELL):
        raise InputError(
            f"{table.path}: column {ell_column + 1} runs from {ell.min():g} to {ell.max():g}, so "
            "it is not ℓ. Name the columns in a header line."
        )
    values, counts = np.unique(ell, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{table.path}: ℓ = {values[counts.argmax()]:g} occurs more than once.")
    order = np.argsort(ell)
    columns = table.columns[:, order[ell[order] >= 2]]
    is_sound = np.isfinite(columns[slice(None) if used is None else list(used)].sum(axis=0))
    cause = "has a value that is not finite"
    kept = sound_rows(table.path, columns[ell_column], is_sound, span, cause)
    return np.compress(kept, columns, axis=1)


def too_short(path: Path, end: float, reach: float) -> InputError:
    return InputError(
        f"{path} ends at ℓ = {end:g}, but the data are used up to {reach:.0f}. Extend it, or "
        "lower instrument.ell_max."
    )


def sound_rows(
    path: Path, ell: Array, is_sound: Array, span: tuple[float, float], cause: str
) -> Array:
    """Return which rows to keep: the unbroken run around `span`, in which each must be sound."""
    low, high = span
    if len(faults := ell[~is_sound & (ell >= low) & (ell <= high)]):
        raise InputError(f"{path}: the row of ℓ = {faults[0]:g} {cause}.")
    below, above = ell[~is_sound & (ell < low)], ell[~is_sound & (ell > high)]
    kept = (ell > below.max(initial=-1)) & (ell < above.min(initial=np.inf))
    if kept.sum() < 2:
        raise InputError(f"{path} has fewer than two usable rows above ℓ = 1.")
    return kept
