"""Sampling in one call."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from lensing_core.compute.bars import progress_bar
from lensing_core.errors import InputError
from lensing_core.infer.estimator.request import named
from lensing_core.infer.muse.visibility import check_visible
from lensing_core.infer.sampling.chain import METHODS, Sampler, recorded_names
from lensing_core.infer.sampling.diagnostics import LEAST_DRAWS, diagnose, draws_of, model_warnings
from lensing_core.infer.sampling.ranges import limits_of
from lensing_core.infer.sampling.record import pooled_maps
from lensing_core.model.data import UserData
from lensing_core.model.flat.observation import setup_for
from lensing_core.model.model import Model, setup_of
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import PARAMETERS
from lensing_core.sky import checks
from lensing_core.sky.grid import Array
from lensing_core.solve.maximize import maximize

FIRST_CHECK = 600  # gradients of each chain
GROWTH = 1.1  # of the chains, between two checks


@dataclass(frozen=True, eq=False)
class Samples:
    """The result of `sample`.

    Attributes
    ----------
    chains
        Each parameter's draws `[chain, draw]` by name, as `arviz.from_dict` takes them.
    summary
        By name: `mean`, `sd`, `median`, the central `interval_68` and `interval_95`, the 95%
        `upper_limit`, `ess` and `r_hat`.
    maps
        `kappa_mean` and `kappa_sd` `[y, x]`, and a few `kappa_samples` `[sample, y, x]`. With
        polarization, the same for `unlensed_b` in µK.
    converged
        Whether the chains agree, and have the effective samples that were asked for.
    gradients, rejected
        How many all chains evaluated, tuning included, and how many of their steps were rejected
        at a caustic or a non-finite energy.
    """

    chains: dict[str, Array]
    summary: dict[str, dict[str, Any]]
    maps: dict[str, Array]
    converged: bool
    gradients: int
    rejected: int


def sample(
    model: Model,
    data: UserData,
    parameters: Sequence[str | BaseParameter] = ("r", "A_phi"),
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    chains: int = 4,
    effective_samples: int = 400,
    max_gradients: int = 400_000,
    method: Literal["langevin", "hmc"] = "langevin",
    seed: int = 1,
    threads: int = 1,
    progress: bool = True,
) -> Samples:
    """Return samples of the unlensed field, φ and these parameters from their joint posterior.

    It warns if the chains have not converged, or have rejected many steps.

    Parameters
    ----------
    model
        The priors and the instrument, and the values near which the chains start.
    data
        `[component, y, x]` in µK, from `simulate` or `fill_in`.
    parameters
        Any of "r", "A_phi", "polarization_angle_deg", "polarization_gain" and "beam_scale", or a
        `Parameter` of your own.
    ranges
        The limits of a parameter's flat prior, by name. By default r ≥ 0 and 0 ≤ A_phi ≤ 4.
    chains
        How many. They take turns here; `delens run` has them side by side.
    effective_samples
        The chains go on until each parameter has so many,
    max_gradients
        or until they have together evaluated about so many gradients.
    method
        "langevin", or "hmc" for the slower and exact reference.
    seed
        Of the chains.
    threads
        How many to use.
    progress
        Whether to show a progress bar, on a terminal or in a notebook.
    """
    setup_of(model).only_channel("The sampler")
    if method not in METHODS:
        raise InputError(f"method is 'langevin' or 'hmc', not {method!r}.")
    maps, threads = model.setup.checked(data), checks.thread_count(threads)
    setup, chosen = setup_for(model.setup, maps), named(parameters, PARAMETERS, "parameters")
    check_visible(chosen, setup, "parameters")
    wanted, count = (
        checks.whole(effective_samples, "effective_samples"),
        checks.whole(chains, "chains", 2),
    )
    most, names = checks.whole(max_gradients, "max_gradients") / count, recorded_names(chosen)
    limits = limits_of(chosen, ranges or {}, "ranges")
    for text in model_warnings(setup):
        warnings.warn(text, stacklevel=2)
    sampler = Sampler(setup, maps, chosen, limits, method=method, seed=seed, threads=threads)
    phi = maximize(model, data, threads=threads).phi
    running, goal = [sampler.start(number, phi) for number in range(count)], min(FIRST_CHECK, most)
    reached = 0
    with progress_bar("effective samples", wanted, progress) as show:
        while True:
            for chain in running:
                while chain.walker.gradients < goal or len(chain.record.rows) < LEAST_DRAWS:
                    sampler.advance(chain)
                    show(reached, f"chain {chain.number}")
            rows = [chain.record.rows for chain in running]
            found = diagnose(names, rows, wanted)
            reached = int(min(wanted, *(found[name]["ess"] for name in names)))
            show(reached, "")
            if found["converged"] or goal >= most:
                break
            goal = min(GROWTH * goal, most)
    if found["warnings"]:
        cause = "" if found["converged"] else "The chains have not converged at max_gradients. "
        warnings.warn(cause + " ".join(found["warnings"]), stacklevel=2)
    return Samples(
        chains=dict(zip(names, draws_of(rows), strict=True)),
        summary={name: found[name] for name in names},
        maps=pooled_maps([chain.record for chain in running]),
        converged=found["converged"],
        gradients=found["gradients"],
        rejected=found["rejected"],
    )
