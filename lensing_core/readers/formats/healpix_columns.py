"""The columns of a HEALPix file, in all its extensions, and which of them serve a purpose."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lensing_core.config.choices import how_to_choose, positions
from lensing_core.errors import InputError
from lensing_core.readers.formats import files
from lensing_core.readers.formats.labels import covariance_label, label_of, plane_labels

log = logging.getLogger(__name__)
Purpose = Literal["map", "mask", "hits", "weights"]
HITS = re.compile(r"(N_?)?(HITS?|OBS)(_?COUNTS?)?")
WEIGHTS = re.compile(r"IVAR|INV_?VAR(IANCE)?|WEIGHTS?")
ERRORS = re.compile(r"S?ERR(OR)?|SIGMA|RMS")


@dataclass(frozen=True, eq=False)
class Column:
    """Column `number` of a `table`, from 0. `label` is the component that it holds, or ""."""

    table: Any
    number: int
    label: str

    @property
    def name(self) -> str:
        return self.table.columns.names[self.number].upper()

    @property
    def purpose(self) -> str:
        """What its name says that it is for."""
        if "MASK" in self.name:
            return "mask"
        if HITS.fullmatch(self.name):
            return "hits"
        is_weight = len(self.label) == 2 or WEIGHTS.fullmatch(self.name)
        if is_weight or covariance_label(self.name) is not None:
            return "weights"
        return "error" if ERRORS.fullmatch(self.name) else "map"


def lists_its_pixels(table: Any) -> bool:
    """Return whether the first column of a table holds the numbers of the pixels."""
    scheme = str(table.header.get("INDXSCHM") or table.header.get("OBJECT")).strip().upper()
    return scheme in ("EXPLICIT", "PARTIAL") or table.columns.names[0].upper() == "PIXEL"


def _columns_of(table: Any) -> list[Column]:
    """A table with one map may name its component itself, whatever that column is called."""
    names = table.columns.names
    numbers = range(lists_its_pixels(table), len(names))
    columns = [Column(table, number, label_of(names[number])) for number in numbers]
    maps, (stated,) = (
        [one for one in columns if one.purpose == "map"],
        plane_labels(table.header, 1),
    )
    if stated and len(maps) == 1:
        columns[columns.index(maps[0])] = Column(table, maps[0].number, stated)
    return columns


def _tables_of(columns: Sequence[Column]) -> list[Any]:
    return list({id(column.table): column.table for column in columns}.values())


def _as_maps(chosen: list[Column]) -> list[Column]:
    """Any six columns get the names II, IQ, … from healpy. Chosen as a map, they are no weights."""
    if all(len(column.label) == 2 for column in chosen):
        return [Column(column.table, column.number, "") for column in chosen]
    return chosen


class Columns:
    """All columns of values in an open HEALPix file, or in the extensions that `path` chooses."""

    def __init__(self, path: Path, hdus: Any) -> None:
        self._path, self._hdus = path, hdus
        self._chosen_tables, self._named = files.chosen_parts(path, hdus)
        self._tables = list(filter(files.is_healpix, self._chosen_tables or hdus))
        self._all = [column for table in self._tables for column in _columns_of(table)]
        if not self._all:
            raise InputError(f"{path} has pixel numbers, but no column of values.")

    @property
    def choices(self) -> str:
        """The sentences that tell how to choose among them; none if there is just one."""
        names = list(dict.fromkeys(column.name for column in self._all))
        if len(self._tables) == 1:
            return how_to_choose(self._path, "column", names) if names[1:] else ""
        tables = [files.hdu_name(self._hdus, table) for table in self._tables]
        advice = how_to_choose(self._path, "column", names, f"{tables[0]}][{names[0]}")
        return f"Its extensions are {', '.join(tables)}. {advice}"

    def _by_name(self) -> list[Column]:
        """Each name in every chosen extension, or else in the first that has it."""
        groups = [_columns_of(table) for table in self._chosen_tables] or [self._all]
        return [
            group[i]
            for group in groups
            for i in positions(self._path, self._named, "column", [one.name for one in group])
        ]

    def _of_one_set(self, columns: list[Column]) -> list[Column]:
        """Extensions hold one component each, or are alternatives, of which the first counts."""
        tables = _tables_of(columns)
        labels = [column.label for column in columns]
        if len(tables) == 1 or (all(labels) and len(set(labels)) == len(labels)):
            return columns
        if len(columns) == len(tables) <= 3 and len(set(labels)) == 1:
            if not self._chosen_tables:
                order = "Q and U" if len(tables) == 2 else "T, Q and U"
                log.warning(
                    f"{self._path} does not name its components: taking its extensions for "
                    f"{order}, in that order. {self.choices}"
                )
            return [Column(column.table, column.number, "") for column in columns]
        log.warning(f"{self._path} has several extensions: taking the first. {self.choices}")
        return [column for column in columns if column.table is tables[0]]

    def for_purpose(self, purpose: Purpose, fields: str) -> list[Column]:
        """Return the columns that the user chose, or else those whose names suit the `purpose`."""
        if self._named and purpose == "map":
            return _as_maps(self._by_name())
        if self._named:
            return self._by_name()
        suited = [column for column in self._all if column.purpose == purpose]
        if purpose == "mask" and suited:
            return self._masks(suited, fields)
        if purpose == "hits" and suited:
            return suited[:1]
        if purpose == "weights" and suited:
            return self._of_one_set(suited)
        plain = [column for column in self._all if column.purpose == "map"]
        weights = [column for column in self._all if len(column.label) == 2]
        if purpose == "hits" and weights and not plain:
            return weights
        found = self._of_one_set([one for one in plain if one.label] or plain or self._all)
        is_weighted = purpose == "map" and found[0].table.header.get("WEIGHTED") is True
        return found + weights if is_weighted else found

    def _masks(self, masks: list[Column], fields: str) -> list[Column]:
        """Planck's maps hold a mask of T and one of polarization."""
        initials = {"T": "TI", "QU": "P", "TQU": "TIP"}[fields]
        chosen = [one for one in masks if re.fullmatch(rf"[{initials}]_?MASK", one.name)] or masks
        if len(self._all) > len(chosen):
            log.info(f"{self._path}: the mask is in {' and '.join(one.name for one in chosen)}.")
        return chosen
