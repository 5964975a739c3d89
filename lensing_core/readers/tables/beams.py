"""Tables of a beam or a transfer function: in ℓ, or as a radial profile."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.readers.tables.binary import chosen_column, read_table
from lensing_core.readers.tables.headers import NOT_A_VALUE, Label, is_multipole, labels_of
from lensing_core.readers.tables.text import Table, by_multipole, too_short
from lensing_core.readers.units import RADIANS
from lensing_core.sky.grid import ARCMIN, Array

log = logging.getLogger(__name__)
ANGLES = ("theta", "angle", "radius", "r", "offset", "separation", *RADIANS)
COMPONENT = "tt?|i|int|temp|temperature|p|pp|pol|polarization|ee?|gradient"
SUFFIX = rf"(?:l|ell|theta|r)?({COMPONENT})?(?:l|ell|beam)?"
AMPLITUDE = re.compile(
    rf"(?:b|beam|response|profile|amplitude|gain|transfer|transferfunction|tf|t|f|value)?{SUFFIX}"
)
POWER = re.compile(rf"(?:w|power|beampower|powertransfer){SUFFIX}")  # W_ℓ is B_ℓ²
SOLID_ANGLE = re.compile(r"(?i)solid angle\s*[=:]\s*([\d.]+)\s*nsr")
PLAIN_UNITS = ("", "1", "normalized", "unitless", "dimensionless", "sr", "nsr", "%")
LEAST_ROWS = 50  # of a table whose rows are ℓ
NORMALIZED_WITHIN = 0.02  # of one
CALIBRATED = (0.5, 2.0)  # a peak in this range may be meant, and one outside it cannot be
HIGHEST_NORMALIZING_ELL = 10
ELL_PER_BLOCK = 256  # of the Hankel transform, which needs a matrix of that many rows


@dataclass(frozen=True, eq=False)
class Curve:
    """`values` at each ℓ from 0. `reading` is empty if they are simply the second column's."""

    values: Array
    reading: str = ""


def _is_axis(label: Label) -> bool:
    return is_multipole(label) or label.name in ANGLES


def _value_column(table: Table, labels: list[Label], axis: int, polarized: bool) -> int:
    """The column for T or for polarization if there is one, or else the first of values."""
    others = [i for i in range(len(labels)) if i != axis and not table.is_text[i]]
    usable = [i for i in others if not NOT_A_VALUE.search(labels[i].name)] or others
    understood = []
    for i in usable:
        if match := AMPLITUDE.fullmatch(labels[i].name) or POWER.fullmatch(labels[i].name):
            understood.append(i)
            if match[1] and (match[1][0] in "peg") == polarized:
                return i
    return (understood or usable)[0]


def _amplitude(path: Path, label: Label, values: Array) -> Array:
    """Undo the power or the decibels that a column's label states."""
    if label.unit == "db":
        return 10 ** (values / 10)  # a beam is a pattern of power already
    if label.has_function or label.power <= 0 or label.unit not in PLAIN_UNITS:
        raise InputError(
            f"{path}: cannot understand the column {label.text!r}. Name it B_ell or B_ell^2."
        )
    is_power = bool(POWER.fullmatch(label.name))
    if label.name and not is_power and not AMPLITUDE.fullmatch(label.name):
        log.warning(
            f"{path}: the column name {label.text!r} is unknown: taking it for B_ℓ, not B_ℓ²."
        )
    power = label.power * (2 if is_power else 1)
    return values if power == 1 else np.sign(values) * np.abs(values) ** (1 / power)


def _angle_unit(table: Table, label: Label | None, theta: Array, profile: Array) -> float:
    """Radians per unit of a profile's angle: from its label, or from a stated solid angle."""
    if label and (unit := label.unit or label.name) in RADIANS:
        return RADIANS[unit]
    if match := SOLID_ANGLE.search(" ".join(table.header)):
        in_own_units = 2 * np.pi * np.trapezoid(theta * profile, theta) / profile.max()
        for size in RADIANS.values():
            if 0.5 < in_own_units * size**2 / (1e-9 * float(match[1])) < 2:
                return size
    raise InputError(
        f"{table.path} looks like a radial profile, but the unit of its angle is unknown. Add a "
        "header line such as '# theta_arcmin beam' (or theta_arcsec, theta_deg, theta_rad)."
    )


