"""Units of temperature and angle, in the ways that people write them."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass

from lensing_core.errors import InputError
from lensing_core.sky.grid import ARCMIN

MICROKELVINS = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
RADIANS = {
    "arcsec": ARCMIN / 60,
    "asec": ARCMIN / 60,
    "arcmin": ARCMIN,
    "amin": ARCMIN,
    "'": ARCMIN,
    "deg": math.pi / 180,
    "rad": 1.0,
}
_KELVIN = rf"({'|'.join(MICROKELVINS)})k(?:elvin)?(?:cmb|thermo(?:dynamic)?)?,?(?:thermodynamic)?"
_SPELLINGS = {
    "µ": "u",
    "μ": "u",
    "′": "'",
    "°": "deg",
    "²": "2",
    "⁻": "-",
    "¹": "1",
    "·": "",
    "**": "",
}
_RAYLEIGH_JEANS = rf"({'|'.join(MICROKELVINS)})k(?:elvin)?,?rj"
_FACTOR = re.compile(r"\s*(?:10(?:\^|\*\*)([-+]?\d+)|(\d[\d.]*(?:[eE][-+]?\d+)?))[\s*]+(?=[^\s/])")
# Ways to write a power of an intensity, and that power. A spectrum has one steradian more.
INTENSITIES = {
    r"jy(/sr|\.?sr-1)": 1,
    r"jy(/sr|\.?sr-1)2|jy2(/sr2|\.?sr-2|/sr|\.?sr-1)": 2,
    r"jy(/sr|\.?sr-1)-2|jy-2\.?sr2": -2,
}
G3_TEMPERATURE = "tcmb"  # spt3g_software's name for its own unit, which is the millikelvin


def plain_unit(unit: str) -> str:
    """Return a unit in lower case and ASCII, without spaces, brackets or carets."""
    for spelling, plain in _SPELLINGS.items():
        unit = unit.replace(spelling, plain)
    unit = re.sub(r"\\(?:mathrm|rm|text)", "", unit.lower())
    unit = re.sub(r"^\((.*k)[\s*-]*(arcmin|amin|')\)\^?2$", r"\g<1>2\g<2>2", unit.strip())
    unit = re.sub(r"[\s_{}$\\()\[\]^*]|-(?!\d)", "", unit)
    return "mk" if unit == G3_TEMPERATURE else re.sub(r"(deg)rees?|(rad)ians?", r"\1\2", unit)


@dataclass(frozen=True)
class Conversions:
    """The kelvins of the CMB that one channel sees in 1 K_RJ and in 1 MJy / sr."""

    kelvins_per_rj_kelvin: float
    kelvins_per_mjy: float


def _parsed(unit: str) -> tuple[str, float, int, str] | None:
    """The kind of unit, its size in µK, µK_RJ or Jy / sr, its power, and what follows it."""
    plain, inverse = plain_unit(unit), r"(1?/)?"
    for kind, kelvin in (("rj", _RAYLEIGH_JEANS), ("cmb", _KELVIN)):
        if match := re.fullmatch(rf"{inverse}{kelvin}(-?\d)?(?:cmb)?(.*)", plain):
            power = int(match[3] or 1) * (-1 if match[1] else 1)
            kind = "rj" if match[4].startswith("rj") else kind  # as in uK^2_RJ
            return kind, MICROKELVINS[match[2]], power, match[4].removeprefix("rj")
    for spelling, power in INTENSITIES.items():
        if match := re.fullmatch(rf"{inverse}([mk]?)(?:{spelling})", plain):
            janskys = 1e-3 if "mJy" in unit else {"m": 1e6, "k": 1e3, "": 1.0}[match[2]]
            return "intensity", janskys, -power if match[1] else power, ""
    return None


def temperature_power(
    unit: str, source: str = "", conversions: Conversions | None = None
) -> tuple[float, int, str] | None:
    """Return the µK of the CMB in a unit's base, its power, and what follows it.

    Parameters
    ----------
    unit
        Such as "uK_RJ^2 sr" or "1.0 1 / K2". One without a temperature or intensity gives None.
    source
        Where it was found, for an error.
    conversions
        Of the channel, which a Rayleigh–Jeans temperature and an intensity need.
    """
    factor, written = 1.0, unit
    if match := _FACTOR.match(unit):
        with suppress(ValueError):
            factor = 10.0 ** int(match[1]) if match[1] else float(match[2])
            unit = unit[match.end() :]
    if not (factor and (found := _parsed(unit)) and found[2]):
        return None
    kind, size, power, rest = found
    if kind != "cmb" and not conversions:
        raise InputError(
            f"{source} is {written!r}, which is not a CMB temperature unit. To convert it, give "
            "frequency_ghz or bandpass_file."
        )
    if kind != "cmb" and conversions:
        size *= conversions.kelvins_per_rj_kelvin if kind == "rj" else conversions.kelvins_per_mjy
    return size * factor ** (1 / power), power, rest


def depends_on_the_band(unit: str) -> bool:
    """Return whether a `unit` is one of Rayleigh–Jeans temperature or of intensity."""
    return any(word in plain_unit(unit) for word in ("rj", "jy"))


def microkelvins(unit: str, source: str, conversions: Conversions | None = None) -> float:
    """Return how many µK of the CMB one `unit` is. `source` says where it was found."""
    found = temperature_power(unit, source, conversions)
    if found and found[1:] == (1, ""):
        return found[0]
    remedy = "Convert the map, or state the true unit as data.units."
    if found and found[1:] == (-1, ""):
        remedy = "It is that of a weighted map: divide the weights out first."
    raise InputError(
        f"{source} is {unit!r}, which is not a CMB temperature unit (K, mK, uK, K_CMB, …). {remedy}"
    )


def squared_microkelvins(
    unit: str, source: str, conversions: Conversions | None = None
) -> tuple[float, float]:
    """Return a factor and a power, such that (factor × value) ** power is a spectrum in µK² sr."""
    if found := temperature_power(unit, source, conversions):
        size, power, rest = found
        if power == 2 and rest in ("", "sr", "rad2"):
            return size**2, 1.0
        angle = rest.removesuffix("2") if power == 2 else rest
        if power in (1, 2) and angle in RADIANS and (power == 1 or rest.endswith("2")):
            return (size * RADIANS[angle]) ** power, 2.0 / power
    raise InputError(
        f"{source} has the unit {unit!r}, which is not understood. A spectrum is in uK^2, K^2, "
        "uK^2 arcmin^2 or uK-arcmin."
    )
