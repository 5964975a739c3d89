"""The channels that the benchmarks of foregrounds share, and what one fit of them costs.

python -m benchmarks.speed.channels
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lensing_core import (
    Channel,
    Dust,
    Foregrounds,
    Grid,
    Instrument,
    Model,
    Synchrotron,
    make_mask,
)
from lensing_core.infer.muse.scores import fitter
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.simulation.draws import draw
from lensing_core.solve.profile import Profile

# GHz, the beam's FWHM in arcminutes, the noise in T in µK′, and ell_max.
Bands = Mapping[str, tuple[float, float, float, float]]
THREE_BANDS: Bands = {
    "f095": (95, 3, 1.5, 3000),
    "f150": (150, 3, 1.4, 3000),
    "f220": (220, 3, 5, 3000),
}
TWO_TELESCOPES: Bands = {
    "small030": (30, 70, 3, 300),
    "small095": (95, 24, 1, 600),
    "small150": (150, 17, 1, 600),
    "small220": (220, 11, 3, 600),
    "large150": (150, 3, 1, 3000),
}
SURVEYS = {"three bands": THREE_BANDS, "two telescopes": TWO_TELESCOPES}
SKIES = 40  # which differ much in their number of steps
FOREGROUNDS = Foregrounds(Dust(), Synchrotron())


def channels_of(bands: Bands) -> dict[str, Channel]:
    return {
        name: Channel(Instrument(noise_uk_arcmin=noise, beam_fwhm_arcmin=beam, ell_max=cut), ghz)
        for name, (ghz, beam, noise, cut) in bands.items()
    }


def main() -> None:
    grid = Grid((128, 128), 3)
    shared: dict[str, Any] = {"r": 0.01, "mask": make_mask(grid, border_deg=0.5)}
    alone = Instrument(noise_uk_arcmin=1, beam_fwhm_arcmin=3, ell_max=3000)
    models = {"one channel": Model(grid, "QU", alone, **shared)}
    for name, bands in SURVEYS.items():
        models[name] = Model(grid, "QU", channels_of(bands), foregrounds=FOREGROUNDS, **shared)
    coarse = Grid((32, 32), 12)
    own_pixels: dict[str, Any] = {"grid": coarse, "mask": make_mask(coarse, border_deg=0.5)}
    channels = {
        name: replace(own, **own_pixels) if name.startswith("small") else own
        for name, own in channels_of(TWO_TELESCOPES).items()
    }
    models["two telescopes, the small one in 12′ pixels"] = replace(
        models["two telescopes"], instrument=channels
    )
    fits = {name: fitter(Profile(model.setup), [R]) for name, model in models.items()}
    seconds: dict[str, list[float]] = {name: [] for name in models}
    steps: dict[str, list[float]] = {name: [] for name in models}
    for index in range(1 + SKIES):  # in turns; the first also plans the transforms
        for name, model in models.items():
            data, began = draw(model.setup, 1, index)[0], time.process_time()
            found = fits[name](data)
            assert found.converged
            seconds[name].append(time.process_time() - began)
            steps[name].append(found.history["cg_steps"].sum())
    print("| Channels | Seconds | Over one channel | CG steps |\n|---|---|---|---|")
    for name, own in seconds.items():
        mean, unit = np.mean(own[1:]), np.mean(seconds["one channel"][1:])
        print(f"| {name} | {mean:.3f} | {mean / unit:.2f} | {np.mean(steps[name][1:]):.0f} |")


if __name__ == "__main__":
    main()
