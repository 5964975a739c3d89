"""What the tasks of the large scales solve: in the pilot rounds, and then at the anchor."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.analyses import estimates
from lensing_core.analyses.large_scales import dust
from lensing_core.analyses.large_scales.datasets import Batch, Datasets
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.large_scales.anchor import NEAR, pilot_step, weights_at
from lensing_core.infer.large_scales.calibration import Solves
from lensing_core.infer.large_scales.fisher import EvenSky, Expansion
from lensing_core.infer.large_scales.forms import unpacked
from lensing_core.infer.large_scales.scores import TOGETHER, Scorer, Statistics
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array
from lensing_core.solve.sphere import SphereFilter
from lensing_core.store.results import Content

KIND = "sphere powers"
RESPONSE_SKIES = 0.1  # in whole skies: what each of four tasks draws, which gives H to about 2%
MOST_DRAWS = 16
LEFT_OUT = 1e-6  # the factor on the weights of a channel that is left out


def draws_for(sky_fraction: float, simulations: int) -> int:
    """Return how many skies each task draws for H, on this `sky_fraction`.

    With few `simulations` σ is rough anyway, and so H may be too.
    """
    return max(1, min(round(RESPONSE_SKIES / sky_fraction), MOST_DRAWS, max(2, simulations // 10)))


def needs_noise_alone(config: Config) -> bool:
    """Return whether the data or the mocks of a `config` have splits."""
    channels = config.serving("large_scales").values()
    return any(one.data.splits or (one.mocks and one.mocks.splits) for one in channels)


def crossed(powers: Array) -> Array:
    """Return the power of a sky's products of unlike splits, from the `powers` of its datasets."""
    return powers[0] - powers[1:].mean(axis=0) if len(powers) > 1 else powers[0]


@dataclass(frozen=True)
class Anchor:
    """Where the `pilots` have put these `parameters`, for a run with these `patches`."""

    parameters: Sequence[BaseParameter]
    patches: Sequence[Patch]
    pilots: tuple[Path, ...] = ()

    def solver(self, worker: Worker, left_out: str | None = None) -> "AnchoredSolver":
        """Return that of a `worker`, with any channel `left_out`. It is kept for later tasks."""
        datasets = worker.keep("large scales", None, lambda: Datasets(worker, self.patches))
        return worker.keep(
            "large scales' solver",
            (self.pilots, left_out),
            lambda: AnchoredSolver(self, worker, datasets, left_out),
        )

    def pilot(self, worker: Worker) -> Content:
        """The action of the pilot round that follows these."""
        return self.solver(worker).pilot()

    def solve(
        self, measure: Callable[..., Statistics], left_out: str | None, worker: Worker
    ) -> Content:
        """The action that stores what the solver will `measure`, with any channel `left_out`."""
        start = time.perf_counter()
        found = measure(self.solver(worker, left_out))
        return Content(KIND, found, {"seconds": time.perf_counter() - start})


