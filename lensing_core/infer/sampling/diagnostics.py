"""What the chains say of each parameter, and whether they can be trusted."""

import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from lensing_core.infer.sampling.tuning import SAMPLING
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.grid import Array

LEAST_NYQUIST = 2600  # below it, a grid lacks modes that lensing turns into large-scale B
LEAST_DRAWS = 4  # of each chain, for ArviZ
INTERVALS = {"interval_68": 0.6827, "interval_95": 0.95}


def arviz() -> ModuleType:
    """Import it, which takes seconds, without its notice of a coming version."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def draws_of(rows: Sequence[Sequence[Array] | Array]) -> Array:
    """Return `[parameter, chain, draw]` from the `rows` of each chain, cut to the shortest."""
    length = min(map(len, rows))
    return np.moveaxis(np.array([chain[:length] for chain in rows])[..., 2:], 2, 0)


def _statistics(draws: Array) -> dict[str, Any]:
    is_usable = draws.shape[1] >= LEAST_DRAWS and np.ptp(draws, axis=1).min() > 0
    out = {
        "mean": draws.mean(),
        "sd": draws.std(ddof=1),
        "median": np.median(draws),
        "upper_limit": np.quantile(draws, 0.95),
        "ess": float(arviz().ess(draws)) if is_usable else 0.0,
        "r_hat": float(arviz().rhat(draws)) if is_usable else np.inf,
    }
    return out | {k: np.quantile(draws, [(1 - p) / 2, (1 + p) / 2]) for k, p in INTERVALS.items()}


def model_warnings(setup: FlatSetup) -> list[str]:
    """Return warnings on a `setup` that leaves out too much.

    Unlike MUSE, the chains have no simulations to correct for that.
    """
    if not setup.cut_out or setup.grid.nyquist >= LEAST_NYQUIST:
        return []
    return [
        f"The pixels resolve only ℓ < {setup.grid.nyquist:.0f}. A real sky has lensing B from "
        "smaller scales too, so the sampled A_phi and r may be too high. Use pixels of 4′ or less."
    ]


def largest_r_hat(chains: int, effective_samples: int) -> float:
    """By chance alone, R̂ is about 1 + chains / the effective samples."""
    return 1 + max(0.01, 3 * chains / effective_samples)


def diagnose(
    names: Sequence[str], rows: Sequence[Sequence[Array] | Array], effective_samples: int
) -> dict[str, Any]:
    """Return each parameter's statistics under its name, and the verdict on the chains.

    `rows` holds each chain's `Record.rows`. The `rows` of each chain hold the parameters of these
    `names`, and each needs so many `effective_samples`.
    """
    draws = draws_of(rows)
    each = {name: _statistics(of_one) for name, of_one in zip(names, draws, strict=True)}
    gradients, rejected = (int(sum(chain[-1][column] for chain in rows)) for column in (0, 1))
    limit, doubts = largest_r_hat(len(rows), effective_samples), []
    for name, found in each.items():
        if found["ess"] < effective_samples:
            doubts.append(
                f"{name} has {found['ess']:.0f} of {effective_samples} effective samples."
            )
        if found["r_hat"] > limit:
            doubts.append(f"The chains disagree on {name}: R̂ = {found['r_hat']:.3f} > {limit:.3f}.")
    converged = not doubts
    if rejected > SAMPLING.many_rejections * draws[0].size:
        doubts.append(
            f"{rejected} steps reached a caustic or a non-finite energy, and were rejected. So "
            "many can bias the samples. Check that the model describes the data."
        )
    return each | {
        "converged": converged,
        "warnings": doubts,
        "gradients": gradients,
        "rejected": rejected,
        "draws": draws.shape[2],
    }
