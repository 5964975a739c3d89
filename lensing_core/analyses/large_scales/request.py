"""What `large_scales` asks to be estimated."""

from lensing_core.config import plugins
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.estimator.request import Request, named
from lensing_core.infer.large_scales.anchor import anchored_parameters
from lensing_core.model.channels.bandpass import Bandpass
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import ANGLE, PARAMETERS, R, of_channels
from lensing_core.model.parameters.foregrounds import (
    FOREGROUND_PARAMETERS,
    ForegroundSetting,
    of_others,
)
from lensing_core.model.parameters.moments import refuse_hidden_moments, with_nulled
from lensing_core.model.parameters.plugin import Parameter
from lensing_core.model.sphere.setup import A_LENS
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.readers.tables.bandpasses import read_bandpass

PREFIX = "large_scales."


def _bandpasses(config: Config) -> list[Bandpass | None]:
    return list(map(read_bandpass, config.each_channel("large_scales").values()))


def request_of(config: Config) -> Request:
    """Return that of a `config`, or refuse what the large scales cannot measure."""
    section, others = config.large_scales, config.foregrounds.others if config.foregrounds else ()
    assert section
    of_each = of_channels(filter(None, config.serving("large_scales")))
    angles = [ANGLE, *(one for one in of_each if one.name.startswith(ANGLE.name))]
    known = [R, A_LENS, *FOREGROUND_PARAMETERS, *of_others(others), *angles]
    for parameter in (*PARAMETERS, *of_each, *plugins.offered(config, "PARAMETERS", Parameter)):
        if parameter.name in section.fit and parameter not in known:
            raise InputError(
                f"{PREFIX}fit: {parameter.name} needs the model of a patch. Fit it under "
                "parameters."
            )
    bands = section.bands.model_dump(exclude_none=True)
    foregrounds = foregrounds_of(config)
    asked = with_nulled(section.fit or ([] if bands else [R]), foregrounds)
    fitted = named(asked, known, f"{PREFIX}fit")
    for parameter in fitted:
        if isinstance(parameter, ForegroundSetting) and not parameter.is_among(foregrounds):
            raise InputError(
                f"{PREFIX}fit: {parameter.name} is of a foreground that the config lacks."
            )
    request = Request.of(fitted, bands, section.priors, section.simulations, prefix=PREFIX)
    refuse_hidden_moments(request.free_parameters, foregrounds, _bandpasses(config), PREFIX)
    return request


def anchored_of(config: Config) -> list[BaseParameter]:
    """Return all parameters that the solves of a `config` answer for."""
    return anchored_parameters(request_of(config), foregrounds_of(config), _bandpasses(config))
