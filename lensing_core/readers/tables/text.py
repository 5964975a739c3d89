"""Tables of numbers in text files, as people and spreadsheets save them."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.config.text import read_text
from lensing_core.errors import InputError
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)

LARGEST_TABLE_BYTES = 2**27
TEXT_SHARE = 0.9  # of a column's cells. With fewer words in it, it is a damaged one of numbers.
LEAST_ALONG_A_LINE = 3  # so many numbers may rise along the first row by chance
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
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:VALUE|DIV/0|REF|NUM|NULL)!)")
_NUMBER_AS_A_NAME = re.compile(r"\d{1,4}(?:\.\d)?")  # as of a band, above its column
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


def _counts_in_groups(column: Sequence[str]) -> str | None:
    """The mark in a column of whole numbers that goes from 999 to 1,000 or 1.000, if it is one."""
    for mark in ",.":
        shape = re.compile(rf"\d{{1,3}}(\{mark}\d{{3}})*")
        if all(map(shape.fullmatch, column)) and 0 < sum(mark in c for c in column) < len(column):
            steps = np.diff([int(cell.replace(mark, "")) for cell in column])
            if np.all(steps > 0) or np.all(steps < 0):
                return mark
    return None


def _thousands_mark(cells: Sequence[str]) -> str | None:
    """Which of the comma and the dot is no decimal mark in these cells; None if unclear."""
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
    return None


def _column_mark(path: Path, column: Sequence[str], every_cell: Sequence[str]) -> str:
    """A column's thousands mark, judged by itself or else by the whole table."""
    mark = _counts_in_groups(column) or _thousands_mark(column)
    if mark is None and (mark := _thousands_mark(every_cell)) is None:
        raise InputError(
            f"{path}: in {next(c for c in column if ',' in c)!r}, the comma could mark thousands "
            "or decimals. Save the table without thousands separators, and with a decimal point."
        )
    return mark


def _is_row(cells: Sequence[str], shape: tuple[int, int], is_first_line: bool) -> bool:
    """A damaged first row must not pass for a title, nor a title with a year in it for a row.

    `shape` is the usual number of cells in a row, and of numbers among them.
    """
    found = _numbers_in(cells)
    if (len(cells), found) == shape:
        return True
    looks_like_one = 2 * found > len(cells) or (len(cells) == shape[0] and not is_first_line)
    return _numbers_in(cells[:1]) == 1 and looks_like_one


def _is_damaged_row(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the line just above the rows `below` is one of them, although it does not look so.

    It is if it starts with the number that comes before theirs, lacks only its first number, or
    has nothing but numbers, of which some are garbled. A number and several words are a title.
    """
    words = [cell for cell in cells if cell.isalpha() and cell.lower() not in (*_BLANKS, "nan")]
    is_title = len(words) == len(cells) - 1 > 1
    if is_title or not below[1:] or len(cells) > len(below[0]) + 1:
        return False
    here, first, second = (_number(row[0].replace(",", ".")) for row in (cells, *below[:2]))
    if here is not None and first is not None and second is not None and first != second:
        return 0 < (first - here) / (second - first) < 3
    values = cells[1 - len(below[0]) :]
    has_values = len(cells) >= len(below[0]) > 1 and _numbers_in(values) == len(values)
    could_be_names = cells[0].lower() not in _BLANKS and all(
        map(_NUMBER_AS_A_NAME.fullmatch, values)
    )
    if has_values and not could_be_names:
        return True
    is_garbled = (2 * len(re.findall(r"[-+.,\d]", cell)) > len(cell) for cell in cells)
    return len(cells) >= len(below[0]) and all(is_garbled) and _numbers_in(cells) > 0


def _rows(
    path: Path, lines: list[str], least_columns: int
) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and each row's line number and cells."""
    contents = [_COMMENT.split(_SPREADSHEET_ERROR.sub("n/a", line))[0] for line in lines]
    split = _splitter(contents)
    filled = [(n, cells) for n, line in enumerate(contents, 1) if any(cells := split(line))]
    shapes = Counter((len(cells), _numbers_in(cells)) for _, cells in filled[-50:])
    width, numbers = max(shapes, key=lambda s: (s[1] > 1, shapes[s]), default=(0, 0))
    starts = (
        i
        for i, (n, cells) in enumerate(filled)
        if numbers >= least_columns and _is_row(cells, (width, numbers), n == 1)
    )
    if (first := next(starts, None)) is None:
        raise InputError(f"{path} holds no table: expected rows of ℓ or GHz, and a value.")
    if first and _is_damaged_row(filled[first - 1][1], [row for _, row in filled[first:][:2]]):
        first -= 1
    return [line for line in lines[: filled[first][0] - 1] if line.strip()], filled[first:]


def read_text_table(path: Path, least_columns: int = 2) -> Table:
    lines = read_text(path, LARGEST_TABLE_BYTES).splitlines()
    header, rows = _rows(path, lines, least_columns)
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number} has {len(cells)} columns, but the other lines have "
                f"{width}. Is the file cut short?"
            )
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    values, is_text = zip(*(_parsed(path, column, rows) for column in columns), strict=True)
    if len(rows) < 2 or width - sum(is_text) < least_columns:
        raise InputError(f"{path} holds no table: expected rows of ℓ or GHz, and a value.")
    table = np.array(values)
    if width > max(len(rows), LEAST_ALONG_A_LINE) and np.all(np.diff(table[:, 0]) > 0):
        log.info(f"{path} runs along its lines: taking each row for a column.")
        return Table(path, table.T, header, (False,) * len(rows))
    return Table(path, table, header, is_text)


def _parsed(
    path: Path, column: Sequence[str], rows: list[tuple[int, list[str]]]
) -> tuple[Array, bool]:
    """The numbers of a column, and whether it holds words instead."""
    if not _counts_in_groups(column):
        with suppress(ValueError):
            return np.array(column, float), False
    mark = _column_mark(path, column, [cell for _, cells in rows for cell in cells])
    values = [_number(cell.replace(mark, "").replace(",", ".")) for cell in column]
    is_text = values.count(None) > TEXT_SHARE * len(values)
    for (number, cells), cell, value in zip(rows, column, values, strict=True):
        if value is None and not is_text and cell.lower() not in _BLANKS:
            raise InputError(f"{path}, line {number}: {' '.join(cells)[:60]!r} is not all numbers.")
    return np.array(values, float), is_text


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
    if len(gaps := np.flatnonzero(~np.isfinite(ell))):
        raise InputError(f"{table.path}: row {gaps[0] + 1} has no ℓ in column {ell_column + 1}.")
    if not (ell.min() >= 0 and 10 <= ell.max() <= LARGEST_ELL):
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
