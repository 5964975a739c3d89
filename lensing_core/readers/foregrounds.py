"""The foregrounds that a config asks for, from the package and from its plugins."""

from dataclasses import fields, replace
from typing import Any

from lensing_core.config import plugins
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.channels.foregrounds import Component, Dust, Foregrounds, Synchrotron
from lensing_core.model.parameters.moments import with_fitted
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.store.inputs import rounded

LATER_SETTINGS = ("beta_variance", "ee_over_bb", "temperature_k")  # than the first stored keys


def foregrounds_of(config: Config) -> Foregrounds:
    """Return the foregrounds of a `config`, with any of its plugins'."""
    if not (section := config.foregrounds):
        return Foregrounds()
    offered = {
        component.name: component for component in plugins.offered(config, "FOREGROUNDS", Component)
    }
    if unknown := [name for name in section.others if name not in offered]:
        raise InputError(f"foregrounds.others: no plugin lists a {unknown[0]} in its FOREGROUNDS.")
    wanted = [(Dust(), section.dust), (Synchrotron(), section.synchrotron)]
    wanted += [(offered[name], changes) for name, changes in section.others.items()]
    found = Foregrounds()
    for usual, changes in wanted:
        if changes and changes.temperature_k and not hasattr(usual, "temperature_k"):
            raise InputError(f"foregrounds: {usual.name} has no temperature_k.")
        if changes:
            found = found.with_component(replace(usual, **changes.model_dump(exclude_none=True)))
    found = with_fitted(found, config.parameters.fit if config.parameters else ())
    return replace(found, correlation=section.correlation)


def beyond_the_repr(foregrounds: Foregrounds) -> list[Any]:
    """Return the settings of some `foregrounds` that their repr lacks, unless they are as usual."""
    return [
        [source.name, field.name, getattr(source, field.name)]
        for source in foregrounds.sources
        for field in fields(source)
        if field.name in LATER_SETTINGS and not field.repr
        if getattr(source, field.name) != field.default
    ]


def foregrounds_as_given(config: Config) -> list[Any]:
    """Return all that defines the foregrounds.

    A plugin may read files that we know nothing of, so what it gives counts beside its source. They
    are those of a `config`.
    """
    foregrounds = foregrounds_of(config)
    offered = {one.name: one for one in plugins.offered(config, "FOREGROUNDS", Component)}
    found: list[Any] = [repr(foregrounds), *beyond_the_repr(foregrounds)]
    for component in foregrounds.others:
        bandpasses = map(read_bandpass, config.each_channel().values())
        factors = [component.factor(bandpass) for bandpass in bandpasses if bandpass]
        code = plugins.code_of(offered[component.name], config)
        found += [component.name, rounded([factors, component.spectra]), code]
    return found
