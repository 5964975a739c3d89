"""What r means in a run: the wavenumber at which it is defined, and the tensors' tilt."""

from typing import Any

from lensing_core.config.schema import Config
from lensing_core.model.spectra.theory import USUAL_TENSOR_PIVOT


def definition_of_r(config: Config) -> dict[str, Any]:
    """Return a `config`'s `tensor_pivot` in 1 / Mpc and `n_t`; None if a file hides it."""
    theory = config.theory
    if theory.tensor:
        return {"tensor_pivot": theory.tensor_pivot, "n_t": None}
    return {"tensor_pivot": theory.tensor_pivot or USUAL_TENSOR_PIVOT, "n_t": 0.0}


def pivot_in_words(config: Config) -> str:
    """Return the same of a `config` as a phrase to stand beside r."""
    pivot, n_t = definition_of_r(config).values()
    where = f"at the pivot {pivot:g} / Mpc" if pivot else "at an unknown pivot"
    return f"{where}, with " + ("n_t as in theory.tensor" if n_t is None else f"n_t = {n_t:g}")
