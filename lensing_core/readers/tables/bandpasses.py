"""A channel's bandpass, from its frequency or from a table of its response."""

import logging
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from lensing_core.config.choices import file_of, how_to_choose
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import USUAL_GHZ, Bandpass
from lensing_core.readers.tables.binary import column_names, read_labelled
from lensing_core.readers.tables.headers import NOT_A_VALUE, Label
from lensing_core.readers.tables.text import Table
from lensing_core.readers.units import plain_unit
from lensing_core.sky.grid import Array, divide

log = logging.getLogger(__name__)

LIGHT_GHZ_CM = 29.9792458
GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
GHZ |= dict.fromkeys(("cm-1", "1/cm", "/cm", "icm"), LIGHT_GHZ_CM)
GHZ |= dict.fromkeys(("m-1", "1/m"), LIGHT_GHZ_CM / 100)
CENTIMETRES = {"m": 100.0, "cm": 1.0, "mm": 0.1, "um": 1e-4, "micron": 1e-4, "microns": 1e-4}
AXIS = re.compile(r".*(freq|wavenumber|wavelength).*|nus?|f|lambda")
RESPONSE = re.compile(
    r"(bandpass|band|rel|relative|norm|normali[sz]ed|spectral|mean|avg)?"
    r"(bandpass|passband|band|bp|resp(onse)?|trans(mission|mittance)?|weights?|throughput|gain"
    r"|efficiency|amplitude|value|tau|[rtw](nu)?)?"
)
# A unit in a header's prose. One that follows a number is part of a title: "the 150 GHz band".
MENTION = re.compile(r"(?i)(?<![\w.])(?<!\d )([kmgt]?hz(?!\^?-1)|cm\^?\{?-1|cm⁻¹|1 ?/ ?cm|icm)\b")
LOWEST_USUAL_GHZ = 18.0  # a band at less is more likely in 1/cm
MOST_UPRIGHT_EDGES = 4  # of a curve: frequencies at which it has two values
NEGATIVE_SHARES = (0.02, 0.1)  # of the band's area: for a warning, and for a refusal
STRAY_SHARE = 0.05  # of a synchrotron signal, that may come from below half the band's frequency


def _is_axis(label: Label) -> bool:
    is_named = AXIS.fullmatch(label.name) or label.name in GHZ
    return bool(is_named or label.unit in GHZ) and not NOT_A_VALUE.search(label.name)


def _response_column(table: Table, labels: list[Label] | None, axis: int) -> int:
    """The only column that can be the response."""
    path, names = table.path, column_names(table, labels)
    others = [i for i in range(len(names)) if i != axis and not table.is_text[i]]
    if labels:
        others = [i for i in others if not NOT_A_VALUE.search(labels[i].name)]
        named = [i for i in others if labels[i].name and RESPONSE.fullmatch(labels[i].name)]
        others = named or [i for i in others if labels[i].name] or others
    if not others:
        raise InputError(f"{path} needs two columns: the frequency, and the response.")
    if labels and len(others) > 1:
        advice = how_to_choose(path, "column", list(filter(None, names)), names[others[0]])
        raise InputError(f"{path}: cannot tell which column is this channel's response. {advice}")
    if len(others) > 1:
        log.warning(
            f"{path} has {len(names)} columns without names: taking the first for the frequency "
            f'and the second for the response. Choose another as in "{file_of(path).name}[3]".'
        )
    elif labels and not RESPONSE.fullmatch(labels[others[0]].name):
        log.warning(f"{path}: taking the column {names[others[0]]} for the response.")
    return others[0]


def _columns(table: Table, labels: list[Label] | None, chosen: list[int]) -> tuple[int, int]:
    """The places of the axis and of the response. Brackets name the response, or both."""
    if len(chosen) > 2:
        raise InputError(f"{table.path}: choose the response, or the frequency and the response.")
    axes = [i for i, label in enumerate(labels or ()) if _is_axis(label) and not table.is_text[i]]
    axis = chosen[0] if len(chosen) == 2 else [*axes, 0][0]
    response = chosen[-1] if chosen else _response_column(table, labels, axis)
    if response == axis:
        raise InputError(f"{table.path}: column {axis + 1} is the frequency, not the response.")
    counts_rows = table.columns[axis, 0] in (0, 1) and np.all(np.diff(table.columns[axis]) == 1)
    if counts_rows and len(chosen) < 2 and np.all(np.diff(table.columns[response]) > 0):
        raise InputError(
            f"{table.path}: column {axis + 1} seems to number the rows. Name the frequency and "
            f'the response, as in "{file_of(table.path).name}[2,3]".'
        )
    return axis, response


def _in_ghz(values: Array, unit: str) -> Array:
    if unit in CENTIMETRES:
        return divide(LIGHT_GHZ_CM / CENTIMETRES[unit], values)
    return GHZ[unit] * values


