"""Maps of the depth: hit counts, inverse variances, and weight matrices."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from lensing_core.config.choices import file_of
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument import pixelwise
from lensing_core.readers.conversions import conversions_of
from lensing_core.readers.formats.healpix_columns import Purpose
from lensing_core.readers.formats.wide import open_wide
from lensing_core.readers.maps.ancillary import KEYS, AncillaryMaps, Samples
from lensing_core.readers.maps.components import (
    convention_of,
    matrices,
    planes_for,
    weight_planes,
)
from lensing_core.readers.maps.covariances import POSSIBLE_UK_ARCMIN
from lensing_core.readers.units import microkelvins, temperature_power
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
USUAL_UK_ARCMIN = 5.0  # units differ by factors of 1000, so a level tells them apart


@dataclass(frozen=True, eq=False)
class Depth:
    """Pixel weights on the patch, and in the pixels of a cutting as one row, if there is one.

    They are inverse variances in µK⁻² per pixel of the patch. Where a spectrum gives the noise
    level, they are relative, with a mean of one. `reading` notes a unit that had to be inferred.
    """

    on_patch: Array
    in_cutting: Array | None
    reading: str = ""

    @property
    def observed(self) -> Array:
        return pixelwise.diagonal(self.on_patch).min(axis=0) > 0


@dataclass(frozen=True, eq=False)
class MapConventions:
    """What a depth map takes from the data where it is silent itself.

    `north` and `cutting_north` turn Q and U from the meridians, if that is what they refer to.
    """

    microkelvins: float = 1.0
    convention: str = ""
    north: Array | None = None
    cutting_north: Array | None = None


@lru_cache(4)
def _mean_density(
    path: Path, modified: int, purpose: Purpose, fields: str, planes: tuple[int, ...], power: int
) -> float:
    """Per steradian, over the whole of a wide map: its patches must keep their relative depth."""
    with open_wide(path, purpose, fields) as wide:
        return wide.mean_density(list(planes), power)


class DepthReader:
    """The `conventions` are the data's, and are only asked for if there is a file of the depth."""

    def __init__(
        self, config: Config, ancillary: AncillaryMaps, conventions: Callable[[], MapConventions]
    ) -> None:
        self._config, self._ancillary, self._conventions = config, ancillary, cache(conventions)
        self._pixel_arcmin, self._reading = ancillary.grid.pixel_arcmin, ""
        self._purpose: Purpose = "hits" if config.instrument.hits_file else "weights"

    def _mean(self, found: Samples, planes: list[int]) -> float:
        if found.wide:
            path, distinct = found.file.path, tuple(sorted(set(planes)))
            modified = file_of(path).stat().st_mtime_ns
            fields, power = self._config.fields, -1 if found.file.is_inverted else 1
            density = _mean_density(path, modified, self._purpose, fields, distinct, power)
            log.info(f"{path}: the stated noise is that at the mean depth of this whole file.")
            return density * self._ancillary.grid.pixel**2
        values = found.on_patch[planes]
        return float(values[values > 0].mean())

    def _unit(self, found: Samples, plane: int) -> float:
        """The µK in the kelvin of a plane's inverse variances."""
        path, unit, stated = (
            found.file.path,
            found.file.units[plane].strip(),
            self._config.data.units,
        )
        values = found.on_patch[plane]
        level = self._pixel_arcmin / np.sqrt(np.median(values[values > 0]))
        conversions, is_stated = conversions_of(self._config), self._config.instrument.depth_kind
        parsed = temperature_power(unit, f"{path}: its unit", conversions)
        if found.file.is_inverted and unit:
            if not (parsed and parsed[1:] == (2, "")):
                raise InputError(f"{path} holds a covariance, but its unit, {unit}, is no K^2.")
            parsed = parsed[0], -2, ""
        if not unit:
            usual = microkelvins(stated, "data.units", conversions) if stated else 1.0
            choices = (usual, self._conventions().microkelvins)
            size = min(choices, key=lambda s: abs(np.log(level * s / USUAL_UK_ARCMIN)))
            self._reading = "" if size == usual else "in the map's unit"
            name = (
                f"{stated or 'uK'}⁻²" if size == usual else "the inverse square of the map's unit"
            )
            log.warning(f"{path} states no units: assuming {name}.")
        elif parsed and parsed[1:] == (-2, ""):
            size = parsed[0]
        elif parsed and parsed[1:] in ((1, ""), (2, "")) and (parsed[0] > 1 or is_stated):
            size = parsed[0]  # sotodlib labels weights K or K^2, and spt3g_software Tcmb
            log.info(
                f"{path}: its unit is {unit}; as weights, they are in the inverse square of that."
            )
        else:
            text = f"{path}: its unit is {unit!r}, but an inverse variance is in K^-2, say."
            raise InputError(f"{text} {found.file.choices}".strip())
        if not POSSIBLE_UK_ARCMIN[0] < level * size < POSSIBLE_UK_ARCMIN[1]:
            text = f"{path} gives a noise level of {level * size:.2g} µK′."
            if not (parsed and parsed[1] == -2):
                raise InputError(
                    f"{text} State its unit as BUNIT. If it holds variances, and not their "
                    "inverse, set instrument.depth_kind: covariance."
                )
            log.warning(f"{text} Check its unit, {unit}.")
        return size

    def _scales(self, found: Samples, used: list[int], components: str) -> Array:
        """By what to multiply the weights of these components, whose planes are `used`."""
        section, halves = (
            self._config.instrument,
            np.array([1 if c == "T" else 0.5 for c in components]),
        )
        if section.noise_table or section.noise_spectrum_file:
            return np.array([1 / self._mean(found, [plane]) for plane in used])
        if section.hits_file and section.noise_uk_arcmin:
            per_pixel = (self._pixel_arcmin / section.noise_uk_arcmin) ** 2
            if weight_planes(found.file):  # its entries hold the ratio of T to Q and U already
                return np.full(len(used), halves[0] * per_pixel / self._mean(found, used[:1]))
            return halves * per_pixel / self._mean(found, used)
        scales = np.array([self._unit(found, plane) ** -2.0 for plane in used])
        return halves * scales if len(set(used)) < len(used) or len(found.on_patch) == 1 else scales

    def _for_our_fields(self, weights: Array, held: str, north: Array | None, sign: float) -> Array:
        """Matrices in COSMO and on the pixel axes, with any component that we lack marginalized."""
        weights = pixelwise.regular(weights)
        if "U" in held:
            angle = 2 * (0.0 if north is None else north) + np.zeros(weights.shape[2:])
            turn = np.zeros_like(weights)
            turn[0, 0] = 1
            turn[-2:, -2:] = [
                [np.cos(angle), -sign * np.sin(angle)],
                [np.sin(angle), sign * np.cos(angle)],
            ]
            weights = np.einsum("ikyx,klyx,jlyx->ijyx", turn, weights, turn)
        if (fields := self._config.fields) == held:
            return weights
        kept = [held.index(name) for name in fields]
        return pixelwise.power(pixelwise.power(weights, -1)[np.ix_(kept, kept)], -1)

    def read(self) -> Depth | None:
        """Return the depth, or None if it is even."""
        section, fields = self._config.instrument, self._config.fields
        if not (path := section.hits_file or section.inverse_variance_file):
            return None
        data = self._conventions()
        key, found = KEYS[self._purpose], self._ancillary.read(path, self._purpose)
        held, planes = weight_planes(found.file) or (fields, None)
        if planes is None:
            used = [0] * len(fields) if len(found.on_patch) == 1 else planes_for(found.file, fields)
        elif not set(fields) <= set(held):
            raise InputError(f"{key}: {path} holds weights of {held}, but fields is {fields}.")
        else:
            used = planes.diagonal().tolist()
        if not (found.on_patch[used] > 0).any(axis=(1, 2, 3)).all():
            raise InputError(f"{key}: {path} must be positive where there are data.")
        scales = self._scales(found, used, held)
        sign = -1 if (convention_of(found.file, self._config) or data.convention) == "IAU" else 1

        def weights_of(values: Array, north: Array | None) -> Array:
            if planes is None:
                return scales[:, None, None] * np.maximum(values[used], 0)
            weights = matrices(values, planes) * np.sqrt(np.outer(scales, scales))[..., None, None]
            return self._for_our_fields(weights, held, north, sign)

        samples = [weights_of(values, data.north) for values in found.on_patch.swapaxes(0, 1)]
        on_patch = samples[0]
        if len(samples) > 1:  # a projected pixel has the mean variance of the sky under it
            whole = np.all([pixelwise.diagonal(s).min(axis=0) > 0 for s in samples], axis=0)
            on_patch = whole * pixelwise.power(
                np.mean([pixelwise.power(s, -1) for s in samples], 0), -1
            )
        negative = found.on_patch[used].min(axis=(0, 1)) < 0
        self._ancillary.refuse_if_used(negative, f"{key}: {path} must never be negative")
        in_cutting = None
        if found.in_cutting is not None:
            in_cutting = weights_of(found.in_cutting[:, None], data.cutting_north)
        return Depth(on_patch, in_cutting, self._reading)
