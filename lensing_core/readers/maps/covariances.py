"""Maps of the depth that hold variances, and not their inverse."""

from dataclasses import replace

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument import pixelwise
from lensing_core.readers.conversions import conversions_of
from lensing_core.readers.formats.images import Contents
from lensing_core.readers.formats.labels import covariance_label
from lensing_core.readers.maps.components import matrices, weight_planes
from lensing_core.readers.units import temperature_power
from lensing_core.sky.grid import Array

POSSIBLE_UK_ARCMIN = (0.01, 1e4)


def holds_variances(file: Contents, values: Array, pixel_arcmin: float, config: Config) -> bool:
    """Return whether a map of the depth holds variances or covariances.

    The config says so, or the names of the planes. A unit such as K² does not, since sotodlib
    gives it to weights too. Then the `values` `[plane, ...]` tell, for pixels of this side.
    """
    if config.instrument.depth_kind:
        return config.instrument.depth_kind == "covariance"
    if all(covariance_label(name) is not None for name in file.names):
        return True
    parsed = temperature_power(file.units[0], f"{file.path}: its unit", conversions_of(config))
    if not (parsed and parsed[1:] == (2, "") and (values[0] > 0).any()):
        return False
    size, root = parsed[0] * pixel_arcmin, np.sqrt(np.median(values[0][values[0] > 0]))
    low, high = POSSIBLE_UK_ARCMIN
    can_be_variances = low < size * root < high
    can_be_weights = low < size / root < high and parsed[0] >= 1e3  # none is labelled in µK²
    if can_be_variances and can_be_weights:
        raise InputError(
            f"{file.path} is in {file.units[0]}. As a covariance it gives a noise of "
            f"{size * root:.3g} µK′, and as weights {size / root:.3g} µK′. Set "
            "instrument.depth_kind to covariance or weights."
        )
    return bool(can_be_variances or parsed[0] < 1e3)


def inverted(file: Contents, values: Array) -> tuple[Contents, Array]:
    """Return variances or covariances `[plane, ...]` as weights, and what those planes are."""
    of_names = [covariance_label(name) for name in file.names]
    labels = file.labels if None in of_names else [label or "" for label in of_names]
    file, flat = replace(file, labels=labels, is_inverted=True), values.reshape(len(values), 1, -1)
    if not (found := weight_planes(file)):
        return file, pixelwise.power(values, -1)
    weights = pixelwise.power(pixelwise.regular(matrices(flat, found[1])), -1)
    places = [np.argwhere(found[1] == plane)[0] for plane in range(len(values))]
    return file, np.reshape([weights[i, j] for i, j in places], values.shape)
