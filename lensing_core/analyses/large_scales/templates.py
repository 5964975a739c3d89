"""The templates of the tiles, joined on the sphere: the data's, and those of simulations.

A *whole simulation* has a lensed sky, and goes through the tiles' fits. Its template is compared
with its true lensing B, which shows what the data's template leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.fits import data_needs, shared_options
from lensing_core.analyses.large_scales.channels import FOLDER, prepared_channels
from lensing_core.analyses.template_fits import TEMPLATE_FITS, TemplateFits
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.limits import BASE_BYTES
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer import efficiency
from lensing_core.infer.large_scales.template import Stitching, cut_for, share_from_above
from lensing_core.infer.measures import lensing_b
from lensing_core.model.building import first_pixel
from lensing_core.model.mask import FADING_PIXELS
from lensing_core.model.simulation.backdrop import LENSING_REACH
from lensing_core.model.simulation.draws import draw
from lensing_core.model.sphere.channel import deepest
from lensing_core.model.sphere.remainder import Remainder
from lensing_core.model.streams import Stream
from lensing_core.readers.maps.cutting import radius_of
from lensing_core.readers.simulations import files_of_a_mock
from lensing_core.sky import scattered
from lensing_core.sky.fourier import filtered
from lensing_core.sky.grid import Array
from lensing_core.sky.pixels import Rings
from lensing_core.store.results import Content

TEMPLATE = FOLDER / "template.h5"
KIND, PIECE = "sphere template", "template piece"
TEMPLATES = Rule("templates", "A batch of the tiles' templates for the large scales.")
STITCH = Rule(
    "stitch", "The template on the sphere, and what it leaves.", "light", on_patches=False
)


@dataclass(frozen=True)
class Source:
    """What a template is of: the "data", or number `index` of another `kind`.

    That is a "whole" simulation of ours, a "supplied" one, or a "mock".
    """

    kind: str
    index: int = 0

    def path(self, patch: Patch) -> Path:
        name = self.kind if self.kind == "data" else f"{self.kind}_{self.index:05d}"
        return patch.folder / FOLDER / f"pieces/{name}.h5"


def _free_below(config: Config) -> float:
    assert config.large_scales
    return max(efficiency.FREE_BELOW, config.large_scales.ell_max)


def stitching_for(config: Config, patches: Sequence[Patch]) -> Stitching:
    """Return the grid on which the `patches` of a `config` are joined."""
    return Stitching(cut_for(_free_below(config), [patch.grid for patch in patches]))


def _answered_for(worker: Worker, stitching: Stitching) -> tuple[Array, Array]:
    """The numbers of the sphere's pixels that a patch gives, and their points on its grid."""
    problem, setup, directions = worker.problem, worker.setup, stitching.rings.directions
    patch, centre = problem.patch, problem.geometry.plane(problem.patch.shape).axes[2]
    numbers = np.flatnonzero(centre @ directions > np.cos(radius_of(patch)))
    offsets = problem.geometry.offsets(patch.shape, directions[:, numbers])
    half_sides = np.array(patch.shape[::-1]) / 2 - FADING_PIXELS  # where a simulation's truth holds
    kept = np.all(np.abs(offsets.T) < half_sides, axis=1)
    if setup.tile:
        kept &= setup.tile.core.holds(directions[:, numbers])
    grid = setup.grid
    middle = first_pixel(grid, setup.cut_out) + (np.array(grid.shape) - 1) / 2 * grid.pixel
    return numbers[kept], offsets[:, kept] * patch.pixel - middle[::-1, None]


def _piece(source: Source, stitching: Stitching, worker: Worker) -> Content:
    setup, top, truth = worker.setup, _free_below(worker.config), None
    if source.kind == "whole":
        data, truth = draw(setup, worker.config.seed, source.index, Stream.WHOLE)
    elif source.kind == "mock":
        data = worker.problem.mock(source.index)
    else:
        data = worker.data(source.index if source.kind == "supplied" else None)[0]
    fits = TemplateFits(worker, source.path(worker.patch), top)
    maps = {"template": fits.fit(data)[1].b_template}
    if truth:
        maps["truth"] = lensing_b(setup, truth)
    numbers, points = worker.keep("stitching", stitching, partial(_answered_for, worker, stitching))
    free = filtered(setup.grid, np.stack(list(maps.values())), setup.grid.ell < top)
    values = scattered.sample(setup.grid, free, points) if len(numbers) else free[:, 0, :0]
    unsimulated = share_from_above(setup.sky.theory, setup.highest_ell + LENSING_REACH)
    content = fits.content(dict(zip(maps, values, strict=True)), unsimulated=unsimulated)
    return Content(PIECE, content.arrays | {"numbers": numbers}, content.attributes)


