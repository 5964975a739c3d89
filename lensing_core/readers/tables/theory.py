"""The theory spectra that a config asks for: embedded, from files, or from CAMB."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np

from lensing_core.config.schema import CambSection, Config
from lensing_core.errors import InputError
from lensing_core.model.spectra.boltzmann import PLANCK_2015, camb_theory
from lensing_core.model.spectra.theory import BB, Theory, continued
from lensing_core.readers.tables.instrument import too_short
from lensing_core.readers.tables.spectra import CMB, Spectra, read_spectra
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
LEAST_REACH = 2500  # of a file, where ell_max is left out
CAMB_ELL_MAX = 5000
NEEDED = {"T": ["TT"], "QU": ["EE"], "TQU": ["TT", "EE", "TE"]}


def _has_lensing_b(spectra: Spectra) -> bool:
    lensing = Theory.planck2015().after_lensing[BB]
    beyond_tensors = (spectra.ell >= 500) & (spectra.ell <= 1500)
    present = "BB" in spectra.columns and spectra.columns["BB"][beyond_tensors].any()
    return bool(present and spectra.ratio("BB", lensing, 500, 1500) > 0.1)


def _tabulated(spectra: Spectra, names: tuple[str, ...], template: Array, reach: float) -> Array:
    """C_ℓ at every ℓ: a spline through gaps, and the template's shape beyond the file's ends."""
    rows = np.array([spectra.columns.get(name, 0 * spectra.ell) for name in names])
    for name, row in zip(names, rows, strict=True):
        if name != "TE" and row.min() < -1e-6 * row.max():
            at = spectra.ell[row.argmin()]
            raise InputError(f"{spectra.path}: {name} is negative at ℓ = {at:g}.")
    filled = np.flatnonzero(rows.any(axis=0))  # programs pad their output with rows of zeros
    if len(filled) < 2:
        return np.zeros_like(np.atleast_2d(template))
    ell, rows = spectra.ell[filled[0] : filled[-1] + 1], rows[:, filled[0] : filled[-1] + 1]
    if ell[-1] < reach - 1:
        raise too_short(spectra.path, ell[-1], reach)
    every = np.arange(int(np.ceil(ell[0])), int(ell[-1]) + 1)
    table = np.zeros((len(rows), every[-1] + 1))
    if np.array_equal(every, ell):
        table[:, every] = rows
    else:
        from scipy.interpolate import CubicSpline

        power = 4.0 if names == ("PP",) else 2.0
        table[:, every] = CubicSpline(ell, rows * ell**power, axis=1)(every) / every**power
    table[:3] = np.maximum(table[:3], 0)
    return continued(table, every[0], template)


def _read(path: Path, key: str, config: Config, standard: Array) -> Spectra:
    spectra = read_spectra(path, standard, Theory.planck2015().potential, config.theory.format)
    if key == "unlensed" and _has_lensing_b(spectra):
        raise InputError(
            f"{path} holds lensed spectra (it has lensing B modes), but theory.unlensed needs "
            "unlensed ones."
        )
    extra = ["PP"] if key == "unlensed" else ["BB"] * (config.fields != "T")
    for name in NEEDED[config.fields] + extra:
        column = spectra.columns.get(name)
        if column is None or not (column.any() or name in ("TE", "PP")):
            raise InputError(
                f"{path} has no {name} spectrum, which theory.{key} needs for {config.fields}."
            )
    if key == "lensed" and config.fields != "T" and not _has_lensing_b(spectra):
        raise InputError(f"{path} has no lensing B modes, but theory.lensed needs lensed spectra.")
    return spectra


def _computed(section: CambSection) -> Theory:
    found = camb_theory(CAMB_ELL_MAX, 2, **PLANCK_2015 | section.model_dump(exclude_none=True))
    tables = {
        name: continued(table, 2, getattr(Theory.planck2015(), name)).squeeze()
        for name, table in asdict(found).items()
    }
    return Theory(**tables)


def load_theory(config: Config, nyquist: float = np.inf) -> Theory:
    section, planck = config.theory, Theory.planck2015()
    if section.camb:
        return _computed(section.camb)
    reach = min(config.instrument.ell_max or LEAST_REACH, 2**0.5 * nyquist)
    unlensed, potential, tensor = planck.unlensed, planck.potential, planck.tensor
    lensed = planck.lensed
    if section.unlensed:
        spectra = _read(section.unlensed, "unlensed", config, unlensed)
        if not 1 / 3 < (ratio := spectra.ratio("PP", potential)) < 3:
            log.warning(f"{section.unlensed}: φφ is {ratio:.2g} times that of Planck 2015.")
        if spectra.ell[-1] < 2**0.5 * nyquist < np.inf:
            log.info(
                f"{section.unlensed} ends at ℓ = {spectra.ell[-1]:g}; beyond that, the shape of "
                "Planck 2015 continues it."
            )
        unlensed, lensed = _tabulated(spectra, CMB, unlensed, reach), None
        potential = _tabulated(spectra, ("PP",), potential, reach)[0]
    if section.tensor and section.tensor_r:
        spectra = _read(section.tensor, "tensor", config, tensor * section.tensor_r)
        if not 0.5 < (ratio := spectra.ratio("BB", tensor[BB], 20, 150)) / section.tensor_r < 2:
            log.warning(f"{section.tensor} looks like r ≈ {ratio:.2g}. Check theory.tensor_r.")
        tensor = _tabulated(spectra, CMB, tensor, reach) / section.tensor_r
    if section.lensed:
        spectra = _read(section.lensed, "lensed", config, planck.after_lensing)
        lensed = _tabulated(spectra, CMB, planck.after_lensing, reach)
    return Theory(unlensed, potential, tensor, lensed)
