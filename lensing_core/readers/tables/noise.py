"""Tables of the noise spectrum."""

import logging
import re
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.readers.tables.beams import Curve
from lensing_core.readers.tables.binary import read_labelled
from lensing_core.readers.tables.headers import (
    ROW_NUMBERS,
    Label,
    is_band_power,
    is_multipole,
    stated_unit,
)
from lensing_core.readers.tables.text import Table, by_multipole, sound_rows, too_short
from lensing_core.readers.units import Conversions, squared_microkelvins
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
NAME = re.compile(
    r"(?:(?:l|ell)(?:l|ell)\+1)?(?:n|c|d|noise|sigma|depth)?(?:l|ell)?(?:n|noise)?"
    r"(tt?|i|temp|temperature|pp?|pol|polarization|ee?|bb?|qq?|uu?)?(?:l|ell)?(?:noise)?(?:/2(?:pi|π))?"
)
USUAL_SIZE = (1e-14, 1.0)  # of the lowest N_ℓ in µK²: from 0.0003 to 3000 µK′


def _is_polarized(label: Label) -> bool | None:
    """None if the name does not say which component the column is of."""
    match = NAME.fullmatch(label.name)
    return match[1][0] not in "ti" if match and match[1] else None


def _column(table: Table, labels: list[Label], stated: int, polarized: bool) -> int:
    """The stated column, unless the header says that it is of something else."""
    values = [
        i
        for i, label in enumerate(labels)
        if not (is_multipole(label) or table.is_text[i] or label.name == ROW_NUMBERS)
    ]
    if stated in values and _is_polarized(labels[stated]) in (None, polarized):
        return stated
    kind = "polarization" if polarized else "temperature"
    named = [i for i in values if _is_polarized(labels[i]) == polarized]
    unnamed = [i for i in values if _is_polarized(labels[i]) is None and stated not in values]
    if not named + unnamed:
        names = ", ".join(labels[i].text for i in values)
        raise InputError(f"{table.path} has no column for {kind}, only {names}.")
    chosen = (named + unnamed)[0]
    log.info(f"{table.path}: taking the column {labels[chosen].text} for {kind}.")
    return chosen


def _as_spectrum(
    path: Path, label: Label, ell: Array, values: Array, conversions: Conversions | None
) -> Array:
    """N_ℓ in µK² sr, from a column that has this label."""
    if label.has_function or label.power <= 0:
        raise InputError(f"{path}: cannot understand the column {label.text!r}. Name it N_ell.")
    if not NAME.fullmatch(label.name):
        log.warning(f"{path}: the column name {label.text!r} is unknown: taking it for plain N_ℓ.")
    factor, power = 1.0, 1 / label.power
    if label.unit:
        factor, power = squared_microkelvins(
            label.unit, f"{path}: {label.text or 'the table'}", conversions
        )
    values = np.sign(values) * np.abs(factor * values) ** power
    return values * 2 * np.pi / (ell * (ell + 1)) if is_band_power(label) else values


def _check_shape(path: Path, ell: Array, noise: Array, label: Label) -> None:
    if not USUAL_SIZE[0] < noise.min() < USUAL_SIZE[1]:
        text = f"{path}: its lowest value, {noise.min():.2g}, is no plain N_ℓ in µK²."
        if not label.unit:
            raise InputError(f"{text} State its unit in a header, as in '# ell N_ell[K^2]'.")
        log.warning(
            f"{path}: in {label.unit}, its lowest N_ℓ is {noise.min():.2g} µK², which is unusual."
        )
    low, high = np.interp([100, 300], ell, noise)
    if 6 < high / low < 12 and not is_band_power(label):  # ℓ(ℓ+1) grows 9-fold; a beam seldom does
        text = f"{path} grows as ℓ² from ℓ = 100 to 300, as ℓ(ℓ+1) N_ℓ / 2π would."
        if not label.name:
            raise InputError(f"{text} Say which it is in a header: '# ell D_ell' or '# ell N_ell'.")
        log.warning(f"{text} Its column is named {label.text}, so it is taken for plain N_ℓ.")


def read_noise(
    path: Path,
    column: int,
    span: tuple[float, float | None],
    polarized: bool,
    conversions: Conversions | None = None,
) -> Curve:
    """Return N_ℓ, which is zero outside the table. It is needed over the `span` of ℓ.

    `column` counts from 1. A header that gives this component another column overrides it. The
    channel's `conversions` serve a table in K_RJ or MJy / sr.
    """
    table, labels, named = read_labelled(path, is_multipole)
    if column > len(table.columns):
        raise InputError(
            f"{path} has {len(table.columns)} columns, but noise_table.column is {column}."
        )
    axis, chosen, label = 0, [*named, column - 1][0], Label("", "", unit=stated_unit(table))
    if labels:
        axis = next((i for i, found in enumerate(labels) if is_multipole(found)), 0)
        chosen = chosen if named else _column(table, labels, chosen, polarized)
        label = labels[chosen]
    needed = (span[0], span[1] or 0)  # without ell_max, the data are used as far as the table goes
    ell, stored = by_multipole(table, axis, used=[])[[axis, chosen]]
    noise = _as_spectrum(path, label, ell, stored, conversions)
    is_sound = (noise > 0) & (noise < np.inf)
    if not is_sound.any():
        raise InputError(f"{path}: N_ℓ is not positive anywhere.")
    first = ell[is_sound][0]  # modes below the first usable row are not used
    needed = (max(first, needed[0]), max(first, needed[1] - 1))
    kept = sound_rows(path, ell, is_sound, needed, "has an N_ℓ that is not positive and finite")
    is_plain = chosen == column - 1 and np.array_equal(noise[kept], stored[kept])
    ell, noise = ell[kept], noise[kept]
    if span[1] and ell[-1] < span[1] - 1:
        raise too_short(path, ell[-1], span[1])
    _check_shape(path, ell, noise, label)
    every = np.arange(int(ell[-1]) + 1)
    values = np.exp(np.interp(every, ell, np.log(noise))) * (every >= ell[0])
    return Curve(values, "" if is_plain else f"{chosen}: {label.text} in {label.unit}")
