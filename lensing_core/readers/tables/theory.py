"""The theory spectra that a config asks for: embedded, from files, or from CAMB."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.config.sections import CambSection, TheorySection
from lensing_core.errors import InputError
from lensing_core.model.spectra.boltzmann import LENSING_ACCURACY, PLANCK_2015, camb_theory
from lensing_core.model.spectra.theory import (
    BB,
    USUAL_TENSOR_PIVOT,
    Theory,
    continued,
    tensor_power_at,
)
from lensing_core.readers.tables.spectra import CMB, Spectra, is_negative, read_spectra
from lensing_core.readers.tables.text import sound_rows, too_short
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
LEAST_REACH = 2500  # of a file, where ell_max is left out
CAMB_ELL_MAX = 5000
TENSOR_REACH = 400  # tensors are all but gone by then, and CAMB stops them at 600 by default
LEAST_TENSOR_R = 1e-3  # in a file of scalars, below which its BB is rounding
USUAL_FACTOR, POSSIBLE_FACTOR = 3.0, 30.0  # of each spectrum, from Planck 2015's
NEEDED = {"T": ["TT"], "QU": ["EE"], "TQU": ["TT", "EE", "TE"]}


def _has_lensing_b(spectra: Spectra) -> bool:
    lensing = Theory.planck2015().after_lensing[BB]
    beyond_tensors = (spectra.ell >= 500) & (spectra.ell <= 1500)
    present = "BB" in spectra.columns and spectra.columns["BB"][beyond_tensors].any()
    return bool(present and spectra.ratio("BB", lensing, 500, 1500) > 0.1)


def _tabulated(spectra: Spectra, names: tuple[str, ...], template: Array, reach: float) -> Array:
    """C_ℓ at every ℓ: a spline through gaps, and the template's shape beyond the file's ends."""
    rows = np.array([spectra.columns.get(name, 0 * spectra.ell) for name in names])
    kept = np.ones(len(spectra.ell), bool)
    for name, row in zip(names, rows, strict=True):
        if name != "TE":
            cause = f"has a negative {name}"
            is_sound = np.where(spectra.ell > reach, row >= 0, ~is_negative(row))
            kept &= sound_rows(spectra.path, spectra.ell, is_sound, (0, reach), cause)
    rows = rows * kept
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


def _check_sizes(spectra: Spectra, standards: dict[str, Array], is_stated: bool) -> None:
    """Compare each column with Planck 2015 on large scales, and on small ones."""
    for name, standard in standards.items():
        is_tensor = standard[1000] < 1e-4 * standard[100] and name != "PP"
        spans = [(20, 150)] if is_tensor else [(30, 300), (300, 1500)]
        ratios = [spectra.ratio(name, standard, *span) for span in spans]
        worst = max(ratios, key=lambda ratio: abs(np.log(ratio)) if ratio > 0 else np.inf)
        if 1 / USUAL_FACTOR < worst < USUAL_FACTOR:
            continue
        text = (
            f"{spectra.path}: {name.replace('PP', 'φφ')} is {worst:.2g} times that of Planck 2015."
        )
        if not is_stated and not 1 / POSSIBLE_FACTOR < abs(worst) < POSSIBLE_FACTOR:
            raise InputError(
                f"{text} Check its unit and place. If that is meant, set theory.format."
            )
        log.warning(text)


def _warn_of_tensors(spectra: Spectra, r: float) -> None:
    if not spectra.columns.get("BB", np.zeros(1)).any():
        return
    held = spectra.ratio("BB", Theory.planck2015().tensor[BB], 30, 100)
    if held > LEAST_TENSOR_R:
        log.warning(
            f"{spectra.path} holds tensor modes of r ≈ {held:.2g} already. theory.r = {r:g} and "
            "any estimate of r come on top of those: for r itself, give scalar spectra."
        )


def _read(path: Path, key: str, config: Config, standard: Array, reach: float) -> Spectra:
    potential, section = Theory.planck2015().potential, config.theory
    spectra = read_spectra(path, standard, potential, section, reach)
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
    standards = dict(zip(CMB, standard, strict=True)) | {"PP": potential}
    checked = {name: standards[name] for name in NEEDED[config.fields] + extra}
    _check_sizes(spectra, checked, bool(section.format or section.potential_format))
    return spectra


def _computed(section: CambSection) -> Theory:
    found = camb_theory(
        CAMB_ELL_MAX, LENSING_ACCURACY, **PLANCK_2015 | section.model_dump(exclude_none=True)
    )
    tables = {
        name: continued(table, 2, getattr(Theory.planck2015(), name)).squeeze()
        for name, table in asdict(found).items()
    }
    return Theory(**tables)


def _reach(config: Config, nyquists: Mapping[str, float]) -> float:
    """The highest ℓ to which any channel needs the spectra."""
    cuts = [
        min(cut or LEAST_REACH, 2**0.5 * nyquists.get(name, np.inf))
        for name, channel in config.all_channels.items()
        for cut in channel.highest_ells(config.fields)
    ]
    return max([*cuts, config.large_scales.ell_max if config.large_scales else 0])


def _at_its_pivot(tensor: Array, section: TheorySection) -> Array:
    """The tensor spectra of r = 1 at the config's pivot, from those at the usual one."""
    ns = (section.camb and section.camb.ns) or PLANCK_2015["ns"]
    return tensor * tensor_power_at(section.tensor_pivot or USUAL_TENSOR_PIVOT, ns)


def load_theory(config: Config, nyquists: Mapping[str, float] | None = None) -> Theory:
    """Return the spectra of a `config`. No channel uses them beyond its one of `nyquists`."""
    section, planck = config.theory, Theory.planck2015()
    if section.camb:
        theory = _computed(section.camb)
        return replace(theory, tensor=_at_its_pivot(theory.tensor, section))
    reach, nyquist = _reach(config, nyquists or {}), max((nyquists or {"": np.inf}).values())
    unlensed, potential, lensed = planck.unlensed, planck.potential, planck.lensed
    tensor = planck.tensor if section.tensor else _at_its_pivot(planck.tensor, section)
    if section.unlensed:
        spectra = _read(section.unlensed, "unlensed", config, unlensed, reach)
        _warn_of_tensors(spectra, section.r)
        if spectra.ell[-1] < 2**0.5 * nyquist < np.inf:
            log.info(
                f"{section.unlensed} ends at ℓ = {spectra.ell[-1]:g}; beyond that, the shape of "
                "Planck 2015 continues it."
            )
        unlensed, lensed = _tabulated(spectra, CMB, unlensed, reach), None
        potential = _tabulated(spectra, ("PP",), potential, reach)[0]
    if section.tensor and section.tensor_r:
        tensor_reach = min(reach, TENSOR_REACH)
        spectra = _read(section.tensor, "tensor", config, tensor * section.tensor_r, tensor_reach)
        if not 0.5 < (ratio := spectra.ratio("BB", tensor[BB], 20, 150)) / section.tensor_r < 2:
            log.warning(f"{section.tensor} looks like r ≈ {ratio:.2g}. Check theory.tensor_r.")
        tensor = _tabulated(spectra, CMB, tensor, tensor_reach) / section.tensor_r
    if section.lensed:
        spectra = _read(section.lensed, "lensed", config, planck.after_lensing, reach)
        lensed = _tabulated(spectra, CMB, planck.after_lensing, reach)
    return Theory(unlensed, potential, tensor, lensed)
