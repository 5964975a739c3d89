"""Refusals of parameters that the data of a flat patch cannot measure."""

from collections.abc import Sequence

import numpy as np

from lensing_core.errors import InputError
from lensing_core.infer.estimator.newton import least_measured
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.muse.windows import signal_share
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import (
    A_PHI,
    A_TRACER,
    ANGLE,
    BEAM_SCALE,
    GAIN,
    Band,
    InstrumentSetting,
    is_built_in,
)
from lensing_core.model.parameters.foregrounds import ForegroundSetting
from lensing_core.model.parameters.moments import refuse_hidden_moments
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import turned

MODES_PER_SIDE = 16  # that stand for all, evenly spaced in ln ℓ
LEAST_INFORMATION = 1e-6  # on a combination, over that on its members if all else were known
LEAST_SHARE_OUTSIDE = 1e-3  # of the information on A_phi, that the bands of φ must leave to it


def _sample(setup: FlatSetup) -> tuple[tuple[Array, Array], Array]:
    """The rows and columns of some modes, and how many modes each stands for."""
    rows, columns = (
        np.unique(np.geomspace(1, n // 2, MODES_PER_SIDE).astype(int)) - 1 for n in setup.grid.shape
    )
    widths = (np.diff(some, append=some[-1] + 1) for some in (rows, columns))
    counts = 4 * np.outer(*widths).ravel() * setup.window.mean()
    row, column = np.meshgrid(rows, columns, indexing="ij")
    return (row.ravel(), column.ravel()), counts


def _signal(setup: FlatSetup, modes: tuple[Array, Array]) -> Array:
    """The covariance `[mode, i, j]` of all channels' signals, in units of their noise."""
    rows, columns = modes
    cmb = setup.covariances.field
    sky = blocks.joined(cmb, setup.covariances.foregrounds)[..., rows, columns]
    responses = []
    for channel, mixing in zip(setup.channels, setup.mixings, strict=True):
        seen = turned(mixing, channel.beam.angle)
        responses.append(np.sqrt(channel.precision[:, None, rows, columns]) * seen[..., None])
    response = np.concatenate(responses)
    return np.einsum("iam,abm,jbm->mij", response, sky, response, optimize=True)


def _degenerate(setup: FlatSetup, parameters: Sequence[BaseParameter], priors: Array) -> list[str]:
    """Return the names in a combination that neither the data nor these `priors` (1 / σ²) hold.

    That follows from a Gaussian sky's Fisher matrix. Bands and what changes φ alone are left to the
    checks that know about them.
    """
    modes, counts = _sample(setup)
    signal = _signal(setup, modes)
    inverse = np.linalg.inv(signal + np.eye(signal.shape[1]))
    chosen, derivatives = [], []
    for k, parameter in enumerate(parameters):
        if isinstance(parameter, Band) or parameter == A_TRACER:
            continue
        low, high, step = parameter.on_both_sides(setup)
        if np.array_equal(low.covariances.phi, high.covariances.phi):
            derivatives.append(inverse @ (_signal(high, modes) - _signal(low, modes)) / step)
            chosen.append(k)
    if not chosen:
        return []
    fisher = np.einsum("amij,bmji,m->ab", np.array(derivatives), np.array(derivatives), counts) / 2
    fisher += np.diag(priors[chosen])
    sizes, weights = least_measured(fisher)
    if sizes[0] > LEAST_INFORMATION:
        return []
    return [
        parameters[k].name for k, w in zip(chosen, weights, strict=True) if w > weights.max() / 10
    ]


def _changes_the_noise(parameter: BaseParameter, setup: FlatSetup) -> bool:
    value = parameter.value_of(setup)
    step = parameter.step if value + parameter.step <= parameter.highest else -parameter.step
    pattern = np.random.default_rng(0).random

    def marks(channel: FlatChannel, maps: Array) -> list[Array]:
        noise, in_pixels = channel.noise, channel.weighting @ channel.effects
        return [noise.mode_weight, noise.pixel_weight, channel.coverage, in_pixels.apply(maps)]

    moved = setup.at({parameter: value + step})
    for channel, other in zip(setup.channels, moved.channels, strict=True):
        maps = pattern((len(channel.fields), *channel.grid.shape))
        if not all(map(np.array_equal, marks(channel, maps), marks(other, maps))):
            return True
    return False


def check_visible(parameters: Sequence[BaseParameter], setup: FlatSetup, key: str) -> None:
    """Refuse any of the `parameters` that a `setup`'s data do not show, or without a score.

    `key` is the setting that lists them.
    """
    for parameter in parameters:
        if not is_built_in(parameter) and _changes_the_noise(parameter, setup):
            raise InputError(
                f"{key}: {parameter.name} changes the noise, the mask or an effect, and only "
                "changes of the spectra and of the instrument's response can be fitted."
            )
        if isinstance(parameter, ForegroundSetting) and not parameter.is_among(
            setup.sky.foregrounds
        ):
            missing = parameter.component or "both dust and synchrotron"
            raise InputError(f"{key}: {parameter.name} needs {missing} among the foregrounds.")
        if parameter == A_TRACER and not setup.tracer:
            raise InputError(f"{key}: {parameter.name} needs a tracer.")
        if isinstance(parameter, InstrumentSetting):
            _check_setting(parameter, parameters, setup, key)


def _check_setting(
    setting: InstrumentSetting, parameters: Sequence[BaseParameter], setup: FlatSetup, key: str
) -> None:
    if setting.attribute in (ANGLE.name, GAIN.name) and setup.fields == "T":
        raise InputError(f"{key}: {setting.name} needs polarization, but fields is T.")
    if setting.channel and setting.attribute in [other.name for other in parameters]:
        raise InputError(
            f"{key}: {setting.attribute} is that of all channels: leave it or {setting.name} out."
        )
    if setting.attribute == BEAM_SCALE.name:
        wider = setup.at({setting: 1.1 * setting.value_of(setup)})
        if np.array_equal(wider.data_precision, setup.data_precision):
            raise InputError(f"{key}: {setting.name} needs a beam, but the instrument has none.")


def check_request(request: Request, setup: FlatSetup) -> None:
    """Refuse what the data of a `setup` cannot measure of a `request`."""
    check_visible(request.parameters, setup, f"{request.prefix}fit")
    bandpasses = [channel.bandpass for channel in setup.channels]
    foregrounds = setup.sky.foregrounds
    refuse_hidden_moments(request.free_parameters, foregrounds, bandpasses, request.prefix)
    spectra = {band.spectrum for band in request.bands}
    for spectrum in spectra - {"phi"}:
        if ("T" if spectrum == "TT" else "Q") not in setup.fields:
            raise InputError(
                f"{request.prefix}bands.{spectrum} cannot be fitted: fields is {setup.fields}."
            )
    ell = setup.grid.ell
    weights = {name: signal_share(setup, name) ** 2 for name in spectra}
    for band in request.bands:
        if not weights[band.spectrum][(ell >= band.low) & (ell < band.high)].any():
            raise InputError(
                f"{request.prefix}bands: {band.name}, from ℓ = {band.low:g} to {band.high:g}, has "
                "no modes that the data see. Check the edges against ell_min, ell_max and the "
                f"map's lowest ℓ, which is {setup.grid.fundamental:.0f}."
            )
    if not setup.is_plain and (
        lost := _degenerate(setup, request.parameters, request.prior_arrays()[1])
    ):
        raise InputError(
            f"{request.prefix}fit: these channels cannot tell {', '.join(lost)} from the other "
            f"parameters, or from each other. Add to {request.prefix}priors, or fit fewer."
        )
    if A_PHI.name in request.free and (free := request.free_bands("phi")):
        inside = np.any([(ell >= b.low) & (ell < b.high) for b in free.values()], axis=0)
        if weights["phi"][~inside].sum() < LEAST_SHARE_OUTSIDE * weights["phi"].sum():
            raise InputError(
                f"{request.prefix}fit: A_phi is degenerate with the bands {', '.join(free)}, "
                "which cover every L that the data see. Leave it out, or give it a prior."
            )
