"""What a fingerprint means by leaving a setting out.

A new setting must not make users redo finished work, and a changed default must not let them reuse
stale work. So a setting is left out only if it is None, or has the value that it has here.

Never change an entry. Add one, with the value that keeps the old results, for each new setting that
has a default.
"""

from typing import Any

from pydantic import BaseModel

from lensing_core.config.sections import MaximizerSection
from lensing_core.solve.search import DEFAULT_ITERATIONS

BASELINE: dict[str, dict[str, Any]] = {
    "TheorySection": {"r": 0.0},
    "NoiseTable": {"column": 2},
    "InstrumentSection": {"alpha_knee": 3.0, "ell_min": 0.0, "ell_x_min": 0.0},
    "MaskSection": {"border_deg": 0.0, "holes": 0, "taper_arcmin": 10.0},
    "DataSection": {"patches": ()},
    "MaximizerSection": {
        "method": "lbfgs",
        "tolerance": 0.5,
        "precision": "mixed",
        "psi": True,
        "mean_field": "keep",
        "lensing": "lenseflow",
    },
}
BASELINE_ITERATIONS = {"lbfgs": 300, "coordinate": 50}  # what `iterations: null` stands for


def departures(section: BaseModel) -> dict[str, Any]:
    """Return the settings of a section that differ from the baseline."""
    baseline = BASELINE.get(type(section).__name__, {})
    found = {name: value for name, value in section if value != baseline.get(name)}
    if isinstance(section, MaximizerSection) and section.iterations is None:
        iterations = DEFAULT_ITERATIONS[section.method]
        if iterations != BASELINE_ITERATIONS[section.method]:
            found["iterations"] = iterations
    return found
