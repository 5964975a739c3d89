"""What an estimate of r has held fixed."""

from typing import Any

from lensing_core.config.schema import Config
from lensing_core.model.parameters.moments import parameters_of
from lensing_core.readers.foregrounds import foregrounds_of


def held_in_words(config: Config, found: dict[str, Any]) -> str:
    """Return that as a phrase, for the summary that a run of this `config` has `found`."""
    fitted, foregrounds = found.get("names", ()), foregrounds_of(config)
    is_of_tiles = "held_fixed" not in found
    held = {p.name: p.value_among(foregrounds) for p in parameters_of(foregrounds)}
    held = ({"A_phi": 1.0} if is_of_tiles else {"A_lens": 1.0}) | held
    listed = [f"{name} = {value:g}" for name, value in held.items() if name not in fitted]
    is_calibrated = any(name.startswith(("polarization_", "beam_")) for name in fitted)
    rest = f"the {'rest of the ' * is_calibrated}instrument and the cosmology"
    return f"held fixed: {', '.join([*listed, rest])}"
