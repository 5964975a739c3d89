"""What the files of a patch turn out to hold. With the settings, that is the key of its model."""

from typing import Any

from lensing_core.config.choices import choice_in
from lensing_core.config.schema import Config
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.foregrounds import foregrounds_as_given
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.store.fingerprints import digest, theory_fingerprint
from lensing_core.store.inputs import Effect, described, rounded


def channel_as_read(footprint: Footprint, instrument: Instrument) -> dict[str, Any]:
    """Return what the files of one channel say of its model, its simulations included."""
    config, cutting = footprint.config, footprint.cutting
    found = {
        "patch": footprint.patch,
        "grid": footprint.grid,
        "mask": footprint.mask,
        "own mask": footprint.own_mask,
        "instrument": instrument,
        "bandpass": read_bandpass(config),
        "place": footprint.geometry.header if footprint.is_cut_out else None,
        "tile": config.tile,
    }
    if cutting and footprint.cut_out and (projection := footprint.cut_out.projection):
        found["pixels"] = [cutting.points, cutting.ell_limit, projection.blank]
    if config.simulations and footprint.path:  # they are read as the data are
        found["choice"] = choice_in(footprint.path)
    return rounded(found)


def model_key(config: Config, as_read: list[Any]) -> str:
    """Return the hash of all that defines the model of a patch, but for r.

    Parameters
    ----------
    config
        With that patch alone.
    as_read
        What its files hold: `channel_as_read` of each channel, and the like for a tracer.
    """
    settings = described(config, Effect.MODEL)
    return digest(theory_fingerprint(config), settings, foregrounds_as_given(config), as_read)
