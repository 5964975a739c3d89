"""The chains as tasks. Each chain has one state file, and a small result for each segment.

A segment ends with the first draw past a whole number of gradients. The draws themselves do not
depend on where the segments end.
"""

import logging
import math
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.fits import MAXIMUM
from lensing_core.analyses.parameters.rounds import definition
from lensing_core.campaign import layout
from lensing_core.campaign.tasks import Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config import plugins
from lensing_core.config.schema import Config
from lensing_core.config.sections import SamplingSection
from lensing_core.infer.estimator.request import named
from lensing_core.infer.sampling.chain import Chain, Sampler
from lensing_core.infer.sampling.diagnostics import LEAST_DRAWS
from lensing_core.infer.sampling.ranges import limits_of
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.model.parameters.catalogue import PARAMETERS
from lensing_core.model.parameters.plugin import Parameter
from lensing_core.sky.grid import Array
from lensing_core.store.chains import load_chain, save_chain
from lensing_core.store.fingerprints import digest
from lensing_core.store.results import Content

log = logging.getLogger(__name__)
CHAINS = Rule("chains", "One segment of one chain.", "lone fit")
KEY = "sampling.parameters"
USUAL_COST = (60, 200)  # gradients per effective sample: without a mask, and with one
STATE_MAPS = 15
# Stored segments depend on these three.
GRADIENT_SECONDS = 1e-6  # per component and pixel
SEGMENT_SECONDS = 60.0
SEGMENT_RANGE = (500, 2500)  # in gradients; the warm-up takes about 400
MOST_SEGMENTS = 300  # of a chain, since each check reads all before it. They grow longer instead.


def sampled(config: Config) -> list[BaseParameter]:
    assert config.sampling
    known = [*PARAMETERS, *plugins.offered(config, "PARAMETERS", Parameter)]
    return named(config.sampling.parameters, known, KEY)


def segment_path(chain: int, segment: int) -> Path:
    return Path(f"sampling/chain_{chain}/{segment:04d}.h5")


def _count_up_to(rows: list[Array], gradients: int) -> int:
    """How many draws it takes to pass so many gradients. It may be more than there are."""
    done = np.searchsorted([row[0] for row in rows], gradients)
    return max(int(done) + 1, LEAST_DRAWS) if gradients else 0


@dataclass(frozen=True, eq=False)
class Segments:
    """At most `count`, each of `length` gradients. `key` stands for all that shapes a draw."""

    section: SamplingSection
    parameters: list[BaseParameter]
    limits: Array
    key: str
    length: int
    count: int
    seconds: float

    @classmethod
    def of(cls, planner: Planner) -> "Segments":
        config, section, parameters = (
            planner.config,
            planner.config.sampling,
            sampled(planner.config),
        )
        assert section
        limits = limits_of(parameters, section.ranges, "sampling.ranges")
        maximum = planner.tasks[MAXIMUM].fingerprint
        definitions = [definition(parameter, config) for parameter in parameters]
        key = digest(maximum, config.seed, section.method, limits, *definitions)
        seconds = GRADIENT_SECONDS * len(config.fields) * (planner.patches[0].grid.size + 3000)
        length = section.segment_gradients or int(
            np.clip(SEGMENT_SECONDS / seconds, *SEGMENT_RANGE)
        )
        most = math.ceil(section.max_gradients / section.chains)
        length = max(length, math.ceil(most / MOST_SEGMENTS))
        count = math.ceil(most / length)
        return cls(section, parameters, limits, key, length, count, length * seconds)

    def end(self, segment: int) -> int:
        """Return the gradients of one chain at the end of this segment."""
        most = math.ceil(self.section.max_gradients / self.section.chains)
        return min((segment + 1) * self.length, most)

    def _sampler(self, worker: Worker) -> Sampler:
        return Sampler(
            worker.setup,
            worker.data()[0],
            self.parameters,
            self.limits,
            method=self.section.method,
            seed=worker.config.seed,
            precision=worker.config.maximizer.precision,
            threads=worker.threads,
        )

    def chain_up_to(self, number: int, gradients: int, worker: Worker) -> Chain:
        """Return a chain that has done at least so many, going on from its saved state."""
        path = worker.folder / f"sampling/chain_{number}/state.h5"
        origin = worker.problem.attributes() | {"fingerprint": digest(self.key, number)}
        chain = load_chain(path, origin["fingerprint"])
        if chain and _count_up_to(chain.record.rows, gradients) <= len(chain.record.rows):
            return chain
        sampler = self._sampler(worker)
        if chain:
            log.info(f"Resuming chain {number} after {chain.walker.gradients} gradients.")
        else:
            chain = sampler.start(number, store.read(worker.folder / MAXIMUM, names=["phi"])["phi"])
        saved_at, whole = time.monotonic(), chain.copy()
        try:
            while chain.walker.gradients < gradients or len(chain.record.rows) < LEAST_DRAWS:
                sampler.advance(chain)
                whole = chain.copy()  # a signal may come in the middle of the next move
                if time.monotonic() - saved_at >= worker.config.workflow.checkpoint_seconds:
                    save_chain(path, whole, origin)
                    saved_at = time.monotonic()
        finally:
            save_chain(path, whole, origin)
        return chain

    def _make(self, number: int, segment: int, worker: Worker) -> Content:
        began = time.perf_counter()
        rows = self.chain_up_to(number, self.end(segment), worker).record.rows
        first, last = (_count_up_to(rows, self.end(k)) for k in (segment - 1, segment))
        seconds = time.perf_counter() - began
        return Content("segment", {"rows": np.array(rows)[first:last]}, {"seconds": seconds})

    def plan(self, planner: Planner, segment: int, gate: Path | None) -> list[Path]:
        """Add this segment of each chain, and return their paths."""
        section, patch = self.section, planner.patches[0]
        usual = (
            section.effective_samples
            * USUAL_COST[patch.cost.masked]
            * (1 + (section.method == "hmc"))
        )
        effort = Effort(
            seconds=self.seconds * (self.end(segment) - self.end(segment - 1)) / self.length,
            maps=0 if segment else STATE_MAPS,
            is_likely=self.end(segment - 1) * section.chains < usual,
        )
        return [
            planner.add(
                CHAINS,
                segment_path(number, segment),
                partial(self._make, number, segment),
                depends=[self.key, self.end(segment - 1), self.end(segment)],
                needs=[layout.DATA, MAXIMUM],
                effort=effort,
                unless_finished=gate,
            )
            for number in range(self.section.chains)
        ]