def pieces_of(source: Source, patches: Sequence[Patch], folder: Path) -> list[store.Record]:
    """Return what all `patches` of the run in a `folder` have made of a `source`."""
    return [store.read(folder / source.path(patch), [PIECE]) for patch in patches]


def joined(stitching: Stitching, pieces: Sequence[store.Record], name: str = "template") -> Array:
    """Return the map on a `stitching` of the dataset with this `name` in the `pieces`."""
    return stitching.joined([(piece["numbers"], piece[name]) for piece in pieces])


def _stitch(patches: Sequence[Patch], worker: Worker) -> Content:
    config, folder = worker.config, worker.folder
    assert config.large_scales
    stitching, of_data = stitching_for(config, patches), pieces_of(Source("data"), patches, folder)
    count = config.large_scales.whole_simulations
    wholes = [pieces_of(Source("whole", k), patches, folder) for k in range(count)]
    truths, templates = (
        [joined(stitching, w, name) for w in wholes] for name in ("truth", "template")
    )
    share = stitching.share_left(truths, templates)
    # The simulations' E and φ end at some ℓ. What lies beyond is always left.
    unsimulated = np.mean([piece.attributes["unsimulated"] for piece in of_data])
    numbers = np.unique(np.concatenate([piece["numbers"] for piece in of_data]))
    if not len(numbers):
        raise InputError(
            "large_scales: the patches are too small to give a template on the sphere."
        )
    depths = (channel.unfiltered_depth for channel in prepared_channels(config, folder))
    whole_share = share[numbers] + unsimulated * (1 - share[numbers])
    remainder = stitching.remainder(numbers, whole_share, deepest(depths))
    pairs = zip(truths, templates, strict=True)
    arrays = remainder.pixels.as_arrays() | {
        "template": stitching.modes(joined(stitching, of_data)),
        "share": remainder.share,
        "left": np.array([stitching.modes(truth - template) for truth, template in pairs]),
        "modelled": np.array([stitching.modes(np.sqrt(share) * truth) for truth in truths]),
    }
    unsettled = sum(not p.attributes["converged"] for each in (of_data, *wholes) for p in each)
    attributes = {"cut": stitching.cut, "typical": remainder.typical, "unsettled": unsettled}
    return Content(KIND, arrays, attributes)


def remainder_in(record: store.Record) -> Remainder:
    """Return that which the `record` of a stitched template holds."""
    stated, pixels = record.attributes, Rings.from_arrays(record.arrays)
    return Remainder(stated["cut"], pixels, record["share"], stated["typical"])


def _plan_piece(planner: Planner, patch: Patch, source: Source, stitching: Stitching) -> Path:
    config, index = planner.config, None if source.kind == "data" else source.index
    takes_no_file = source.kind == "mock" or (source.kind == "whole" and config.has_mocks)
    supplied = [] if takes_no_file else [index]
    depends = [patch.keys.draws(numbers=supplied), shared_options(config, "lbfgs")]
    if source.kind == "mock":
        depends += [patch.keys.data, files_of_a_mock(config, "lensing", source.index)]
    return planner.add(
        TEMPLATES,
        source.path(patch),
        partial(_piece, source, stitching),
        depends=[*depends, _free_below(config), stitching.cut],
        needs=data_needs(patch, index),
        effort=Effort(fits=TEMPLATE_FITS, skies=source.kind == "whole"),
        patch=patch,
        batch=Batch("templates"),
    )


def plan_pieces(planner: Planner, sources: Sequence[Source]) -> list[Path]:
    """Add the tasks of some `sources` to a `planner`, and return their paths.

    Those of one patch come together, since reading it costs as much as a fit.
    """
    stitching = stitching_for(planner.config, planner.patches)
    pairs = product(planner.patches, sources)
    return [_plan_piece(planner, patch, source, stitching) for patch, source in pairs]


def plan(planner: Planner, channels: Sequence[Path]) -> Path:
    """Add the data's template and the whole simulations. They need the `channels`' files too."""
    assert planner.config.large_scales
    count = planner.config.large_scales.whole_simulations
    sources = [Source("data"), *(Source("whole", k) for k in range(count))]
    pieces = plan_pieces(planner, sources)
    effort = Effort(seconds=2 + 0.3 * count, memory=BASE_BYTES + 2e7 * count)
    action = partial(_stitch, planner.patches)
    return planner.add(STITCH, TEMPLATE, action, needs=[*channels, *pieces], effort=effort)