def _axis_unit(table: Table, label: Label, peak: Array) -> str:
    """That of the `label`, or else the one that the header mentions and that suits the `peak`."""
    path = table.path
    in_the_name = re.fullmatch(r"(?:.*freq(?:uency)?|nu|f)?(?:in)?([kmgt]?hz|icm)", label.name)
    unit = label.unit or (in_the_name[1] if in_the_name else label.name)
    if unit in GHZ or unit in CENTIMETRES:
        return unit
    if label.unit or re.search("wavelength|lambda", label.name):
        raise InputError(
            f"{path}: the unit of {label.text!r} is unknown. State one such as GHz, Hz, 1/cm or "
            "mm, as in '# frequency[GHz] response'."
        )
    mentioned = {plain_unit(found) for found in MENTION.findall(" ".join(table.header))}
    mentioned |= {"1/cm"} if "wavenumber" in label.name else set()
    possible = {
        GHZ[one]: one for one in mentioned if USUAL_GHZ[0] < _in_ghz(peak, one) < USUAL_GHZ[1]
    }
    if len(possible) > 1:
        raise InputError(
            f"{path}: its header speaks of both {' and '.join(sorted(possible.values()))}. Name "
            "the unit in a line such as '# frequency[GHz] response', just above the rows."
        )
    if not possible and USUAL_GHZ[0] <= peak < LOWEST_USUAL_GHZ:
        log.warning(
            f"{path} peaks at {peak:.3g}, in no stated unit: taking that for GHz. If it is in "
            "1/cm, add the line '# wavenumber[1/cm] response'."
        )
    return next(iter(possible.values()), "ghz")


def _as_response(path: Path, label: Label, values: Array) -> Array:
    if label.unit == "db":
        return 10 ** (values / 10)
    if label.power != 1 or label.has_function:
        raise InputError(f"{path}: cannot understand the column {label.text!r}. Name it response.")
    return values


def _in_order(path: Path, ghz: Array, response: Array) -> tuple[Array, Array]:
    """Rising. An upright edge has two rows at one frequency, whose order matters."""
    if np.all(np.diff(ghz) <= 0):
        ghz, response = ghz[::-1], response[::-1]
    was_in_order, order = np.all(np.diff(ghz) >= 0), np.argsort(ghz, kind="stable")
    ghz, response = ghz[order], response[order]
    edges = ghz[1:][(np.diff(ghz) == 0) & (np.diff(response) != 0)]
    if len(edges) > MOST_UPRIGHT_EDGES * was_in_order:
        raise InputError(
            f"{path} has different responses at {edges[0]:g} GHz. If it holds several bands, give "
            "each a column or a file of its own."
        )
    return ghz, response


def _check_shape(path: Path, ghz: Array, response: Array) -> None:
    """A spectrometer's noise grows towards 0 GHz, just where synchrotron is bright."""
    positive, negative = (np.trapezoid(np.maximum(sign * response, 0), ghz) for sign in (1, -1))
    advice = "That is noise, and spoils the foregrounds' factors. Cut the table to the band."
    text = f"{path}: the response is negative over {negative / (positive or 1):.0%} of its area."
    if negative > NEGATIVE_SHARES[1] * positive > 0:
        raise InputError(f"{text} {advice}")
    if negative > NEGATIVE_SHARES[0] * positive > 0:
        log.warning(f"{text} {advice}")
        return
    centre, synchrotron = ghz[np.argmax(response * ghz**2)], divide(np.abs(response), ghz)
    stray = np.trapezoid(synchrotron * (ghz < centre / 2), ghz)
    if stray > STRAY_SHARE * np.trapezoid(synchrotron, ghz):
        log.warning(
            f"{path} responds far below its band at {centre:.3g} GHz. If that is noise, it spoils "
            "the foregrounds' factors: cut the table to the band."
        )


@lru_cache(64)
def _read(path: Path, changed: tuple[int, ...]) -> Bandpass:
    table, labels, chosen = read_labelled(path, _is_axis)
    axis, column = _columns(table, labels, chosen)
    labels = labels or [Label("", "")] * len(table.columns)
    values, response = (
        table.columns[axis],
        _as_response(path, labels[column], table.columns[column]),
    )
    if len(faults := np.flatnonzero(~np.isfinite(values + response))):
        raise InputError(f"{path}: row {faults[0] + 1} has no finite frequency and response.")
    unit = _axis_unit(table, labels[axis], values[np.argmax(response * values**2)])
    if unit != "ghz":
        log.info(f"{path}: converting {labels[axis].text or 'its axis'} from {unit} to GHz.")
    ghz, response = _in_order(path, _in_ghz(values, unit), response)
    _check_shape(path, ghz, response)
    try:
        return Bandpass(ghz, response)
    except InputError as error:
        advice = " State its unit, as in '# frequency[Hz] response'." * ("in GHz" in str(error))
        raise InputError(f"{path}: {error}{advice}") from None


def read_bandpass(config: Config) -> Bandpass | None:
    """Return the bandpass of a `config` with one channel, if it has any."""
    if not (path := config.bandpass_file):
        return Bandpass(config.frequency_ghz) if config.frequency_ghz else None
    found = file_of(path).stat()
    return _read(path, (found.st_mtime_ns, found.st_ctime_ns, found.st_size))
