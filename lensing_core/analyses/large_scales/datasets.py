"""The datasets of the large scales: the data, the mocks and the simulations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales import templates
from lensing_core.analyses.large_scales.channels import OnItsOwnPixels, Prepared, prepared_channels
from lensing_core.campaign import layout
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.infer.large_scales.simulations import Simulator
from lensing_core.infer.large_scales.splits import mean_and_differences
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.streams import Stream
from lensing_core.readers.simulations import mock_files, supplied_files
from lensing_core.readers.sphere.survey import sphere_setup
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.solve.sphere import SphereFilter
from lensing_core.store import results


@dataclass(frozen=True, eq=False)
class Batch:
    """Some skies.

    Attributes
    ----------
    datasets
        `[sky, the mean and then any differences of its splits, ...]`, less their templates.
    templates
        `[sky, ...]`: what has been subtracted, if anything.
    settled
        Whether all fits and solves that made them have converged.
    """

    datasets: Array
    templates: Array | None = None
    settled: bool = True


class Datasets:
    """Those of a `worker`'s run, which has these `patches`.

    Attributes
    ----------
    channels
        As they have been prepared.
    template
        The record of the stitched template, if there are patches.
    """

    def __init__(self, worker: Worker, patches: Sequence[Patch]) -> None:
        self._worker, self._config, self._patches = worker, worker.config, patches
        self.channels = prepared_channels(worker.config, worker.folder)
        path = worker.folder / templates.TEMPLATE
        self.template = store.read(path, [templates.KIND]) if patches else None
        self._own_pixels: dict[str, OnItsOwnPixels] = {}

    @cached_property
    def setup(self) -> SphereSetup:
        """At the config's values."""
        theory = results.read_theory(self._worker.folder / layout.SPECTRA)
        remainder = templates.remainder_in(self.template) if self.template else None
        channels = [prepared.channel() for prepared in self.channels]
        return sphere_setup(self._config, theory, channels, remainder)

    def _stacked(self, each: Sequence[Array]) -> Array:
        pairs, ours = zip(self.channels, each, strict=True), self.setup.multipoles
        return np.concatenate([ours.taken_from(c.multipoles, modes) for c, modes in pairs], axis=-3)

    def of_b(self, wiener: SphereFilter, modes: Array) -> Array:
        """Return the datasets that B on the sky gives under a `wiener` filter's setup.

        Its `modes` are a batch of those of the template.
        """
        assert self.setup.remainder
        top = self.setup.remainder.cut - 1
        ours = self.setup.multipoles.taken_from(Multipoles(top, top), modes)
        return wiener.weighted(wiener.spreading.beams * ours)

    def _delensed(
        self, wiener: SphereFilter, datasets: Array, modes: Array, settled: bool
    ) -> Batch:
        subtracted = self.of_b(wiener, modes)
        datasets[:, 0] -= subtracted
        return Batch(datasets, subtracted, settled)

    def data(self, wiener: SphereFilter) -> Batch:
        """Return the data, which may be a simulation, for a `wiener` filter."""
        if not self._config.is_observed:
            simulator = Simulator(wiener, self.setup, self._config.seed, Stream.SPHERE_DATA)
            return Batch(simulator.datasets([0])[None])
        datasets = self._stacked([prepared.weighted_modes() for prepared in self.channels])[None]
        if not self.template:
            return Batch(datasets)
        return self._delensed(wiener, datasets, self.template["template"][None], True)

    def _on_its_own_pixels(self, prepared: Prepared) -> OnItsOwnPixels:
        if (name := prepared.name) not in self._own_pixels:
            self._own_pixels[name] = OnItsOwnPixels(name, self._worker, prepared.noise)
        return self._own_pixels[name]

    def _supplied_noise(self, prepared: Prepared, numbers: Sequence[int]) -> Array:
        channel, files = self._on_its_own_pixels(prepared), supplied_files(prepared.config)
        maps = np.array([channel.reader.read(files[k]) for k in numbers])
        modes = channel.reduction.of_noise(maps)
        return self.setup.multipoles.taken_from(prepared.multipoles, modes)

    def _reduced(self, prepared: Prepared, skies: Sequence[Sequence[Path]]) -> tuple[Array, bool]:
        channel = self._on_its_own_pixels(prepared)
        maps = [mean_and_differences(channel.reader.read_all(files)) for files in skies]
        modes, converged = channel.reduction.of_data(np.concatenate(maps))
        return modes.reshape(len(skies), -1, *modes.shape[1:]), converged

    def read(self, wiener: SphereFilter, kind: str, numbers: Sequence[int]) -> Batch:
        """Return skies of the survey's, by the data's path, for a `wiener` filter.

        They have these `numbers`, and their `kind` is "mock" or "supplied".
        """
        each = []
        for prepared in self.channels:
            supplied = [(path,) for path in supplied_files(prepared.config)]
            files = mock_files(prepared.config.lone) if kind == "mock" else supplied
            each.append(self._reduced(prepared, [files[k] for k in numbers]))
        datasets, settled = self._stacked([one[0] for one in each]), all(one[1] for one in each)
        if not self._patches:
            return Batch(datasets, settled=settled)
        stitching, modes = templates.stitching_for(self._config, self._patches), []
        for source in (templates.Source(kind, k) for k in numbers):
            pieces = templates.pieces_of(source, self._patches, self._worker.folder)
            modes.append(stitching.modes(templates.joined(stitching, pieces)))
            settled &= all(piece.attributes["converged"] for piece in pieces)
        return self._delensed(wiener, datasets, np.array(modes), settled)

    def simulator(self, wiener: SphereFilter, truth: SphereSetup) -> Simulator:
        """Return what draws the simulations of a `truth`, for a `wiener` filter."""
        noises = {
            prepared.name: partial(self._supplied_noise, prepared)
            for prepared in self.channels
            if prepared.config.simulations
        }
        return Simulator(wiener, truth, self._config.seed, Stream.SPHERE_SCORE, noises)

    def simulations(
        self, wiener: SphereFilter, truth: SphereSetup, numbers: Sequence[int]
    ) -> Batch:
        """Return those of these `numbers` for a `wiener` filter: the survey's, or of a `truth`."""
        if self._config.has_mocks:
            return self.read(wiener, "supplied", numbers)
        simulator = self.simulator(wiener, truth)
        subtracted = simulator.templates(numbers) if self.template else None
        return Batch(simulator.datasets(numbers)[:, None], subtracted)
