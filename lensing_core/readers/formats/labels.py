"""What FITS headers say of a map: its components, its unit, its convention and its frame."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.readers.units import Conversions, temperature_power

STOKES_CODES = {1: "T", 2: "Q", 3: "U", 4: "V"}
LABEL = re.compile(
    r"(?:STOKES[ _-]?|MAP[ _-]?)?([TIQUVEB])(?:EMPERATURE|[ _-]?(?:STOKES|MAP|POLARI[SZ]ATION))?"
)
COVARIANCE = re.compile(
    r"(?:([TIQU]{1,2})[ _-]?)?(?:COV|COVARIANCE|VAR|VARIANCE)(?:[ _-]?([TIQU]{1,2}))?"
)
UNIT_KEYS = ("BUNIT", "UNITS", "UNIT", "TUNIT")  # spt3g_software writes UNITS
FRAME_KEYS = ("COORDSYS", "SKYCOORD", "COORDTYP", "COORD", "COORDS", "FRAME")  # the first is usual
FRAMES = {
    "equatorial": re.compile(r"C|Q|CEL.*|EQ.*|ICRS|FK5|J2000|RADEC"),
    "galactic": re.compile(r"G|GAL.*"),
    "ecliptic": re.compile(r"E|ECL.*"),
}


def label_of(name: str) -> str:
    """Return the component that an HDU or a column of this name holds, or "" if it names none."""
    name = name.strip().upper()
    if re.fullmatch("[TIQU]{2}", name):
        return name.replace("I", "T")
    match = LABEL.fullmatch(name)
    return match[1].replace("I", "T") if match else ""


def covariance_label(name: str) -> str | None:
    """Return "TQ" for a name such as IQ_COV, "" for a plain VARIANCE, and None for any other."""
    name = name.strip().upper()
    if name == "IVAR" or not (match := COVARIANCE.fullmatch(name)):
        return None
    pair = (match[1] or match[2] or "").replace("I", "T")
    return 2 * pair if len(pair) == 1 else pair


def plane_labels(header: Any, planes: int) -> list[str]:
    """Return the label of each of an HDU's `planes`."""
    for axis in (3, 4):
        is_stokes = str(header.get(f"CTYPE{axis}", "")).upper().startswith("STOKES")
        if is_stokes and header.get(f"NAXIS{axis}") == planes and f"CRVAL{axis}" in header:
            offsets = np.arange(1, planes + 1) - header.get(f"CRPIX{axis}", 1)
            codes = header[f"CRVAL{axis}"] + offsets * header.get(f"CDELT{axis}", 1)
            return [STOKES_CODES.get(round(code), f"{code:g}") for code in codes]
    for key in ("POLTYPE", "WTYPE", "EXTNAME", "DESCR", "STOKES") if planes == 1 else ():
        if label := label_of(str(header.get(key, ""))):
            return [label]
    return [""] * planes


def stated_convention(path: Path, headers: list[Any]) -> str:
    """Return the polarization convention that the headers state, or ""."""
    stated = {str(h.get(k) or "").strip().upper() for h in headers for k in ("POLCCONV", "POLCONV")}
    if len(stated := stated - {""}) > 1:
        raise InputError(f"{path} states both {' and '.join(sorted(stated))} as POLCCONV.")
    return "".join(stated)


def known_unit(unit: Any) -> str:
    """Return a header's word for a unit, or "" if it is one for having none."""
    unit = str(unit or "").strip()
    return "" if unit.lower() in ("none", "unknown", "n/a") else unit


def unit_key(header: Any, number: int) -> str:
    """Return the card with the unit of column or plane `number`, from 0, as TOAST counts them."""
    return f"TUNIT{number if 'TUNIT0' in header else number + 1}"


def column_unit(table: Any, number: int) -> str:
    """Return the unit of a `table`'s column `number`, from 0, or ""."""
    return known_unit(table.header.get(unit_key(table.header, number)))


def stated_unit(header: Any, plane: int | None = None) -> str:
    """Return the unit in a header, or "". TUNITn counts for an image's `plane`, from 0.

    Units that contradict each other are all returned, and so are refused unless the config has one.
    """
    keys = list(UNIT_KEYS)
    if plane is not None:
        of_the_plane, first = (unit_key(header, number) for number in (plane, 0))
        keys.append(of_the_plane if of_the_plane in header else first)
    stated = {key: unit for key in keys if (unit := known_unit(header.get(key)))}
    any_band = Conversions(np.e, np.pi)  # in which no two kinds of unit have the same size
    if len({temperature_power(unit, "", any_band) for unit in stated.values()} - {None}) > 1:
        return " but ".join(f"{unit} by {key}" for key, unit in stated.items())
    return next(iter(stated.values()), "")


def stated_frame(path: Path, headers: list[Any], key: str) -> str:
    """Return the frame of a HEALPix map, or "". `key` is the setting that would override it."""
    found = {}
    for header in headers:
        for card in FRAME_KEYS:
            word = known_unit(header.get(card)).upper()
            frame = next((name for name, words in FRAMES.items() if words.fullmatch(word)), None)
            if frame:
                found[frame] = card
            elif word and card == FRAME_KEYS[0]:
                raise InputError(f"{path}: {card} is {word!r}, but must be C, G or E. Set {key}.")
    if len(found) > 1:
        both = " but ".join(f"{frame} by {card}" for frame, card in found.items())
        raise InputError(f"{path} is {both}. Set {key}.")
    return "".join(found)