def _transformed(path: Path, theta: Array, profile: Array, reach: float) -> Array:
    """B_ℓ = ∫ b(θ) J₀(ℓθ) θ dθ, with B₀ = 1. The angle is in radians."""
    from scipy.interpolate import CubicSpline
    from scipy.special import j0

    if not (np.isfinite(profile).all() and theta[0] >= 0 and np.all(np.diff(theta) > 0)):
        raise InputError(f"{path}: a radial profile needs finite values at distinct angles from 0.")
    if abs(profile[-1]) > 0.01 * profile.max() or profile[0] < 0.5 * profile.max():
        raise InputError(f"{path}: the radial profile must fall from its peak to under 1% of it.")
    ell = np.arange(int(2 * reach) + 2)
    count = max(4 * len(theta), int(4 * ell[-1] * theta[-1]))  # finer than the table and than J₀
    fine = np.linspace(0, theta[-1], min(count, 20_000))
    weights = CubicSpline(theta, profile)(fine) * fine
    blocks = np.array_split(ell, 1 + len(ell) // ELL_PER_BLOCK)
    beam = np.concatenate([j0(np.outer(block, fine)) @ weights for block in blocks])
    half = fine[np.argmax(CubicSpline(theta, profile)(fine) < profile.max() / 2)]
    log.info(
        f"{path} is a radial profile with a FWHM of {2 * half / ARCMIN:.3g}′: transforming it."
    )
    return beam / beam[0]


def _is_value(label: Label) -> bool:
    return bool(label.name and (AMPLITUDE.fullmatch(label.name) or POWER.fullmatch(label.name)))


def _lacks_an_axis(table: Table) -> bool:
    """Whether its first column is a beam already: ℓ or an angle would rise, or fall evenly."""
    first = table.without_text().columns[0]
    if len(first) < LEAST_ROWS or (np.all(first == np.rint(first)) and first.max() >= 10):
        return False
    steps = np.diff(first[2:])
    return bool(first[2] > 0.5 * np.nanmax(first) and np.ptp(steps) >= 0.1 * np.abs(steps).max())


def _with_an_axis(table: Table) -> tuple[Table, list[Label] | None]:
    """The table and its labels. One without ℓ gets the rows' numbers as a last column."""
    if labels := labels_of(table, _is_axis):
        return table, labels
    if not _lacks_an_axis(table):
        if len(table.without_text().columns) < 2:
            raise InputError(f"{table.path} holds no table: expected rows of ℓ and B_ℓ.")
        return table.without_text(), None
    log.info(f"{table.path} has no column of ℓ: taking its rows to be ℓ = 0, 1, 2, …")
    labels = labels_of(table, _is_value) or [Label("", "")] * len(table.columns)
    columns = np.vstack([table.columns, np.arange(table.columns.shape[1])])
    numbered = Table(table.path, columns, table.header, (*table.is_text, False))
    return numbered, [*labels, Label("ell", "ell")]


def _normalizer(path: Path, ell: Array, beam: Array, normalize: bool | None) -> float:
    """By what to divide a beam: its value on the largest scales, or 1 if it is to stay as it is."""
    peak, first = float(beam.max()), float(beam[0])
    if normalize is False or (abs(peak - 1) < NORMALIZED_WITHIN and not normalize):
        return 1.0
    reaches_the_peak = ell[0] <= HIGHEST_NORMALIZING_ELL and first > 0.9 * peak > 0
    if normalize and not reaches_the_peak:
        raise InputError(f"{path} cannot be normalized: it must start at its peak, by ℓ = 10.")
    if not reaches_the_peak:
        return 1.0
    if CALIBRATED[0] < peak < CALIBRATED[1] and not normalize:
        log.warning(
            f"{path} peaks at {peak:.3g}, not 1: taking that for a calibration of the map. Set "
            "instrument.normalize_beam to true or false."
        )
        return 1.0
    log.info(f"{path} starts at {first:.3g}: dividing by that, since a beam starts at 1.")
    return first


def read_curve(
    path: Path, reach: float, polarized: bool, is_beam: bool = True, normalize: bool | None = None
) -> Curve:
    """Return the amplitude of a beam or a transfer function, which is needed up to ℓ = `reach`.

    A beam is scaled to start at 1 if `normalize` says so; left out, if it is far from that.
    """
    table, named = read_table(path, least_columns=1)
    table, labels = _with_an_axis(table)
    if labels:
        axis = next(i for i, label in enumerate(labels) if _is_axis(label))
        column = _value_column(table, labels, axis, polarized)
        is_radial = not is_multipole(labels[axis])
    else:
        axis, column = 0, 1
        is_radial = is_beam and table.columns[0].max() < 10
    if (by_user := chosen_column(table, labels, named)) is not None:
        column = by_user
    stored, columns = table.columns[column], table.columns.copy()
    columns[column] = _amplitude(path, labels[column], stored) if labels else stored
    is_plain = (axis, column) == (0, 1) and np.array_equal(columns[column], stored, equal_nan=True)
    reading = "" if is_plain and not is_radial else f"{column}: {labels and labels[column].text}"
    if is_radial:
        theta, profile = columns[[axis, column]][:, np.argsort(columns[axis])]
        unit = _angle_unit(table, labels[axis] if labels else None, theta, profile)
        return Curve(_transformed(path, unit * theta, profile, reach), f"radial {reading}")
    converted = Table(path, columns, table.header)
    ell, values = by_multipole(converted, axis, [column], (0, reach))[[axis, column]]
    values = values / _normalizer(path, ell, values, normalize) if is_beam else values
    if ell[-1] < reach - 1 and abs(values[-1]) > 1e-3:
        raise too_short(path, ell[-1], reach)
    curve = np.interp(np.arange(int(ell[-1]) + 1), ell, values)
    _check_shape(path, curve[: int(reach) + 1], is_beam)
    return Curve(curve, reading)


def _check_shape(path: Path, used: Array, is_beam: bool) -> None:
    if not (0.5 if is_beam else 0.1) < used.max() < 2:
        raise InputError(
            f"{path}: its values peak at {used.max():.3g}, but they should be near 1 where nothing "
            "is smoothed or filtered. Is it a normalized table of ℓ and B_ℓ?"
        )
    if not is_beam:
        return
    if used[0] < used.max() / 2:
        log.warning(f"{path} rises with ℓ, unlike a beam. Is it a transfer function, or 1 / B_ℓ?")
    elif (half := np.count_nonzero(used > used.max() / 2)) < len(used) / 10:
        log.warning(
            f"{path} falls to half by ℓ = {half}, far below the ℓ in use. If it is a radial "
            "profile, name its columns, as in '# theta_arcsec beam'."
        )
