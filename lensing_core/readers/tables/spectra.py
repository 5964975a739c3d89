"""Files of theory spectra: which column is which, and in what units.

The number of columns does not identify a format. Each possible reading is therefore compared with
a standard cosmology, and the file is accepted if exactly one reading resembles it.
"""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.readers.tables.text import Table, by_multipole, read_table
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
T_CMB_UK = 2.7255e6
CMB = ("TT", "EE", "BB", "TE")
Unit = Callable[[Array], Array]  # what a file's column is, divided by C_ℓ

LAYOUTS = {
    "camb": [
        "L TT EE TE",
        "L TT EE BB TE",
        "L TT EE TE PP TP",
        "L TT EE BB TE PP TP EP",
        "L TT TE TP ET EE EP PT PE PP",
    ],
    "class": [
        "L TT EE TE",
        "L TT EE TE BB",
        "L TT EE TE PP TP EP",
        "L TT EE TE BB PP TP EP",
    ],
    "planck": ["L TT TE EE BB", "L TT TE EE BB PP"],
}
_SYNONYMS = {
    "ELL": "L",
    "ELLS": "L",
    "ℓ": "L",
    "MULTIPOLE": "L",
    "PHIPHI": "PP",
    "ΦΦ": "PP",
    "DD": "PP",
}


def _band(ell: Array) -> Array:
    return ell * (ell + 1) / (2 * np.pi)


CMB_UNITS: dict[str, Unit] = {
    "camb": _band,
    "class": lambda ell: _band(ell) / T_CMB_UK**2,
    "cl": np.ones_like,
}
PHI_UNITS: dict[str, Unit] = {
    "camb": lambda ell: ell * (ell + 1) * _band(ell),
    "scalCls": lambda ell: ell**4 * T_CMB_UK**2,
    "class": _band,
    "cl": np.ones_like,
}


@dataclass(frozen=True, eq=False)
class Spectra:
    """C_ℓ by name, at the file's own `ell`."""

    path: Path
    ell: Array
    columns: dict[str, Array]

    def ratio(self, name: str, standard: Array, low: float = 30, high: float = 1000) -> float:
        """The median ratio to a standard spectrum; 1 where there is nothing to compare."""
        reference = np.interp(self.ell, np.arange(len(standard)), standard, right=0)
        chosen = (self.ell >= low) & (self.ell <= high) & (reference != 0)
        if name not in self.columns or not self.columns[name].any() or not chosen.any():
            return 1.0
        return float(np.median(self.columns[name][chosen] / reference[chosen]))


def _name(word: str) -> str:
    word = re.sub(r"^\d+:|[\[\]{}()$\\^_\"']", "", word)
    word = re.sub(r"^(?:[CD](?:L|ELL|ℓ)?)(?=[TEBP][TEBP]$|PHIPHI$)", "", word.upper())
    word = re.sub(r"^(\w)X(\w)$", r"\1\2", word)
    return _SYNONYMS.get(word, word)


def column_names(table: Table) -> list[str] | None:
    """The names in the last header line that has them."""
    for line in reversed(table.header):
        line = re.sub(r"[(\[][^)\]]*K[^)\]]*[)\]]", "", line.lstrip(" \t#%!/"))
        words = re.split(r"[\s,;]+", re.sub(r"(?i)^columns?:", "", line).strip(" \t,;"))
        names = [_name(word) for word in words]
        if "L" not in names or not set(names) & {*CMB, "PP"}:
            continue
        if len(names) == len(table.columns):
            for name in ("L", *CMB, "PP"):
                if names.count(name) > 1:
                    raise InputError(f"{table.path}: two columns are named {name}.")
            return names
        if all(len(name) <= 4 for name in names):
            raise InputError(
                f"{table.path}: the header names {len(names)} columns, but the rows have "
                f"{len(table.columns)}."
            )
    return None


