"""`delens check`: what a config reads and assumes, and whether the data look like its model."""

import logging
import math
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.campaign.costs import slowness
from lensing_core.cli.check_figures import (
    draw_between_channels,
    draw_channel,
    draw_tiling,
    draw_tracer,
)
from lensing_core.cli.check_sphere import look_at_the_sphere
from lensing_core.cli.check_words import description, noise_levels
from lensing_core.compute.bars import with_progress
from lensing_core.config.limits import Cost
from lensing_core.config.loading import load_config
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.comparison import Spectrometer, diagnose, expectation
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.simulation.draws import draw
from lensing_core.readers.channel import ChannelReader
from lensing_core.readers.footprint.extent import extent_of
from lensing_core.readers.footprint.tiling import tiling_of
from lensing_core.readers.formats.recall import OF_FILES
from lensing_core.readers.overlap import Territory, refuse_overlaps
from lensing_core.readers.problem import Problem
from lensing_core.readers.simulations import check_supplied, input_files
from lensing_core.readers.splits import check_splits_and_mocks
from lensing_core.readers.tracer import missed
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
MOST_FIGURES = 5  # of several patches: the first, and those with an alarm


@dataclass
class _Channel:
    """What the patches have shown of one channel. `first` is its reader on the first patch."""

    first: ChannelReader
    levels: list[Array] = field(default_factory=list)
    alarms: dict[str, list[tuple[int, str]]] = field(default_factory=dict)  # by their kind


