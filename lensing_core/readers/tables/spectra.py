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

from lensing_core.config.sections import TheorySection
from lensing_core.errors import InputError
from lensing_core.readers.tables.binary import read_table
from lensing_core.readers.tables.headers import (
    Label,
    header_lines,
    is_band_power,
    is_multipole,
    labels_of,
)
from lensing_core.readers.tables.text import Table, by_multipole
from lensing_core.readers.units import squared_microkelvins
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
        "L TT EE BB TE PP",
        "L TT EE BB TE PP TP",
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
_SYNONYMS = {"PHIPHI": "PP", "DD": "PP"}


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
PHI_FORMS = {
    "camb": "[ℓ(ℓ+1)]² C / 2π",
    "scalCls": "ℓ⁴ C T₀²",
    "class": "ℓ(ℓ+1) C / 2π",
    "cl": "plain C_ℓ",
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


def _name(label: Label) -> str:
    if is_multipole(label):
        return "L"
    word = re.sub(
        r"^(?:(?:l|ell){2}\+1)?[cd]?(?:l|ell)?(?=(\w)x?(\w)$|phiphi)|/2pi$", "", label.name
    )
    word = re.sub(r"^(\w)x(\w)$", r"\1\2", word).upper()
    return _SYNONYMS.get(word, word)


def _named_columns(table: Table) -> tuple[Table, list[str] | None, str | None]:
    """The table, its columns' names if it has any, and the format that their labels fix, if any.

    Each CMB column whose label has a unit is brought to µK².
    """
    for found in header_lines(table, is_multipole):
        words = [_name(label) for label in found]
        is_a_list = set(words) & {*CMB, "PP"} and all(len(word) <= 4 for word in words)
        if len(words) == len(table.columns):
            break
        if is_a_list:
            raise InputError(
                f"{table.path}: the header names {len(words)} columns, but the rows have "
                f"{len(table.columns)}."
            )
    labels = labels_of(table, is_multipole)
    names = [_name(label) for label in labels or ()]
    if not labels or not set(names) & {*CMB, "PP"}:
        return table.without_text(), None, None
    columns, forms = table.columns.copy(), set()
    for name in ("L", *CMB, "PP"):
        if names.count(name) > 1:
            raise InputError(f"{table.path}: two columns are named {name}.")
    for i, (name, label) in enumerate(zip(names, labels, strict=True)):
        if name in (*CMB, "PP") and label.power != 1:
            raise InputError(f"{table.path}: cannot understand the column {label.text!r}.")
        if name in CMB and label.unit:
            factor, power = squared_microkelvins(label.unit, f"{table.path}: {label.text}")
            columns[i] = np.sign(columns[i]) * np.abs(factor * columns[i]) ** power
            forms.add("camb" if is_band_power(label) else "cl" if label.name[0] == "c" else None)
    form = forms.pop() if len(forms) == 1 else None
    return Table(table.path, columns, table.header, table.is_text), names, form


def _near(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def is_negative(spectrum: Array) -> Array:
    """Return where a spectrum is below zero by more than a program's interpolation leaves."""
    return spectrum < -1e-6 * spectrum.max(initial=0)


def _resembles(spectra: Spectra, standard: Array, units: str, named: bool) -> bool:
    factor = 2.5 if units == "class" else 10  # spectra in K² are only 7.4 times CLASS's
    columns = spectra.columns
    if not any(columns[name].any() for name in CMB if name in columns):
        return False
    peaks = spectra.ell <= 1500  # where TE, and only TE, is negative in any cosmology
    if not named and any(is_negative(columns[n][peaks]).any() for n in CMB[:3] if n in columns):
        return False
    if not named and "TE" in columns and not columns["TE"].any() and "BB" not in columns:
        return False  # it is the empty BB of a layout that has TE one column further on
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
    fitting = [
        name
        for name, unit in PHI_UNITS.items()
        if potential is not None
        and _near(
            Spectra(
                spectra.path, spectra.ell, {"PP": spectra.columns["PP"] / unit(spectra.ell)}
            ).ratio("PP", potential),
            3,
        )
    ]
    usual = "scalCls" if units == "camb" and layout == LAYOUTS["camb"][2] else units
    if potential is None or (units != "cl" and layout in LAYOUTS[units]):
        if fitting and usual not in fitting:
            raise InputError(
                f"{spectra.path}: its φφ column (PP or PxP) has the size of "
                f"{PHI_FORMS[fitting[0]]}, but this layout should hold {PHI_FORMS[usual]}. Older "
                f"programs differ: if so, set theory.potential_format to {fitting[0]}."
            )
        return PHI_UNITS[usual]
    if fitting:
        return PHI_UNITS[fitting[0]]
    forms = ", ".join(f"{name} ({form})" for name, form in PHI_FORMS.items())
    raise InputError(
        f"{spectra.path}: cannot tell the units of its φφ column. Set theory.potential_format, or "
        f"theory.format for the whole file: {forms}."
    )


def _convert(table: Table, names: list[str], units: str, reach: float) -> Spectra:
    used = [i for i, name in enumerate(names) if name in (*CMB, "PP")]
    ordered = by_multipole(table, names.index("L"), used, (0, reach))
    values = dict(zip(names, ordered, strict=True))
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
    path: Path, standard: Array, potential: Array, section: TheorySection, reach: float
) -> Spectra:
    """Read the spectra, which are needed up to ℓ = `reach`.

    Unless its format is stated, the file must resemble `standard` `[TT EE BB TE, ℓ]`.
    """
    table, chosen = read_table(path)
    if chosen:
        raise InputError(f"{path}: a file of spectra is read whole. Name its columns in a header.")
    table, named, labelled = _named_columns(table)
    stated = labelled or section.format
    readings = _readings(table, named, stated)
    if not readings:
        raise InputError(
            f"{path} has {len(table.columns)} columns without names, which fits no "
            f"{stated or 'known'} format. Add a header line such as '# L TT EE BB TE PP'."
        )
    likely = [
        r for r in readings if _resembles(_convert(table, *r, reach), standard, r[1], bool(named))
    ]
    if stated and not likely:
        log.warning(f"Read in the format {stated}, {path} is far from any usual cosmology.")
    elif len(likely) != 1:
        raise InputError(
            f"{path}: cannot tell its format, since {'several' if likely else 'none'} of the known "
            "ones give spectra of the kind and size expected here. Check that it is the right one, "
            "then set theory.format to camb, class, planck or cl."
        )
    names, units = (likely or readings)[0]
    spectra = _convert(table, names, units, reach)
    if "PP" in spectra.columns:
        if section.potential_format:
            unit = PHI_UNITS[section.potential_format]
        else:
            unit = _phi_units(spectra, names, units, None if section.format else potential)
        spectra.columns["PP"] = spectra.columns["PP"] / unit(spectra.ell)
    return spectra
