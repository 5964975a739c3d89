"""The maps of all tiles, put back onto the pixels of the input. One tile is held at a time."""

import logging
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from lensing_core.analyses.delensing.tasks import mock_folder
from lensing_core.analyses.fits import MAXIMUM, TEMPLATE
from lensing_core.campaign.blinding import is_withheld_map
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.run import Run
from lensing_core.config.choices import chosen_like
from lensing_core.config.limits import check_disk
from lensing_core.errors import InputError
from lensing_core.infer.delensing import best_channel
from lensing_core.model.building import first_pixel
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.readers.formats.wide import open_wide
from lensing_core.readers.maps.cutting import cut_patch
from lensing_core.readers.simulations import supplied_files
from lensing_core.sky import scattered
from lensing_core.sky.fields import convergence, from_teb
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import turned
from lensing_core.store.export_folder import check_targets
from lensing_core.store.sphere_files import sphere_file

log = logging.getLogger(__name__)
MOCKS_AT_ONCE = 20  # whose files are open together, and share the reading of each tile


def _planes(setup: FlatSetup, with_i: bool) -> dict[str, list[str]]:
    """The planes of each file, by its name."""
    scalars = {"kappa": ["KAPPA"], "mask": ["MASK"]}
    if setup.fields == "T":
        return scalars
    polarized = [
        "b_template",
        "delensed",
        *(component.name for component in setup.sky.foregrounds.sources),
    ]
    return scalars | {name: ["I", "Q", "U"] if with_i else ["Q", "U"] for name in polarized}


def _folder(patch: Patch, mock: int | None) -> Path:
    return patch.folder if mock is None else mock_folder(patch, mock)


class _TileOnTheSphere:
    """The input's pixels that one tile answers for, in the `channel` whose pixels are written."""

    def __init__(self, run: Run, patch: Patch, channel: str) -> None:
        problem = run.problem(patch.number)
        self._run, self._patch, self._setup = run, patch, problem.setup
        self._channel = next(c for c in self._setup.channels if c.name == channel)
        self._config = problem.channels[channel].config
        cutting = problem.channels[channel].footprint.cutting
        assert cutting and self._setup.tile
        self._cutting = cutting
        pixels = self._channel
        places = (
            cutting.points[::-1] - first_pixel(pixels.grid, pixels.cut_out)[:, None]
        ) / pixels.grid.pixel
        rows, columns = np.clip(np.rint(places).astype(int).T, 0, np.array(pixels.grid.shape) - 1).T
        mask = pixels.window[rows, columns] * np.isfinite(cutting.values).all(axis=0)
        on_the_patch = (
            np.abs(cutting.points[::-1].T) < np.array(cutting.grid.shape) * pixels.grid.pixel / 2
        )
        self._used = (
            (mask > 0) & on_the_patch.all(axis=1) & self._setup.tile.core.holds(cutting.directions)
        )
        self._mask, self.directions = mask[self._used], cutting.directions[:, self._used]

    def _sampled(self, maps: Array) -> Array:
        """Maps on the model's grid, at those pixels."""
        grid, channel = self._setup.grid, self._channel
        corner = first_pixel(channel.grid, channel.cut_out) - channel.crop.offset
        middle = corner + (np.array(grid.shape) - 1) / 2 * grid.pixel
        return scattered.sample(
            grid, maps, self._cutting.points[:, self._used] - middle[::-1, None]
        )

    def _on_the_meridians(self, stokes: Array) -> Array:
        return turned(stokes, -self._cutting.plane.north(self._cutting.points[:, self._used]))

    def _observed(self, mock: int | None) -> Array:
        """Q and U of the input or of a mock, in µK and on the tile's axes."""
        cutting, config = self._cutting, self._config
        if mock is not None:
            path = chosen_like(supplied_files(config)[mock], cutting.path)
            cutting = cut_patch(path, config.data.placed[0], config)
        return cutting.values[-2:, self._used]

    def maps(self, mock: int | None) -> Iterator[tuple[str, Array]]:
        """Yield the name of each file, and its planes at those pixels."""
        setup, channel, folder = self._setup, self._channel, _folder(self._patch, mock)
        grid, phi = setup.grid, self._run.read(folder / MAXIMUM)["phi"]
        yield "mask", self._mask[None]
        yield "kappa", self._sampled(convergence(grid, phi)[None])
        if setup.fields == "T":
            return
        record = self._run.read(folder / TEMPLATE)
        removed = from_teb(grid, np.stack([np.zeros(grid.shape), record["b_template"]]))
        yield "b_template", self._on_the_meridians(self._sampled(removed))
        for component in setup.sky.components[1 : 1 + len(setup.sky.foregrounds.sources)]:
            yield component.name, self._on_the_meridians(self._sampled(record[component.name]))
            removed = removed + component.factor(channel.bandpass) * record[component.name]
        seen = filtered(grid, removed, channel.crop.table_up(channel.beam.transfer[-2:]))
        yield "delensed", self._on_the_meridians(self._observed(mock) - self._sampled(seen))


def _require_results(run: Run, mocks: list[int | None]) -> None:
    for path in (
        _folder(p, k) / name for p in run.patches for k in mocks for name in (MAXIMUM, TEMPLATE)
    ):
        if path in run.tasks and not run.is_current(path):
            raise InputError(
                f"{run.folder / path} is missing or out of date, and the maps would have a hole "
                "there. Finish the run first; `delens status` says what is left."
            )


def export_tiles(run: Run, out: Path, inputs: Collection[Path], with_i: bool = False) -> list[Path]:
    """Write the stitched maps of a `run`, and return their paths.

    Parameters
    ----------
    run
        One with tiles.
    out
        The folder for the data's maps. Each mock's go into a folder there.
    inputs
        Files that must not be overwritten.
    with_i
        Whether a map of zeros comes before each pair of Q and U.
    """
    mocks: list[int | None] = [None, *range(run.config.mock_maps)]
    _require_results(run, mocks)
    first = run.problem(0)
    channel, planes = best_channel(first.setup).name, _planes(first.setup, with_i)
    planes = {n: p for n, p in planes.items() if not (run.is_blind and is_withheld_map(n))}
    config, frame = first.channels[channel].config, first.geometry.frame
    folders = {k: out if k is None else out / f"mocks/{k:05d}" for k in mocks}
    targets = {(k, name): folders[k] / f"{name}.fits" for k in mocks for name in planes}
    check_targets(targets.values(), inputs)
    if channel and len(run.config.all_channels) > 1:
        log.info(
            f"The maps have the pixels of {channel}, and delensed.fits has its beam and noise."
        )
    assert isinstance(config.data.file, Path)
    with open_wide(config.data.file, "map", config.fields) as wide:
        pixels = wide.pixels()
        check_disk(out, 4 * pixels.count * sum(map(len, planes.values())) * len(mocks))
        for start in range(0, len(mocks), MOCKS_AT_ONCE):
            with ExitStack() as stack:
                files = {
                    (k, name): stack.enter_context(
                        sphere_file(
                            targets[k, name], pixels, names, "uK_CMB" * (len(names) > 1), frame
                        )
                    )
                    for k in mocks[start : start + MOCKS_AT_ONCE]
                    for name, names in planes.items()
                }
                for patch in run.patches:
                    tile = _TileOnTheSphere(run, patch, channel)
                    numbers = wide.numbers_at(tile.directions)
                    for k in mocks[start : start + MOCKS_AT_ONCE] if len(numbers) else ():
                        for name, values in tile.maps(k):
                            if name in planes:
                                files[k, name].put(numbers, values)
    return list(targets.values())