class _Check:
    """Goes through the patches of a `config`, and draws beside `out`."""

    def __init__(self, config: Config, out: Path, inputs: list[Path], verbose: bool) -> None:
        self._config, self._out, self._inputs, self._verbose = config, out, inputs, verbose
        self._kind = "tile" if config.is_tiled else "patch"
        self._channels: dict[str, _Channel] = {}
        self._drawn: list[Path] = []
        self._figured: set[int] = set()
        self._patches = self._patches_of_the_config()
        self._odd_levels = 0
        self._of_the_sphere: list[str] = []
        self.has_tracer = False

    def _figure(self, *words: str) -> Path:
        path = self._out.with_stem("-".join(filter(None, [self._out.stem, *words])))
        store.check_target(path, self._inputs)
        self._drawn.append(path)
        return path

    def _patches_of_the_config(self) -> list[Config]:
        """Tiles are described first, and drawn."""
        if not self._config.is_tiled:
            return self._config.each_patch()
        tiling = tiling_of(self._config, extent := extent_of(self._config))
        print(f"Tiling: {tiling.describe()}", flush=True)
        for tile in tiling.tiles if self._verbose else ():
            place, (height, width) = f"({tile.ra_deg:.1f}°, {tile.dec_deg:.1f}°)", tile.sides_deg
            print(f"  tile {tile.number}: {height:.1f}° × {width:.1f}° about {place}")
        draw_tiling(self._figure("tiles"), tiling, extent)
        return self._config.with_tiles(tiling.tiles).each_patch()

    def _number_in_a_name(self, number: int) -> str:
        return f"{number:03d}" if len(self._patches) > 1 else ""

    def _look_at(self, reader: ChannelReader, name: str, number: int, data: Array) -> None:
        """One channel of one patch."""
        setup, channel = reader.setup, self._channels.setdefault(name, _Channel(reader))
        if supplied := reader.channel.supplied:
            supplied.maps(0)
        channel.levels.append(noise_levels(reader)[:, setup.counted_window > 0])
        spectrometer = Spectrometer(reader.channel, filled=reader.comes_filled)
        expected = expectation(setup.covariances, spectrometer, reader.config.seed)
        alarms = diagnose(data, spectrometer, expected, bool(self._config.blind))
        for alarm in alarms:
            kind = re.sub(r"[-+]?\d[\d.e+-]*", "", alarm)
            channel.alarms.setdefault(kind, []).append((number, alarm))
        if self._verbose and len(self._patches) > 1:
            label = f"{self._kind.title()} {number}" + f", channel {name}" * bool(name)
            _print_under(label, [*description(reader), *alarms])
        if not number or (alarms and len(self._figured | {number}) <= MOST_FIGURES):
            self._figured.add(number)
            path = self._figure(self._number_in_a_name(number), name)
            draw_channel(path, reader, data, spectrometer, expected)

    def _look_at_a_patch(self, problem: Problem, number: int) -> None:
        """Observed maps get no fill-in, which would hide a wrong noise under a mask's taper."""
        setup, seed, is_observed = problem.setup, self._config.seed, self._config.is_observed
        data = problem.prepared(None) if is_observed else draw(setup, seed, 0)[0]
        if setup.traced and not self.has_tracer:
            self.has_tracer = True
            print(draw_tracer(self._figure(TRACER), setup, data[TRACER]))
        for name, channel in problem.channels.items():
            self._look_at(channel, name, number, data[name])
        is_named = not setup.is_plain and len(setup.channels) > bool(setup.tracer)
        if is_named and setup.fields != "T" and not number:
            data = problem.prepared(problem.fill_in_generator()) if is_observed else data
            path = self._figure(self._number_in_a_name(number))
            draw_between_channels(path, setup, data, self._config)

    def _judge_the_level(self, problem: Problem, powers: Array) -> None:
        """What a run would refuse is a warning here, since the figures may show its cause."""
        try:
            self._odd_levels += problem.check_levels(powers)
        except InputError as error:
            log.warning(str(error))
            self._odd_levels += 1

    def look(self) -> list[Cost]:
        """Read and compare every patch, and return the cost of each."""
        territories, costs, theory, powers = [], [], None, []
        for number, config in enumerate(with_progress("Checking", self._patches)):
            problem = Problem(config, memory_share=0.3, number=number)
            problem.theory = theory = theory or problem.theory
            if config.tile and config.is_observed:  # a footprint is judged as a whole
                powers.append(problem.powers())
            elif config.is_observed:
                self._judge_the_level(problem, problem.powers())
            self._look_at_a_patch(problem, number)
            costs.append(problem.cost)
            if len(self._patches) > 1 and not config.tile:
                territories.append(Territory.of(problem.footprint))
        refuse_overlaps(territories)
        if powers:
            self._judge_the_level(problem, np.sum(powers, axis=0))
        return costs

    def look_at_the_large_scales(self) -> None:
        self._of_the_sphere = look_at_the_sphere(self._config, partial(self._figure, "sphere"))

    def _warning(self, name: str, alarms: list[tuple[int, str]]) -> str:
        """One line for the same alarm in all the patches that have it."""
        where = [f"channel {name}"] if name else []
        if len(self._patches) > 1:
            numbers = [str(number) for number, _ in alarms]
            listed = ", ".join(numbers[:MOST_FIGURES]) + ", …" * (len(numbers) > MOST_FIGURES)
            where.append(f"{self._kind} {listed} ({len(alarms)} of {len(self._patches)})")
        return ": ".join(filter(None, [", ".join(where), alarms[len(alarms) // 2][1]]))

    def sum_up(self) -> int:
        """Describe each channel, warn, and return the number of warnings."""
        warnings = list(self._of_the_sphere)
        for name, channel in self._channels.items():
            levels = np.concatenate(channel.levels, axis=1) if len(self._patches) > 1 else None
            _print_under(f"Channel {name}" * bool(name), description(channel.first, levels))
            warnings += [self._warning(name, alarms) for alarms in channel.alarms.values()]
        print(
            f"Figures in {self._out.parent}: {', '.join(p.name for p in self._drawn)}", flush=True
        )
        for warning in warnings:
            log.warning(warning)
        return len(warnings) + self._odd_levels


def _print_under(heading: str, lines: Iterable[str]) -> None:
    print(*filter(None, [heading]), *(f"  {line}" for line in lines), sep="\n", flush=True)


def _cost_of_the_tiles(costs: Sequence[Cost]) -> str:
    seconds = slowness() * sum(cost.fit_seconds for cost in costs)
    return (
        f"One fit of all tiles takes about {math.ceil(seconds)} core-seconds, and a job needs "
        f"{max(cost.memory for cost in costs) / 2**30:.1f} GiB. `delens run --dry-run` gives the "
        "cost of the whole run."
    )


@OF_FILES.kept()
def check(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    out = arguments.out if arguments.out.suffix.lower() == ".png" else arguments.out / "check.png"
    inputs = [Path(arguments.config), *input_files(config)]
    store.check_target(out, inputs)
    check_supplied(config)
    check_splits_and_mocks(config)
    checking = _Check(config, out, inputs, arguments.verbose)
    costs = checking.look()
    if config.tracer and not checking.has_tracer:
        raise missed(config.tracer)
    if config.large_scales:
        checking.look_at_the_large_scales()
    warnings = checking.sum_up()
    if config.is_tiled:
        print(_cost_of_the_tiles(costs))
    print("See the warnings above." if warnings else "The data's spectra agree with the model's.")
