"""What the summary of a joint estimate shows while its run is blind."""

import re
from pathlib import Path
from typing import Any

from lensing_core.campaign.run import Run

# A plugin's parameter may be anything, so only those that are known to be safe are shown.
OF_FOREGROUNDS = re.compile(r"(A|alpha|beta|beta_variance)_(dust|sync)|dust_sync_correlation")
OTHER_SAFE = re.compile(
    r"A_phi|A_tracer|(phi|EE|TT)_\d+|(polarization_angle_deg|polarization_gain|beam_scale)(\..+)?"
)
SHOWN_KEYS = (
    *("names", "theory", "priors", "simulations", "converged", "one_step", "not_converged"),
    *("null_tests", "tile_pulls", "level", "aliasing", "noise", "caveats", "held_fixed"),
    *("mocks", "mock_estimates", "mock_sigmas", "mock_converged", "mock_variants_p_values"),
    *("ell_min", "ell_max", "faintest", "sky_fraction", "area_deg2", "tiles", "template"),
    *("tensor_pivot", "n_t", "provenance"),
)


def blinded(found: dict[str, Any]) -> dict[str, Any]:
    """Return that part of a summary which was `found`. It lists the parameters that are `withheld`.

    Sample variance makes σ grow with r, so every σ but the foregrounds' is that at the config's r.
    """
    names, shown = found["names"], {key: found[key] for key in SHOWN_KEYS if key in found}
    of_foregrounds = [bool(OF_FOREGROUNDS.fullmatch(name)) for name in names]
    withheld = [n for n in names if not (OF_FOREGROUNDS.fullmatch(n) or OTHER_SAFE.fullmatch(n))]
    stated = found.get("sigma_at_the_config", [None] * len(names))
    each = zip(of_foregrounds, found["sigma"], stated, strict=True)
    shown |= {
        "withheld": withheld,
        "estimate": [None if n in withheld else found["estimate"][k] for k, n in enumerate(names)],
        "sigma": [own if is_safe else of_the_config for is_safe, own, of_the_config in each],
    }
    if variants := found.get("variants"):
        pulls = {name: {"pull": one["pull"]} for name, one in variants["each"].items()}
        shown["variants"] = variants | {"each": pulls}
    return shown


def shown_summary(run: Run, path: Path) -> dict[str, Any]:
    """Return the summary at `path`, as a user of this `run` may see it."""
    return blinded(run.summary(path)) if run.is_blind else run.summary(path)
