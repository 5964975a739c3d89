"""The table of a tracer's spectra: its total one, and that with κ."""

import logging
import math
import re
from pathlib import Path

import numpy as np

from lensing_core.config.choices import file_of, how_to_choose
from lensing_core.config.sections import TracerSection
from lensing_core.errors import InputError
from lensing_core.model.channels.tracer import Tracer, check_tracer, kappa_spectrum
from lensing_core.model.spectra.theory import Theory
from lensing_core.readers.tables.binary import column_names, read_labelled
from lensing_core.readers.tables.headers import NOT_A_VALUE, Label, is_multipole
from lensing_core.readers.tables.text import Table, by_multipole
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)

FORM = re.compile(r"^(?:(?:l|ell){2}\+1)?(?:[cd](?:ell|l)|[cd](?=\w\w(?:/2pi)?$))|/2pi$")
LENSING = r"(?:kappa|k|phi)"
# What a column's name says that it holds, once it has lost its form. The first that fits counts.
ROLES = {
    "total": re.compile(r".*(tot|auto|\+).*"),
    "noise": re.compile(r"n(l|ell|0)?(\w)\2|n(l|ell|0)?|.*(noise|shot).*"),
    "kappa": re.compile(rf"{LENSING}x?{LENSING}"),
    "cross": re.compile(rf".*cross.*|{LENSING}.+|.+{LENSING}"),
    "auto": re.compile(r"(\w+)x?\1"),
}


def _role(label: Label) -> str:
    name = FORM.sub("", label.name)
    role = next((role for role, names in ROLES.items() if names.fullmatch(name)), "")
    return "total" if role == "auto" else role


def _by_their_names(table: Table, labels: list[Label], axis: int) -> list[int]:
    """The columns of the total and of the cross-spectrum."""
    path, names = table.path, column_names(table, labels)
    roles = {
        i: _role(label)
        for i, label in enumerate(labels)
        if i != axis and label.name and not (table.is_text[i] or NOT_A_VALUE.search(label.name))
    }
    totals, crosses = ([i for i in roles if roles[i] == role] for role in ("total", "cross"))
    if len(totals) == len(crosses) == 1:
        return totals + crosses
    if len(roles) == 2 and "noise" not in roles.values() and len(totals) < 2 > len(crosses):
        first, second = roles
        pair = [second, first] if first in crosses or second in totals else [first, second]
        log.warning(
            f"{path}: taking {names[pair[0]]} for the total spectrum, with its noise, and "
            f"{names[pair[1]]} for that with κ."
        )
        return pair
    advice = how_to_choose(path, "column", list(filter(None, names)), "TOTAL,CROSS")
    raise InputError(
        f"{path}: cannot tell which columns are the map's total spectrum, with its noise, and its "
        f"cross-spectrum with κ. {advice}"
    )


def _as_spectrum(path: Path, label: Label, ell: Array, values: Array) -> Array:
    """Plain C_L, with κ in place of φ."""
    if label.power != 1 or label.has_function:
        raise InputError(f"{path}: cannot understand the column {label.text!r}. Give plain C_L.")
    product = np.maximum(ell * (ell + 1), 1)
    if re.match(r"d(l|ell)|(l|ell){2}\+1", label.name):
        log.info(f"{path}: taking {label.text} for L(L + 1) C_L / 2π.")
        values = 2 * np.pi * values / product
    if _role(label) == "cross" and "phi" in label.name:
        log.info(f"{path}: turning {label.text} into a cross-spectrum with κ.")
        values = values * product / 2
    return values


def read_tracer_table(section: TracerSection) -> Table:
    """Return the three columns L, total and cross-spectrum, as plain C_L."""
    path = section.spectra_file
    table, labels, chosen = read_labelled(path, is_multipole)
    axis = next((i for i, label in enumerate(labels or ()) if is_multipole(label)), 0)
    if len(table.columns) - sum(table.is_text) < 3:
        raise InputError(f"{path} needs three columns: L, the map's total C_L, and its C_L with κ.")
    if chosen and (len(chosen) not in (2, 3) or len({*[axis, *chosen][-3:]}) < 3):
        raise InputError(
            f"{path}: choose two columns, the total and the cross-spectrum, or L and those two."
        )
    if not (labels or chosen) and len(table.columns) > 3:
        log.warning(
            f"{path} has {len(table.columns)} columns without names: taking the first three for "
            f'L, the total and the cross-spectrum. Choose others as in "{file_of(path).name}[2,4]".'
        )
    chosen = chosen or (_by_their_names(table, labels, axis) if labels else [1, 2])
    axis, *spectra = [axis, *chosen][-3:]
    ell, labels = table.columns[axis], labels or [Label("", "")] * len(table.columns)
    columns = [_as_spectrum(path, labels[i], ell, table.columns[i]) for i in spectra]
    return Table(path, np.array([ell, *columns]), table.header)


def read_tracer_spectra(section: TracerSection) -> Tracer:
    """Return the tracer that the file of spectra describes. Its rows may be sparse in L."""
    path, span = section.spectra_file, (section.ell_min or 0, section.ell_max or np.inf)
    ell, total, cross = by_multipole(read_tracer_table(section), span=span)
    low, high = max(section.ell_min or ell[0], 2), section.ell_max or ell[-1]
    if ell[0] > low or ell[-1] < high - 1 or low >= high:
        raise InputError(
            f"{path} runs from L = {ell[0]:g} to {ell[-1]:g}, but the tracer is used from {low:g} "
            f"to {high:g}. Extend it, or change tracer.ell_min and tracer.ell_max."
        )
    if len(faults := ell[(total <= 0) & (ell >= low) & (ell < high)]):
        raise InputError(f"{path}: the total spectrum is not positive at L = {faults[0]:g}.")
    every = np.arange(math.floor(ell[-1]) + 1)
    rows = (np.interp(every, ell, row, left=0) for row in (np.maximum(total, 0), cross))
    return Tracer(*rows, ell_min=low, ell_max=high)


def check_tracer_spectra(path: Path, tracer: Tracer, theory: Theory) -> None:
    """Refuse the `tracer` from `path` if its spectra are impossible under this `theory`."""
    try:
        check_tracer(tracer, theory)
    except InputError as error:
        kappa = kappa_spectrum(theory, len(tracer.total))
        used = (tracer.total > 0) & (kappa > 0)
        if 0.5 < np.median((tracer.cross - tracer.total)[used] / kappa[used]) < 2:
            raise InputError(
                f"{path} seems to hold the noise of a map of κ, and then noise plus signal. After "
                "L, the columns must be noise plus signal, and then the signal alone."
            ) from None
        raise InputError(f"{path}: {error}") from None
