"""Which parameters a set of channels cannot tell apart, from a Gaussian sky's Fisher matrix."""

from collections.abc import Sequence

import numpy as np

from lensing_core.infer.estimator.newton import least_measured
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import A_TRACER, Band
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import turned

MODES_PER_SIDE = 16  # that stand for all, evenly spaced in ln ℓ
LEAST_INFORMATION = 1e-6  # on a combination, over that on its members if all else were known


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


def degenerate(setup: FlatSetup, parameters: Sequence[BaseParameter], priors: Array) -> list[str]:
    """Return the names in a combination that neither the data nor these `priors` (1 / σ²) hold.

    Bands and what changes φ alone are left to the checks that know about them.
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
