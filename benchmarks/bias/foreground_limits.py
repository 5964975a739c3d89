"""σ(r) of several channels beside the Fisher limit, and what a wrong model of the dust does.

    python -m benchmarks.bias.foreground_limits [fisher] [wrong] [right]

All skies are periodic, with r = 0.01. r, A_dust, A_sync and β_dust, with its prior, are fitted.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.channels import FOREGROUNDS, SURVEYS, THREE_BANDS, channels_of
from lensing_core import Dust, Foregrounds, Grid, Model, Simulation, simulate, to_teb
from lensing_core.infer.estimator.newton import newton_step
from lensing_core.infer.estimator.ranks import null_tests
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.infer.muse.simulations import Simulated
from lensing_core.model.simulation.draws import draw
from lensing_core.model.simulation.skies import gaussian_map
from lensing_core.sky.bands import Bands
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array
from lensing_core.solve.profile import Profile

FISHER = {"three bands": 0.0119, "two telescopes": 0.0075}  # with iterated delensing
FILAMENTS = Path(__file__).resolve().parents[3] / "shared/samples/dust"
REQUEST = Request.of(["r", "A_dust", "beta_dust", "A_sync"], {}, {"beta_dust": [1.59, 0.11]}, 99)
SKIES = 32
SETS, SKIES_PER_SET = 20, 50  # of right skies. Each set has simulations of its own.


def calibrated(
    model: Model, request: Request, count: int, responses: int, seed: int = 1
) -> tuple[Scorer, list[Measurement]]:
    scorer = Scorer(
        model.setup, request.parameters, fitter(Profile(model.setup), request.parameters)
    )
    found = [
        scorer.of_simulation(Simulated(model.setup, seed, k), k < responses) for k in range(count)
    ]
    assert all(one.converged for one in found)
    return scorer, found


def fisher() -> None:
    print("| Channels | σ(r) | Over the Fisher limit | σ(A_dust) |\n|---|---|---|---|")
    for name, bands in SURVEYS.items():
        model = Model(
            Grid((128, 128), 3), "QU", channels_of(bands), r=0.01, foregrounds=FOREGROUNDS
        )
        found = calibrated(model, REQUEST, 200, 30)[1]
        rng, values = np.random.default_rng(0), REQUEST.values_of(model.setup)

        def sigma_from(own: Sequence[Measurement], values: Array = values) -> Array:
            return newton_step(REQUEST, values, [Group(own[:1], own)]).sigma

        sigma = sigma_from(found)
        drawn = ([found[k] for k in rng.integers(len(found), size=len(found))] for _ in range(200))
        error = np.std([sigma_from(own)[0] for own in drawn])
        ratio = f"{sigma[0] / FISHER[name]:.2f} ± {error / FISHER[name]:.2f}"
        print(f"| {name} | {sigma[0]:.4f} | {ratio} | {sigma[1]:.2f} |", flush=True)


def _with_dust(model: Model, sky: Simulation, dust_in: Callable[[int], Array]) -> Array:
    """The data with other dust: `dust_in` gives Q and U in each channel, by its number."""
    each = []
    for k, (channel, maps) in enumerate(
        zip(model.setup.channels, model.by_channel(sky.data).values(), strict=True)
    ):
        change = dust_in(k) - _dust_factor(model, k) * sky.foregrounds["dust"]
        each.append(maps + channel.signal(change))
    return model.setup.data_of(each).as_array()


def _dust_factor(model: Model, channel: int) -> float:
    return model.setup.sky.components[1].factor(model.setup.channels[channel].bandpass)


def filamentary(model: Model, sky: Simulation, index: int) -> Array:
    """The sample's dust in place of the sky's, with its E and B recoloured to the model's power."""
    grid, whole = model.grid, np.array([np.load(FILAMENTS / f"{s}_1.npy")[...] for s in "QU"])
    side = whole.shape[-1] // grid.shape[0]
    box = Grid(whole.shape[-2:], grid.pixel_arcmin)
    bands = Bands(box, np.geomspace(0.9 * box.fundamental, 1.5 * box.nyquist, 20))
    wanted = box.on_modes(model.foregrounds.components[0].spectra[2])
    power = np.mean(
        [bands.power(maps) for maps in to_teb(box, whole.reshape(2, *box.shape))], axis=0
    )
    has = np.exp(np.interp(np.log(np.maximum(box.ell, 1)), np.log(bands.ell), np.log(power)))
    e, b = filtered(box, to_teb(box, whole.reshape(2, *box.shape)), np.sqrt(wanted / has))
    row, column = (grid.shape[0] * k for k in divmod(index % side**2, side))
    piece = np.array([np.sqrt(2) * e, b])[
        :, row : row + grid.shape[0], column : column + grid.shape[1]
    ]
    cos, sin = np.cos(grid.spin_angle), np.sin(grid.spin_angle)
    q = filtered(grid, piece[0], -cos) + filtered(grid, piece[1], sin)
    u = filtered(grid, piece[0], -sin) + filtered(grid, piece[1], -cos)
    return _with_dust(model, sky, lambda k: _dust_factor(model, k) * np.array([q, u]))


