"""The datasets of the large scales, less their templates: the data, and the simulations."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from lensing_core import store
from lensing_core.analyses.large_scales import templates
from lensing_core.analyses.large_scales.channels import OnItsOwnPixels, Prepared, prepared_channels
from lensing_core.campaign import layout
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.worker import Worker
from lensing_core.infer.large_scales.simulations import simulated
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.streams import Stream
from lensing_core.readers.sphere.survey import sphere_setup
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.solve.sphere import SphereFilter
from lensing_core.store import results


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
        self._worker, self._patches = worker, patches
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
        return sphere_setup(self._worker.config, theory, channels, remainder)

    def _stacked(self, each: Sequence[Array]) -> Array:
        pairs = zip(self.channels, each, strict=True)
        ours = self.setup.multipoles
        return np.concatenate([ours.taken_from(c.multipoles, modes) for c, modes in pairs])

    def of_b(self, wiener: SphereFilter, modes: Array) -> Array:
        """Return the datasets that B on the sky gives under a `wiener` filter's setup.

        Its `modes` are a batch of those of the template.
        """
        assert self.setup.remainder
        top = self.setup.remainder.cut - 1
        ours = self.setup.multipoles.taken_from(Multipoles(top, top), modes)
        return wiener.weighted(wiener.spreading.beams * ours)

    def data(self, wiener: SphereFilter) -> Array:
        """Return the data as a batch of one, for a `wiener` filter. They may be a simulation."""
        if not self._worker.config.is_observed:
            return simulated(
                SphereFilter(self.setup), self._worker.config.seed, Stream.SPHERE_DATA, [0], {}
            )
        data = self._stacked([prepared.record["weighted_modes"] for prepared in self.channels])[
            None
        ]
        return data - self.of_b(wiener, self.template["template"][None]) if self.template else data

    def _on_its_own_pixels(self, prepared: Prepared) -> OnItsOwnPixels:
        if prepared.name not in self._own_pixels:
            self._own_pixels[prepared.name] = OnItsOwnPixels(prepared.name, self._worker)
        return self._own_pixels[prepared.name]

    def _supplied_noise(self, prepared: Prepared, index: int) -> Array:
        channel = self._on_its_own_pixels(prepared)
        modes = channel.reduction.of_noise(channel.supplied(index))
        return self.setup.multipoles.taken_from(prepared.multipoles, modes)

    def _mock(self, wiener: SphereFilter, index: int) -> tuple[Array, bool]:
        channels = map(self._on_its_own_pixels, self.channels)
        each, settled = zip(
            *(c.reduction.of_data(c.supplied(index)) for c in channels), strict=True
        )
        if not self._patches:
            return self._stacked(each), all(settled)
        stitching = templates.stitching_for(self._worker.config, self._patches)
        pieces = templates.pieces_of(
            templates.Source("mock", index), self._patches, self._worker.folder
        )
        modes = stitching.modes(templates.joined(stitching, pieces))
        is_settled = all(settled) and all(piece.attributes["converged"] for piece in pieces)
        return self._stacked(each) - self.of_b(wiener, modes[None])[0], is_settled

    def simulations(self, wiener: SphereFilter, numbers: Sequence[int]) -> tuple[Array, Array]:
        """Return those of these `numbers` for a `wiener` filter, and whether their fits converged.

        They are the survey's own mocks, if it has any.
        """
        if self._worker.config.has_mocks:
            mocks, settled = zip(*(self._mock(wiener, k) for k in numbers), strict=True)
            return np.array(mocks), np.array(settled)
        noises = {
            prepared.name: partial(self._supplied_noise, prepared)
            for prepared in self.channels
            if prepared.config.simulations
        }
        datasets = simulated(wiener, self._worker.config.seed, Stream.SPHERE_SCORE, numbers, noises)
        return datasets, np.ones(len(numbers), bool)
