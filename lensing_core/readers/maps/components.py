"""From the planes of a file to T, Q and U in µK and COSMO, and to their weights."""

import logging
from dataclasses import dataclass

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument import pixelwise
from lensing_core.readers.conversions import convention_in_words, conversions_of
from lensing_core.readers.formats.images import Contents
from lensing_core.readers.maps.blanks import with_blanks
from lensing_core.readers.units import depends_on_the_band, microkelvins
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
BY_COUNT = {1: "T", 2: "QU", 3: "TQU"}
WEIGHTS_BY_COUNT = {
    4: ["QQ", "QU", "UQ", "UU"],
    6: ["TT", "TQ", "TU", "QQ", "QU", "UU"],  # as healpy and spt3g_software order them
    9: [a + b for a in "TQU" for b in "TQU"],  # as pixell and sotodlib do
}


def planes_for(file: Contents, fields: str) -> list[int]:
    """Return which planes of a file hold the components `fields`."""
    labels = file.labels if all(file.labels) else list(BY_COUNT.get(len(file.labels), ""))
    if any(stated and stated != label for stated, label in zip(file.labels, labels, strict=False)):
        text = f"{file.path}: only some of its components are labelled. Label all."
        raise InputError(f"{text} {file.choices}".strip())
    if any(labels.count(name) != 1 for name in fields):
        held = ", ".join(labels) or f"{len(file.labels)} planes"
        raise InputError(
            f"{file.path} holds {held}, but fields is {fields}. {file.choices}".strip()
        )
    return [labels.index(name) for name in fields]


def weight_planes(file: Contents) -> tuple[str, Array] | None:
    """Return the components of a file's weight matrices, and the plane `[i, j]` of each entry.

    An entry that the file leaves out is −1. A file without such matrices gives None.
    """
    labels = file.labels if any(file.labels) else WEIGHTS_BY_COUNT.get(len(file.labels), [])
    if not (held := "".join(name for name in "TQU" if 2 * name in labels)):
        return None
    where = {label: plane for plane, label in enumerate(labels)}
    return held, np.array([[where.get(a + b, where.get(b + a, -1)) for b in held] for a in held])


def matrices(values: Array, planes: Array) -> Array:
    """Return `[i, j, ...]` from `values` `[plane, ...]`, and zero for entries left out."""
    found = np.where(
        (planes >= 0).reshape(*planes.shape, *[1] * (values.ndim - 1)), values[planes], 0
    )
    return (found + found.swapaxes(0, 1)) / 2


def _unweighted(file: Contents, values: Array) -> Array:
    """The planes with each map divided by its weights, which the file holds too."""
    if not (found := weight_planes(file)):
        raise InputError(
            f"{file.path} says that it is WEIGHTED, but holds no weights to divide by."
        )
    planes, flat = planes_for(file, found[0]), values.reshape(len(values), 1, -1)
    weights = pixelwise.regular(np.nan_to_num(matrices(flat, found[1])))
    solved = pixelwise.times(pixelwise.power(weights, -1), np.nan_to_num(flat[planes]))
    out = flat.copy()
    out[planes] = np.where(weights[0, 0] > 0, solved, np.nan)
    return out.reshape(values.shape)


def map_unit(file: Contents, plane: int, config: Config) -> float:
    """Return the µK in one unit of a plane."""
    if config.data.units:
        return microkelvins(config.data.units, "data.units", conversions_of(config))
    stated = file.units[plane].strip()
    return microkelvins(stated, f"{file.path}: its unit", conversions_of(config)) if stated else 1.0


def convention_of(file: Contents, config: Config) -> str:
    """Return "COSMO" or "IAU", or "" if neither the config nor the file says."""
    convention = config.data.polarization or file.convention
    if convention not in ("", "COSMO", "IAU"):
        raise InputError(
            f"{file.path}: POLCCONV is {convention}. Set data.polarization: COSMO or IAU."
        )
    return convention


@dataclass(frozen=True)
class Reading:
    """How a map was read: the µK in its unit, its stated convention or "", and both in words."""

    microkelvins: float
    convention: str
    assumptions: tuple[str, ...]

    @classmethod
    def of(cls, file: Contents, config: Config) -> "Reading":
        plane, section = planes_for(file, config.fields)[0], config.data
        unit, convention = section.units or file.units[plane], convention_of(file, config)

        def source(key: str, configured: str | None, stated: str) -> str:
            if configured:
                return f"from data.{key}"
            return "from the file's header" if stated else "assumed, since the file does not say"

        lines = [f"unit: {unit or 'µK'}, {source('units', section.units, unit)}"]
        if depends_on_the_band(unit) and (how := convention_in_words(config)):
            lines.append(f"converted to µK of the CMB {how}")
        if config.fields != "T":
            origin = source("polarization", section.polarization, convention)
            lines.append(f"polarization: {convention or 'COSMO'}, {origin}")
        return cls(map_unit(file, plane, config), convention, tuple(lines))


def converted(file: Contents, values: Array, config: Config, has_header: bool) -> Array:
    """Return the config's fields in µK and COSMO, with NaN where blank, from `[plane, ...]`."""
    planes, section, path = planes_for(file, config.fields), config.data, file.path
    values = _unweighted(file, values) if file.is_weighted else values
    maps = np.stack([values[i] * map_unit(file, i, config) for i in planes])
    units = sorted({file.units[i].strip() for i in planes})
    assume = log.warning if has_header else log.info  # a bare array has our conventions
    if not section.units and "" in units:
        assume(f"{path} states no units: assuming µK. Set data.units if that is wrong.")
    elif section.units and units not in ([""], [section.units]):
        log.warning(f"{path} says {', '.join(units)}; using data.units = {section.units}.")
    if depends_on_the_band(unit := section.units or units[-1]) and convention_in_words(config):
        say = log.info if section.unit_convention else log.warning
        say(f"{path}: converting {unit} {convention_in_words(config)}.")
    maps = with_blanks(path, maps)
    if config.fields == "T":
        return maps
    if not (convention := convention_of(file, config)):
        assume(f"{path} states no POLCCONV: assuming COSMO. Set data.polarization if IAU.")
    elif file.convention not in ("", convention):
        log.warning(f"{path} says {file.convention}; using data.polarization = {convention}.")
    maps[-1] *= -1 if convention == "IAU" else 1
    return maps
