"""Units of temperature and angle, in the ways that people write them."""

import math
import re

from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import Bandpass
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
G3_TEMPERATURE = "tcmb"  # spt3g_software's name for its own unit, which is the millikelvin


def plain_unit(unit: str) -> str:
    """Return a unit in lower case and ASCII, without spaces, brackets or carets."""
    for spelling, plain in _SPELLINGS.items():
        unit = unit.replace(spelling, plain)
    unit = re.sub(r"\\(?:mathrm|rm|text)", "", unit.lower())
    unit = re.sub(r"^\((.*k)[\s*-]*(arcmin|amin|')\)\^?2$", r"\g<1>2\g<2>2", unit.strip())
    unit = re.sub(r"[\s_{}$\\()\[\]^*]|-(?!\d)", "", unit)
    return "mk" if unit == G3_TEMPERATURE else re.sub(r"(deg)rees?|(rad)ians?", r"\1\2", unit)


def temperature_power(unit: str) -> tuple[float, int, str] | None:
    """Return the µK in a unit's kelvin, its power, and what follows it; None without a kelvin."""
    plain = plain_unit(unit)
    if not (match := re.fullmatch(rf"(1?/)?{_KELVIN}(-?\d)?(?:cmb)?(.*)", plain)):
        return None
    power = int(match[3] or 1) * (-1 if match[1] else 1)
    return MICROKELVINS[match[2]], power, match[4]


def _by_frequency(unit: str, bandpass: Bandpass | None, source: str) -> float | None:
    """The µK in a unit of Rayleigh–Jeans temperature or of intensity; None for any other."""
    plain = plain_unit(unit)
    rayleigh_jeans = re.fullmatch(rf"({'|'.join(MICROKELVINS)})k(?:elvin)?,?rj", plain)
    intensity = re.fullmatch(r"([mk]?)jy(?:/sr|\.?sr-1)", plain)
    if not (rayleigh_jeans or intensity):
        return None
    if not bandpass:
        raise InputError(
            f"{source} is {unit!r}, which is not a CMB temperature unit. To convert it, give "
            "frequency_ghz or bandpass_file."
        )
    if rayleigh_jeans:
        return MICROKELVINS[rayleigh_jeans[1]] * bandpass.kelvins_per_rj_kelvin
    assert intensity
    megajanskys = 1e-9 if "mJy" in unit else {"m": 1.0, "k": 1e-3, "": 1e-6}[intensity[1]]
    return 1e6 * megajanskys * bandpass.kelvins_per_mjy


def microkelvins(unit: str, source: str, bandpass: Bandpass | None = None) -> float:
    """Return how many µK of the CMB one `unit` is. `source` says where it was found."""
    if size := _by_frequency(unit, bandpass, source):
        return size
    found = temperature_power(unit)
    if found and found[1:] == (1, ""):
        return found[0]
    remedy = "Convert the map, or state the true unit as data.units."
    if found and found[1:] == (-1, ""):
        remedy = "It is that of a weighted map: divide the weights out first."
    raise InputError(
        f"{source} is {unit!r}, which is not a CMB temperature unit (K, mK, uK, K_CMB, …). {remedy}"
    )


def squared_microkelvins(unit: str, source: str) -> tuple[float, float]:
    """Return a factor and a power, such that (factor × value) ** power is a spectrum in µK² sr."""
    if found := temperature_power(unit):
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
