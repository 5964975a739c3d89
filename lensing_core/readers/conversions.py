"""From K_RJ and MJy / sr to the CMB's temperature, which across a band needs a convention."""

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.channels.bandpass import MJY_PER_RJ_KELVIN, Bandpass
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.readers.units import Conversions

PLANCK_NOMINAL_GHZ = (100, 143, 217, 353, 545, 857)
NEAR_NOMINAL = 0.05  # the centres of Planck's bands are within 3% of their names


def _nominal_ghz(config: Config, bandpass: Bandpass) -> float:
    centre = bandpass.centre_ghz
    named = [ghz for ghz in PLANCK_NOMINAL_GHZ if abs(centre / ghz - 1) < NEAR_NOMINAL]
    if not (config.data.nominal_ghz or named):
        raise InputError(
            f"{config.bandpass_file} lies at {centre:.4g} GHz, which is none of Planck's bands. "
            "For data.unit_convention: planck, give the frequency of its unit as data.nominal_ghz."
        )
    return config.data.nominal_ghz or named[0]


def conversions_of(config: Config) -> Conversions | None:
    """Return those of a `config` with one channel; None if it has no frequency."""
    if not (bandpass := read_bandpass(config)):
        return None
    if not (config.bandpass_file and config.data.unit_convention == "planck"):
        return Conversions(bandpass.kelvins_per_rj_kelvin, bandpass.kelvins_per_mjy)
    # Both units are of a source with ν I_ν constant, and state its value at the nominal frequency.
    nominal = _nominal_ghz(config, bandpass)
    per_mjy = bandpass.temperature_of(lambda ghz: nominal / ghz) / MJY_PER_RJ_KELVIN
    return Conversions(per_mjy * MJY_PER_RJ_KELVIN * nominal**2, per_mjy)


def convention_in_words(config: Config) -> str:
    """Return how `conversions_of` takes these units; nothing at a single frequency."""
    if not (config.bandpass_file and (bandpass := read_bandpass(config))):
        return ""
    if config.data.unit_convention == "planck":
        nominal = _nominal_ghz(config, bandpass)
        return f"by Planck's convention, for a source with ν I_ν constant, at {nominal:g} GHz"
    return "for a source that is flat in that unit (data.unit_convention: flat, not planck)"
