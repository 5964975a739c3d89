"""What is left of a config's settings for a forecast, which is made before there are any maps."""

from typing import Any

from lensing_core.config.schema import OF_LENSING

OF_MAPS = {
    "data": ("file", "splits", "patches", "already_masked"),
    "instrument": ("observation_matrix", "ell_x_min", "pixel_window"),
    "mask": ("border_deg", "holes"),
    "tracer": ("file", "mocks"),
}
OF_PATCHES_ALONE = ("A_phi", "A_tracer", "polarization_gain", "beam_scale")


def _without(section: Any, keys: tuple[str, ...]) -> Any:
    if not isinstance(section, dict):
        return section
    return {key: value for key, value in section.items() if key not in keys}


def _of_a_channel(channel: Any) -> Any:
    if not isinstance(channel, dict):
        return channel
    out = {key: _without(value, OF_MAPS.get(key, ())) for key, value in channel.items()}
    if isinstance(instrument := channel.get("instrument"), dict):
        out |= {"use": ["large_scales"]} if instrument.get("observation_matrix") else {}
    return _without(out, ("grid", "simulations", "mocks"))


def _as_large_scales(parameters: Any) -> dict[str, Any]:
    """The parameters of the tiles that the large scales have too, and r."""
    section = parameters if isinstance(parameters, dict) else {}
    fit, priors = section.get("fit", []), section.get("priors", {})
    if not (isinstance(fit, list) and isinstance(priors, dict)):
        return {"fit": fit, "priors": priors}  # which validation refuses
    kept = ["r", *(name for name in fit if not str(name).startswith(OF_PATCHES_ALONE))]
    return {"fit": kept, "priors": {name: one for name, one in priors.items() if name in kept}}


def for_a_forecast(settings: dict[str, Any]) -> dict[str, Any]:
    """Return `settings`, whose channels are whole, without their maps and with `large_scales`."""
    out = _of_a_channel(settings)
    if isinstance(channels := settings.get("channels"), dict):
        out["channels"] = {name: _of_a_channel(channel) for name, channel in channels.items()}
    out.setdefault("large_scales", _as_large_scales(settings.get("parameters")))
    return _without(out, ("parts", "maximizer", *(key for key in OF_LENSING if key != "tracer")))
