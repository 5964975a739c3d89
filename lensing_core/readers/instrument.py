"""From the config's `instrument` section and its files to an `Instrument`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.sections import Optics
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import FourierImage
from lensing_core.model.instrument.instrument import CUTS, Instrument
from lensing_core.readers.conversions import conversions_of
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.maps.fourier_images import as_noise, read_fourier_image
from lensing_core.readers.tables.beams import Curve, read_curve
from lensing_core.readers.tables.binary import holds_an_image
from lensing_core.readers.tables.noise import read_noise
from lensing_core.sky.grid import Array
from lensing_core.sky.padding import pad

PLAIN = ("ell_knee", "alpha_knee", "beam_fwhm_arcmin", *CUTS)


class InstrumentReader:
    """Reads the files of one patch's instrument.

    `readings` notes each table whose header changed how it is read, as the keys of earlier
    releases did.
    """

    def __init__(self, footprint: Footprint) -> None:
        self._footprint, self._section = footprint, footprint.config.instrument
        self._conversions = conversions_of(footprint.config)
        self.readings: list[str] = []
        self.instrument = self._read()

    def _noted(self, curve: Curve) -> Array:
        self.readings += [curve.reading] if curve.reading else []
        return curve.values

    def _image(self, path: Path, polarized: bool) -> tuple[FourierImage, str]:
        footprint, layout = self._footprint, self._section.fourier_layout
        return read_fourier_image(
            path, footprint.patch, footprint.geometry, polarized=polarized, layout=layout
        )

    def _transfer_function(self, path: Path, reach: float, polarized: bool) -> Array | FourierImage:
        if not holds_an_image(path):
            return self._noted(read_curve(path, reach, polarized, is_beam=False))
        image = self._image(path, polarized)[0]
        if not 0.1 < (peak := np.nanmax(image.values)) < 2:
            raise InputError(
                f"{path} peaks at {peak:.3g}, but a transfer function is near 1 there."
            )
        return image

    def _optics(self, optics: Optics, polarized: bool) -> dict[str, Any]:
        """The arguments of `Instrument` that may differ between T and polarization."""
        grid = self._footprint.grid
        reach = min(optics.ell_max or grid.nyquist, grid.ell.max())
        found = optics.model_dump(include=set(PLAIN)) | {"beam": None, "transfer_function": None}
        if optics.beam_file:
            normalize = self._section.normalize_beam
            curve = read_curve(optics.beam_file, reach, polarized, normalize=normalize)
            found["beam"] = self._noted(curve)
        if optics.transfer_file:
            found["transfer_function"] = self._transfer_function(
                optics.transfer_file, reach, polarized
            )
        if path := self._section.noise_spectrum_file:
            found["noise_image"] = as_noise(path, *self._image(path, polarized), self._conversions)
        return found

    def _noise_spectra(self, by_kind: dict[bool, dict[str, Any]]) -> Array | None:
        if not (table := self._section.noise_table):
            return None
        rows = np.zeros((2, int(self._footprint.grid.ell.max()) + 2))
        for polarized, optics in by_kind.items():
            key = "polarization" if polarized else "temperature"
            if not (path := getattr(table, key)):
                fields = self._footprint.config.fields
                raise InputError(f"instrument.noise_table.{key} is needed for fields {fields}.")
            span = (optics["ell_min"], optics["ell_max"])
            curve = read_noise(path, table.column, span, polarized, self._conversions)
            noise = self._noted(curve)[: rows.shape[1]]
            if table.deconvolved:
                beam = {name: optics[name] for name in ("beam", "beam_fwhm_arcmin")}
                noise = (
                    noise
                    * Instrument(noise_uk_arcmin=1, **beam).beam_at(np.arange(len(noise))) ** 2
                )
            rows[int(polarized), : len(noise)] = noise
        return rows

    def _read(self) -> Instrument:
        footprint, section = self._footprint, self._section
        kinds = sorted({name != "T" for name in footprint.config.fields})
        by_kind = {
            kind: self._optics(section.of_polarization() if kind else section, kind)
            for kind in kinds
        }
        level: dict[str, Any] = {"noise_uk_arcmin": section.noise_uk_arcmin}
        if footprint.weights:
            weights = pad(footprint.weights.on_patch, footprint.grid.shape)
            is_absolute = not (section.noise_table or section.noise_spectrum_file)
            level = {"inverse_variance" if is_absolute else "hits": weights}
            self.readings += [footprint.weights.reading] if footprint.weights.reading else []
        instrument = Instrument(
            noise_spectra=self._noise_spectra(by_kind),
            pixel_window=footprint.pixel_window,
            **level,
            **by_kind[kinds[0]],
        )
        return replace(instrument, polarization=by_kind[True]) if len(kinds) > 1 else instrument