def varying_beta(model: Model, sky: Simulation, index: int, scatter: float) -> Array:
    """β varies by `scatter` rms, with a power that falls as ℓ⁻³."""
    grid, rng = model.grid, np.random.default_rng([index, 5])
    change = gaussian_map(grid, np.maximum(grid.ell, 1) ** -3.0 * (grid.ell > 0), rng)
    change *= scatter / change.std()

    def dust_in(k: int) -> Array:
        band = model.setup.channels[k].bandpass
        assert band
        factor = _dust_factor(model, k) * (band.centre_ghz / 353) ** change
        return factor * sky.foregrounds["dust"]

    return _with_dust(model, sky, dust_in)


def _failures(data: Sequence[Measurement], simulations: Sequence[Measurement]) -> int:
    tests = (null_tests([Group([one], simulations)], 1)["foregrounds"] for one in data)
    return sum(not test["passed"] for test in tests)


def _dusty_model() -> Model:
    bands = {name: (ghz, 6, noise, 1700) for name, (ghz, _, noise, _) in THREE_BANDS.items()}
    dusty = replace(FOREGROUNDS, dust=Dust(28))
    return Model(Grid((64, 64), 6), "QU", channels_of(bands), r=0.01, foregrounds=dusty)


def false_alarms() -> None:
    """Skies that share their simulations fail together, so the error comes from many sets."""
    model, shares = _dusty_model(), []
    for seed in range(1, 1 + SETS):
        scorer, simulations = calibrated(model, REQUEST, 99, 0, seed)
        skies = (simulate(model, seed=seed, index=k) for k in range(SKIES_PER_SET))
        found = [scorer.of_data(model.setup.split(sky.data)) for sky in skies]
        shares.append(100 * _failures(found, simulations) / SKIES_PER_SET)
    error = np.std(shares, ddof=1) / np.sqrt(SETS)
    print(f"{np.mean(shares):.1f}% ± {error:.1f}% of right skies fail the test.", flush=True)


def wrong() -> None:
    """Each sky is compared with its twin that has the model's own dust."""
    model = _dusty_model()
    scorer, simulations = calibrated(model, REQUEST, 99, 12)
    skies = [simulate(model, seed=2, index=k) for k in range(SKIES)]
    right = [scorer.of_data(model.setup.split(sky.data)) for sky in skies]
    faults: dict[str, Callable[[Model, Simulation, int], Array]] = {
        "Filaments": filamentary,
        "β varies by 0.1": partial(varying_beta, scatter=0.1),
        "β varies by 0.3": partial(varying_beta, scatter=0.3),
    }

    def step(one: Measurement) -> tuple[float, float]:
        group = Group([one], simulations)
        found = newton_step(REQUEST, REQUEST.values_of(model.setup), [group])
        return found.estimate[0], found.sigma[0]

    print(f"σ(r) = {step(right[0])[1]:.4f}")
    print("| Dust | Bias of r / σ | Skies that fail the test |\n|---|---|---|")
    for name, fault in faults.items():
        found = [
            scorer.of_data(model.setup.split(fault(model, sky, k))) for k, sky in enumerate(skies)
        ]
        shifts = [(step(a)[0] - step(b)[0]) / step(b)[1] for a, b in zip(found, right, strict=True)]
        bias = f"{np.mean(shifts):+.2f} ± {np.std(shifts, ddof=1) / np.sqrt(SKIES):.2f}"
        print(f"| {name} | {bias} | {_failures(found, simulations)} of {SKIES} |", flush=True)
    clean = replace(model, foregrounds=Foregrounds())
    scorer, simulations = calibrated(clean, Request.of(["r"], {}, {}, 99), 99, 0)
    faint = replace(model, foregrounds=FOREGROUNDS)
    found = [scorer.of_data(draw(faint.setup, 2, k)[0]) for k in range(10)]
    print(
        f"| A_dust = 4.4, fitted without dust | | {_failures(found, simulations)} of {len(found)} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["fisher", "wrong", "right"])
    for part in parser.parse_args().parts:
        {"fisher": fisher, "wrong": wrong, "right": false_alarms}[part]()
