"""The cost of some tiles, as JSON: `python -m benchmarks.speed.tiles '"CONFIG"' COUNT`.

It runs on the release too, so it keeps to what both have. A COUNT of `null` means all.
"""

import json
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

from lensing_core.analyses import analyses_for
from lensing_core.analyses.scores import path_of
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config

FEW_SIMULATIONS = 98, 99  # which have no probes


def seconds_of_scores(config: Path, count: int | None) -> dict[str, float]:
    """Time the plan, and for each tile its reading and the scores of two simulations.

    The second has no set-up left to do, like nearly all in a run, and is timed apart too.
    """
    with tempfile.TemporaryDirectory(dir=config.parent) as out:
        ends = [time.process_time()]
        run = Run(load_config(config), Path(out), analyses_for)
        pairs = product(run.patches[:count], FEW_SIMULATIONS)
        for path in (Path("spectra.h5"), *(path_of(p, "parameters/round_0", k) for p, k in pairs)):
            if cause := run.perform(path):
                raise SystemExit(cause)
            ends.append(time.process_time())
    seconds = np.diff(ends)
    return {"tiles": len(run.patches), "whole": seconds.sum(), "second": seconds[2::2].sum()}


if __name__ == "__main__":
    config, count = map(json.loads, sys.argv[1:])
    print(json.dumps(seconds_of_scores(Path(config), count)))
