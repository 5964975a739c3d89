"""Which parameters a set of channels cannot tell apart, from a Gaussian sky's Fisher matrix."""

from collections.abc import Sequence

import numpy as np

from lensing_core.model.catalogue import A_TRACER, Band
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.sphere import turned

MODES_PER_SIDE = 16  # that stand for all, evenly spaced in ln ℓ
DIFFERENCE_SHARE = 1e-3  # of a parameter's `step`
LEAST_INFORMATION = 1e-6  # on a combination, over that on its members if all else were known


def _sample(model: Model) -> tuple[tuple[Array, Array], Array]:
    """The rows and columns of some modes, and how many modes each stands for."""
    rows, columns = (
        np.unique(np.geomspace(1, n // 2, MODES_PER_SIDE).astype(int)) - 1 for n in model.grid.shape
    )
    widths = (np.diff(own, append=own[-1] + 1) for own in (rows, columns))
    counts = 4 * np.outer(*widths).ravel() * model.window.mean()
    row, column = np.meshgrid(rows, columns, indexing="ij")
    return (row.ravel(), column.ravel()), counts


def _signal(model: Model, modes: tuple[Array, Array]) -> Array:
    """The covariance `[mode, i, j]` of all channels' signals, in units of their noise."""
    rows, columns = modes
    cmb = model.field_covariance
    sky = blocks.joined(cmb, model.foreground_covariance)[..., rows, columns]
    responses = []
    for view in model.views:
        seen = turned(view.mixing, view.model.response.angle)
        responses.append(np.sqrt(view.precision[:, None, rows, columns]) * seen[..., None])
    response = np.concatenate(responses)
    return np.einsum("iam,abm,jbm->mij", response, sky, response, optimize=True)


def least_measured(precision: Array) -> tuple[Array, Array]:
    """Return a normalized precision's rising eigenvalues, and each weight in the first mode."""
    scale = divide(1.0, np.sqrt(np.diag(precision)))
    sizes, directions = np.linalg.eigh(precision * np.outer(scale, scale))
    return sizes, np.abs(directions[:, 0])


def degenerate(model: Model, parameters: Sequence[Parameter], priors: Array) -> list[str]:
    """Return the names in a combination that neither the data nor these `priors` (1 / σ²) hold.

    Bands and what changes φ alone are left to the checks that know about them.
    """
    modes, counts = _sample(model)
    signal = _signal(model, modes)
    inverse = np.linalg.inv(signal + np.eye(signal.shape[1]))
    chosen, slopes = [], []
    for k, parameter in enumerate(parameters):
        value, small = parameter.value_in(model), DIFFERENCE_SHARE * parameter.step
        if isinstance(parameter, Band) or parameter == A_TRACER:
            continue
        low, high = (
            model.at({parameter: end})
            for end in (max(value - small, parameter.lowest), value + small)
        )
        if np.array_equal(low.phi_variance, high.phi_variance):
            step = parameter.value_in(high) - parameter.value_in(low)
            slopes.append(inverse @ (_signal(high, modes) - _signal(low, modes)) / step)
            chosen.append(k)
    if not chosen:
        return []
    fisher = np.einsum("amij,bmji,m->ab", np.array(slopes), np.array(slopes), counts) / 2
    fisher += np.diag(priors[chosen])
    sizes, weights = least_measured(fisher)
    if sizes[0] > LEAST_INFORMATION:
        return []
    return [
        parameters[k].name for k, w in zip(chosen, weights, strict=True) if w > weights.max() / 10
    ]