def _near(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def _resembles(spectra: Spectra, standard: Array, units: str, named: bool) -> bool:
    factor = 2.5 if units == "class" else 10  # spectra in K² are only 7.4 times CLASS's
    columns = spectra.columns
    if not any(columns[name].any() for name in CMB if name in columns):
        return False
    if not named and any(columns[name].min() < 0 for name in CMB[:3] if name in columns):
        return False
    scalar = standard[2, 100] < 0.1 * standard[1, 100]
    compared = [0, 1] if scalar else [0, 1, 2]
    ranges = ((30, 300), (300, 1500)) if scalar else ((20, 150),)
    return all(
        _near(spectra.ratio(CMB[row], standard[row], *span), factor)
        for row in compared + ([] if named else [3])
        for span in ranges
    )


def _phi_units(spectra: Spectra, names: list[str], units: str, potential: Array | None) -> Unit:
    """The format fixes them where the columns are in its own order; the content does elsewhere."""
    layout = " ".join(names)
    if units == "camb" and layout == LAYOUTS["camb"][2]:
        return PHI_UNITS["scalCls"]
    if potential is None or (units != "cl" and layout in LAYOUTS[units]):
        return PHI_UNITS[units]
    for unit in PHI_UNITS.values():
        converted = Spectra(
            spectra.path, spectra.ell, {"PP": spectra.columns["PP"] / unit(spectra.ell)}
        )
        if _near(converted.ratio("PP", potential), 3):
            return unit
    raise InputError(
        f"{spectra.path}: cannot tell the units of its φφ column. Set theory.format to camb "
        "([ℓ(ℓ+1)]²C/2π), class (ℓ(ℓ+1)C/2π) or cl (plain C_ℓ)."
    )


def _convert(table: Table, names: list[str], units: str) -> Spectra:
    values = dict(zip(names, by_multipole(table, names.index("L")), strict=True))
    columns = {name: values[name] / CMB_UNITS[units](values["L"]) for name in CMB if name in values}
    return Spectra(table.path, values["L"], columns | {n: values[n] for n in ["PP"] if n in values})


def _readings(
    table: Table, names: list[str] | None, stated: str | None
) -> list[tuple[list[str], str]]:
    """Each possible pair of column names and CMB units."""
    if names:
        return [
            (names, units)
            for units in ([stated.replace("planck", "camb")] if stated else CMB_UNITS)
        ]
    return [
        (layout.split(), kind.replace("planck", "camb"))
        for kind, layouts in LAYOUTS.items()
        for layout in layouts
        if stated in (None, kind) and len(layout.split()) == len(table.columns)
    ]


def read_spectra(
    path: Path, standard: Array, potential: Array, stated: str | None = None
) -> Spectra:
    """Unless its format is stated, the file must resemble `standard` `[TT EE BB TE, ℓ]`."""
    table = read_table(path)
    named = column_names(table)
    readings = _readings(table, named, stated)
    if not readings:
        raise InputError(
            f"{path} has {len(table.columns)} columns without names, which fits no "
            f"{stated or 'known'} format. Add a header line such as '# L TT EE BB TE PP'."
        )
    likely = [r for r in readings if _resembles(_convert(table, *r), standard, r[1], bool(named))]
    if stated and not likely:
        log.warning(f"Read as theory.format = {stated}, {path} is far from any usual cosmology.")
    elif len(likely) != 1:
        raise InputError(
            f"{path}: cannot tell its format, since {'several' if likely else 'none'} of the known "
            "ones give spectra of the kind and size expected here. Check that it is the right one, "
            "then set theory.format to camb, class, planck or cl."
        )
    names, units = (likely or readings)[0]
    spectra = _convert(table, names, units)
    if "PP" in spectra.columns:
        unit = _phi_units(spectra, names, units, None if stated else potential)
        spectra.columns["PP"] = spectra.columns["PP"] / unit(spectra.ell)
    return spectra
