"""From a config and its files to a model and data."""

import logging
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.files import padding, store
from lensing_core.files.config import Config
from lensing_core.files.fingerprints import Fingerprints
from lensing_core.files.geometry import Geometry
from lensing_core.files.images import file_kind, read_image
from lensing_core.files.limits import Cost, check_memory
from lensing_core.files.observation import read_mask, read_observation, read_weights
from lensing_core.files.sanity import check_power, without_offset
from lensing_core.files.tables import read_beam, read_noise
from lensing_core.files.theory import load_theory
from lensing_core.model.boltzmann import require_camb
from lensing_core.model.instrument import Instrument
from lensing_core.model.mask import make_mask
from lensing_core.model.model import Model
from lensing_core.model.simulation import fill_in
from lensing_core.model.theory import Theory
from lensing_core.sky.grid import Array, Grid

log = logging.getLogger(__name__)


class Problem:
    """`patch` is the grid of the user's maps, and `grid` is that with any padding.

    `memory_share` is the part of a maximization's memory that must be free here.
    """

    def __init__(self, config: Config, memory_share: float = 1.0) -> None:
        self.config, path = config, config.data.file
        self.observation = read_observation(path, config) if path else None
        if self.observation:
            self.patch, self.geometry = self.observation.grid, self.observation.geometry
        elif config.grid:
            self.patch, self.geometry = (
                Grid(config.grid.shape, config.grid.pixel_arcmin),
                Geometry(),
            )
        else:
            raise InputError("grid is missing. Give it, or a FITS map as data.file.")
        needed = memory_share * Cost.of(self.patch, config.fields, False).memory
        check_memory(self.patch, config.fields, needed)
        self._weights = read_weights(config, self.patch, self.geometry)
        self._mask = self._patch_mask()
        self.grid = padding.padded_grid(self.patch, self._pad_deg())
        uneven = self._weights is not None or self._mask.min() < 1 or self.grid != self.patch
        self.cost = Cost.of(self.grid, config.fields, bool(uneven))
        check_memory(self.grid, config.fields, memory_share * self.cost.memory)

    @property
    def _ready_made(self) -> Array | None:
        """The mask of a simulation file, whose data have their fill-in already."""
        mask = self.observation.simulated_mask if self.observation else None
        return mask if mask is not None and mask.min() < 1 else None

    @cached_property
    def _configured_mask(self) -> Array:
        section = self.config.mask
        mask = make_mask(self.patch, seed=self.config.seed, **section.model_dump(exclude={"file"}))
        return mask * read_mask(section.file, self.patch, self.geometry) if section.file else mask

    def _patch_mask(self) -> Array:
        mask = self._configured_mask
        if self._ready_made is not None:
            if not np.allclose(mask, self._ready_made):
                log.warning(f"Using the mask of {self.config.data.file}, not that of the config.")
            return self._ready_made
        if self.observation:
            known = np.isfinite(self.observation.maps).all(axis=0)
            if missing := np.count_nonzero(~known & (mask > 0)):
                log.info(f"Masking {missing} pixels of {self.observation.path}: NaN or UNSEEN.")
            mask = mask * known
        if not mask.any():
            raise InputError("mask: no pixel is left.")
        return mask

    def _pad_deg(self) -> float:
        stated, observation = self.config.data.pad_deg, self.observation
        if observation and observation.simulated_mask is not None:
            return 0.0
        if stated or not observation:
            return stated or 0.0
        seen = self._mask * (1 if self._weights is None else self._weights.min(axis=0)) > 0
        if not seen.any() or padding.is_periodic(self.patch, observation.maps, seen):
            return 0.0
        if stated == 0:
            log.warning(
                f"{observation.path} is not periodic: it needs data.pad_deg or a border mask."
            )
            return 0.0
        log.info(f"{observation.path} is not periodic: padding it by {padding.DEFAULT_PAD_DEG:g}°.")
        return padding.DEFAULT_PAD_DEG

    @cached_property
    def fingerprints(self) -> Fingerprints:
        footprint = self._mask > 0 if self._ready_made is None else self._ready_made
        own = None if np.allclose(self._mask, self._configured_mask) else footprint
        return Fingerprints(self.config, self.patch, self.grid, self.geometry, own)

    def check(self) -> None:
        """Read every input once, so that a bad one is refused now. CAMB is left to its own job."""
        trial = copy(self)
        if self.config.theory.camb:
            require_camb()
            trial.theory = Theory.planck2015()
        _ = trial.model, trial.start, trial.observation and trial.data

    @cached_property
    def theory(self) -> Theory:
        return load_theory(self.config, self.grid.nyquist)

    def _noise_spectra(self, beam: Array | None) -> Array | None:
        section, fields = self.config.instrument, self.config.fields
        if not (table := section.noise_table):
            return None
        rows = np.zeros((2, int(self.grid.ell.max()) + 2))
        for row, key, used in zip(rows, ("temperature", "polarization"), ("T", "Q"), strict=True):
            if used in fields:
                if not (path := getattr(table, key)):
                    raise InputError(f"instrument.noise_table.{key} is needed for fields {fields}.")
                noise = read_noise(path, table.column, section.ell_max)[: len(row)]
                row[: len(noise)] = noise
        if table.deconvolved:
            optics = Instrument(
                noise_uk_arcmin=1, beam=beam, beam_fwhm_arcmin=section.beam_fwhm_arcmin
            )
            rows *= optics.beam_at(np.arange(rows.shape[1])) ** 2
        return rows

    def _instrument(self) -> Instrument:
        section, weights = self.config.instrument, self._weights
        reach = min(section.ell_max or self.grid.nyquist, self.grid.ell.max())
        beam = read_beam(section.beam_file, reach) if section.beam_file else None
        plain = {"ell_knee", "alpha_knee", "beam_fwhm_arcmin", "pixel_window", "ell_min", "ell_max"}
        return Instrument(
            noise_uk_arcmin=section.noise_uk_arcmin if weights is None else None,
            noise_spectra=self._noise_spectra(beam),
            inverse_variance=None if weights is None else padding.pad(weights, self.grid.shape),
            beam=beam,
            **section.model_dump(include=plain),
        )

    @cached_property
    def model(self) -> Model:
        mask = padding.pad(self._mask, self.grid.shape)
        if self._weights is not None:
            mask = (mask > 0).astype(float)
        return Model(
            self.grid, self.config.fields, self._instrument(),
            theory=self.theory, r=self.config.theory.r, mask=mask,
        )  # fmt: skip

    def at(self, r: float) -> Model:
        return self.model if r == self.model.r else replace(self.model, r=r)

    @cached_property
    def data(self) -> Array:
        """The observation, ready for the maximizer."""
        assert self.observation
        maps, path, model = self.observation.maps, self.observation.path, self.model
        if self._ready_made is not None:
            return model.checked(maps)
        maps = np.where(model.window > 0, padding.pad(maps, self.grid.shape), 0.0)
        maps = without_offset(model, maps, path)
        check_power(model, maps, path)
        return fill_in(model, maps, seed=self.config.seed)

    @cached_property
    def start(self) -> Array | None:
        """The φ of `maximizer.start`: a maximum's, a simulation's truth, or a map."""
        if not (path := self.config.maximizer.start):
            return None
        if file_kind(path) == "hdf5":
            record = store.read(path, ("maximum", "simulation"))
            phi = record["phi" if "phi" in record.arrays else "truth/phi"][None]
        else:
            phi = read_image(path, "PHI").maps
        if phi.shape != (1, *self.grid.shape) or not np.isfinite(phi).all():
            raise InputError(
                f"maximizer.start: {path} must be one finite map of shape {self.grid.shape}, and "
                f"has shape {phi.shape}."
            )
        return phi[0]

    def attributes(self) -> dict[str, Any]:
        """What every file records of its origin."""
        return {
            "config": self.config.model_dump_json(exclude={"parts"}),
            "fields": self.config.fields,
            "pixel_arcmin": self.grid.pixel_arcmin,
            "patch_shape": self.patch.shape,
            "geometry": store.to_json(asdict(self.geometry)),
        }
