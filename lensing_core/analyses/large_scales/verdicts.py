"""What the large scales say of themselves, beside what every joint estimate does."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lensing_core.campaign.findings import Verdict
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.sphere.setup import A_LENS
from lensing_core.report.numbers import with_error

FEW_MODES = 150  # with fewer, the estimate's skewness moves its 95% limits by over 5%
LEVEL_TOLERANCE, LEVEL_SIGMAS = 0.2, 5.0
MOCK_SIGMAS = 3.0
NEAR_THE_CUT = 25  # in ℓ: so far a field of 17° spreads the sharp end of the template


def _level(found: dict[str, Any]) -> Verdict:
    ratio, sigma = found["level"]
    text = f"The data's E modes have {with_error(ratio, sigma)} times the simulations' power."
    if abs(ratio - 1) < LEVEL_SIGMAS * sigma:
        return Verdict("Large scales, level", True, text)
    text += " Check the units, the beams, the noise and any filter"
    if abs(ratio - 1) < LEVEL_TOLERANCE:  # a calibration, or foregrounds with another EE / BB
        return Verdict("Large scales, level", None, f"{text}.")
    return Verdict("Large scales, level", False, f"{text}, and do not trust r.")


def _variants(compared: dict[str, Any]) -> Iterator[Verdict]:
    pulls = {name: one["pull"] for name, one in compared["each"].items() if one["pull"] is not None}
    if not pulls:
        return
    worst = max(pulls, key=lambda name: abs(pulls[name]))
    text = (
        f"{'Passed' if compared['passed'] else 'FAILED'}: p = {compared['p_value']:.2g} for the "
        f"largest of {len(pulls)} shifts of r, which is that {worst}, at {abs(pulls[worst]):.1f} "
        f"times the simulations' scatter. Clean data fail {compared['level']:.0%} of the time."
    )
    if not compared["passed"]:
        text += " The model lacks something, so do not trust r. Try moments, and faintest."
    yield Verdict("Large scales, variants", compared["passed"], text)


def mock_pulls(found: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mocks' `[mock, parameter]` distances from the config's values, and their units.

    Those are the median σ in the summary that was `found`. A mock's own would favour low ones.
    """
    sigma = np.median(found["mock_sigmas"], axis=0)
    return (np.array(found["mock_estimates"]) - found["theory"]) / sigma, sigma


def _mocks(found: dict[str, Any]) -> Verdict:
    """It judges the first parameter, or r. The config's value may be a guess, so it never fails."""
    row = found["names"].index(R.name) if R.name in found["names"] else 0
    pulls, sigma = (values[..., row] for values in mock_pulls(found))
    count, name, stated = len(pulls), found["names"][row], found["theory"][row]
    shared = 1 / found["simulations"] + found.get("whole_simulations_share", [0] * (row + 1))[row]
    error = np.sqrt(1 / count + shared)
    mean = with_error(stated + pulls.mean() * sigma, error * sigma)
    text = f"{count} mock{'s give' if count > 1 else ' gives'} {name} = {mean}"
    text += f"{' in the mean' * (count > 1)}, where the config has {stated:g}."
    is_right = abs(pulls.mean()) < MOCK_SIGMAS * error
    if count > 2:
        scatter, spread = pulls.std(ddof=1), np.sqrt((1 / count + 1 / found["simulations"]) / 2)
        text += f" They scatter by {with_error(scatter, scatter * spread)} times their σ."
        is_right &= abs(np.log(scatter)) < MOCK_SIGMAS * spread
    if not is_right:
        text += " If they were made with that value and like the data, the estimate is wrong."
    if unsettled := found["mock_converged"].count(False):
        text, is_right = f"{text} {unsettled} did not converge.", False
    return Verdict("Large scales, mocks", True if is_right else None, text)


def _near_the_cut(found: dict[str, Any]) -> Iterator[Verdict]:
    """r has next to no weight there, but `A_lens` and the bands do."""
    takes_it_up = any(name == A_LENS.name or name.startswith("BB_") for name in found["names"])
    if takes_it_up and (template := found["template"]):
        safe = template["ell_max"] - NEAR_THE_CUT
        if found["ell_max"] > safe:
            yield Verdict(
                "Large scales, template",
                None,
                f"It ends at ℓ = {template['ell_max']}, and near there a small field has up to 10% "
                f"less B than the model. That lowers A_lens and any band above ℓ = {safe}.",
            )


def verdicts(found: dict[str, Any]) -> Iterator[Verdict]:
    """Yield those on a summary that was `found`."""
    yield _level(found)
    if "variants" in found:
        yield from _variants(found["variants"])
    if "mock_estimates" in found:
        yield _mocks(found)
    yield from _near_the_cut(found)
    yield from (Verdict("Large scales, pixels", None, text) for text in found["aliasing"])
    if R.name in found["names"] and found.get("modes_for_r", FEW_MODES) < FEW_MODES:
        yield Verdict(
            "Large scales, modes",
            None,
            f"Only about {found['modes_for_r']:.0f} modes count for r, so its Gaussian error is "
            "too simple: the true one reaches further up, and less far down.",
        )


def details(found: dict[str, Any]) -> Iterator[str]:
    """Yield a line on each variant of r, and on each channel's noise, as they were `found`."""
    for name, one in found.get("variants", {}).get("each", {}).items():
        if "r" in one:
            shift = with_error(one["shift"] - one["simulated_shift"], one["simulated_scatter"])
            beyond = f", a shift of {shift} beyond the simulations'" * (one["pull"] is not None)
            yield f"r {name}: {with_error(one['r'], one['sigma'])}{beyond}."
    for name, noise in found["noise"].items():
        level, knee = noise["noise_uk_arcmin"], noise["ell_knee"]
        yield (
            f"The splits{f' of {name}' * bool(name)} measure a noise of {level['measured']:.3g} "
            f"µK′ with a knee at ℓ = {knee['measured']:.0f}; the config has {level['config']:.3g} "
            f"and {knee['config']:.0f}."
        )
