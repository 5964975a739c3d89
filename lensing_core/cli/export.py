"""`delens export`: the maps of a result, or of a whole run, as FITS."""

import logging
from argparse import Namespace
from pathlib import Path

from lensing_core.analyses import analyses_for
from lensing_core.analyses.delensing.stitching import export_tiles
from lensing_core.analyses.fits import MAXIMUM
from lensing_core.analyses.sampling.summary import POSTERIOR_MAPS
from lensing_core.campaign import layout
from lensing_core.campaign.run import Run, recall
from lensing_core.store.export import export as export_result

log = logging.getLogger(__name__)


def _sources(result: Path, out: Path) -> list[tuple[Path, Path]]:
    """Each file to export, and the folder for it. A run with several patches has one for each."""
    if not result.is_dir():
        return [(result, out)]
    count = len(recall(result).data.each_patch()) if (result / layout.STATE).is_dir() else 1
    folders = [layout.patch(number, count) for number in range(count)]
    maxima = [(result / folder / MAXIMUM, out / folder.name) for folder in folders]
    is_sampled = (result / POSTERIOR_MAPS).exists() and recall(result).sampling
    return [*maxima, (result / POSTERIOR_MAPS, out)] if is_sampled else maxima


def _say(written: list[Path], folder: Path) -> None:
    log.info(f"Wrote {', '.join(p.name for p in written if p.parent == folder)} to {folder}.")


def export(arguments: Namespace) -> None:
    result, out = arguments.result, arguments.out
    if (result / layout.STATE).is_dir() and (config := recall(result)).data.is_tiled:
        _say(export_tiles(Run(config, result, analyses_for), out), out)
        if config.mock_maps:
            log.info(f"The same for {config.mock_maps} mocks is in {out / 'mocks'}.")
        return
    for source, folder in _sources(result, out):
        _say(export_result(source, folder), folder)
