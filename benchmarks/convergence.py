"""Is "converged" true? `python -m benchmarks.convergence [CASE …]`, for cases such as "512² TQU".

Each maximum is continued in float64 with a tolerance 100 times tighter, and redone from the true φ.
"""

import sys

from benchmarks.timing import CASES, paper_model
from lensing_core import maximize, simulate

if __name__ == "__main__":
    print(
        "| Case | χ² | Continued: Δχ² | From the true φ: Δχ² | All converged |\n" + "|---" * 5 + "|"
    )
    for name in sys.argv[1:] or CASES:
        model = paper_model(*CASES[name])
        sky = simulate(model)
        first = maximize(model, sky.data)
        tight = maximize(model, sky.data, start=first.phi, tolerance=0.005, precision="float64")
        other = maximize(model, sky.data, start=sky.phi)
        print(
            f"| {name} | {first.chi2:.1f} | {tight.chi2 - first.chi2:+.2f} | "
            f"{other.chi2 - first.chi2:+.2f} | {all(m.converged for m in (first, tight, other))} |",
            flush=True,
        )