class AnchoredSolver:
    """Solves the `datasets` of a `worker` at an `anchor`, with any channel `left_out`.

    Attributes
    ----------
    expansion, values
        All parameters, and where the anchor has them.
    before
        The summary of the last pilot round, if there was one.
    """

    def __init__(
        self, anchor: Anchor, worker: Worker, datasets: Datasets, left_out: str | None
    ) -> None:
        self._worker, self.datasets, self._left_out = worker, datasets, left_out
        self.expansion = Expansion(datasets.setup, anchor.parameters)
        self.before = estimates.last_state(anchor.pilots, worker.folder) if anchor.pilots else {}
        self.values = np.array(self.before.get("next", self.expansion.stated))
        self._truth = self.expansion.setup_at(self.values)
        self._all_channels = weights_at(self.values, self.expansion)

    @cached_property
    def weights(self) -> SphereSetup:
        channels = [
            one.with_weights_times(LEFT_OUT) if one.name == self._left_out else one
            for one in self._all_channels.channels
        ]
        return replace(self._all_channels, channels=channels)

    @cached_property
    def _scorer(self) -> Scorer:
        brightness = dust.brightness_of(self._worker) if self._left_out is None else None
        return Scorer(self.weights, brightness, self._worker.threads)

    @cached_property
    def _wiener(self) -> SphereFilter:
        """That for which the datasets are made. It has all channels."""
        return self._scorer.filter if self._left_out is None else SphereFilter(self._all_channels)

    def _weighted(self, datasets: Array) -> Array:
        each = zip(self.weights.channels, self.weights.rows, strict=True)
        for rows in (rows for channel, rows in each if channel.name == self._left_out):
            datasets[:, rows] *= LEFT_OUT
        return datasets

    def _measured(self, batch: Batch, undelensed: bool = True) -> Statistics:
        """Each sky gets a "power" for each of its datasets, and one with its template left in."""
        means, differences = batch.datasets[:, 0], np.concatenate(batch.datasets[:, 1:])
        if batch.templates is not None and undelensed and self._left_out is None:
            means = np.concatenate([means, means + batch.templates])
        found = self._scorer.measure(self._weighted(means))
        power, others = np.split(found["power"], [len(batch.datasets)])
        found |= {"power": power[:, None], "converged": found["converged"] & batch.settled}
        if len(differences):
            of_noise = self._scorer.measure(self._weighted(differences), has_e=False)
            by_sky = of_noise["power"].reshape(len(power), -1, *power.shape[1:])
            found["power"] = np.concatenate([found["power"], by_sky], axis=1)
            found["converged"] &= of_noise["converged"].all()
        return found | ({"undelensed": others[:, 0]} if len(others) else {})

    def of_data(self) -> Statistics:
        return self._measured(self.datasets.data(self._wiener))

    def cleaned_b(self) -> Statistics:
        """Return the "modes" of the gradient by the CMB's B, of the data less their template."""
        solved = self._wiener.solve(self.datasets.data(self._wiener).datasets[:, 0])
        modes = self._wiener.spreading.of_b(solved.gradient)[0].astype(np.complex64)
        return {"modes": modes, "converged": np.array(solved.converged)}

    def of_simulations(self, numbers: range, undelensed: bool = True) -> Statistics:
        batch = self.datasets.simulations(self._wiener, self._truth, numbers)
        return self._measured(batch, undelensed)

    def of_noises(self, numbers: range) -> Statistics:
        noises = self.datasets.simulator(self._wiener, self._truth).noises(numbers)
        found = self._scorer.measure(self._weighted(noises), has_e=False)
        return {"power": found["power"][:, None], "converged": found["converged"]}

    def of_mocks(self, numbers: range) -> Statistics:
        return self._measured(self.datasets.read(self._wiener, "mock", numbers))

    def of_response(self, index: int, draws: int) -> Statistics:
        rng = generator(self._worker.config.seed, Stream.SPHERE_RESPONSE, index)
        return self._scorer.responses(self.expansion.at(self.values)[1], rng, draws)

    def of_wholes(self, numbers: range) -> Statistics:
        """What whole simulations leave of lensing, less what the model has for the same skies."""
        template = self.datasets.template
        assert template
        modes = np.concatenate([template[name][numbers] for name in ("left", "modelled")])
        datasets = self._weighted(self.datasets.of_b(self._wiener, modes))
        found = self._scorer.measure(datasets, has_e=False)
        return {"power": np.subtract(*np.split(found["power"], 2)), "converged": found["converged"]}

    @cached_property
    def _even(self) -> EvenSky:
        return EvenSky(self.weights)

    def solves(self, simulations: Array, **others: Any) -> Solves:
        """Return the `Solves` of the powers of these `simulations`, and of any `others`."""
        even = self._even.matched_to(simulations.mean(axis=0), self.expansion.at(self.values)[0])
        channel = max(self.datasets.channels, key=lambda one: one.unfiltered_depth.precision[-1])
        differences = channel.stated.get("differences", 0)
        found = Solves(self.expansion, self.values, even, simulations, differences=differences)
        return replace(found, **others)

    def pilot(self) -> Content:
        """Return the summary of a pilot round: the `next` anchor, and whether that is near."""
        config = self._worker.config
        assert config.large_scales
        numbers = range(min(TOGETHER, config.large_scales.simulations))
        found = [
            self._measured(self.datasets.data(self._wiener), undelensed=False),
            self.of_simulations(numbers, undelensed=False),
        ]
        found += [self.of_noises(numbers)] if found[0]["power"].shape[1] > 1 else []
        data, simulations, *noises = (unpacked(one["power"][:, :, 0]) for one in found)
        solves = self.solves(simulations[:, 0], noises=noises[0][:, 0] if noises else None)
        values, length = pilot_step(solves, self.weights, crossed(data[0]))
        steps = [*self.before.get("steps", ()), length]
        names = [parameter.name for parameter in self.expansion.parameters]
        return Content.summary(
            {"names": names, "next": values, "steps": steps, "finished": length < NEAR}
        )
