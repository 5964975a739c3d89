"""The maps of a result, or of a whole run, as FITS."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lensing_core.analyses import analyses_for
from lensing_core.analyses.delensing.stitching import export_tiles
from lensing_core.analyses.fits import MAXIMUM
from lensing_core.analyses.large_scales.maps import export_cleaned_b
from lensing_core.analyses.large_scales.summary import CLEANED
from lensing_core.analyses.sampling.summary import POSTERIOR_MAPS
from lensing_core.api.quiet import without_warnings
from lensing_core.campaign import layout
from lensing_core.campaign.blinding import is_blind, is_in_a_blind_run, is_withheld_map
from lensing_core.campaign.run import Run
from lensing_core.campaign.state import is_of_an_earlier_release, recall
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.simulations import input_files
from lensing_core.store.export import Export
from lensing_core.store.export_folder import check_targets, remove_earlier_exports
from lensing_core.store.inputs import Effect, described

log = logging.getLogger(__name__)


def _of_a_run(config: Config, result: Path, out: Path) -> list[Export]:
    """A run with several patches has a folder for each."""
    folders = [layout.patch(number, config.patch_count) for number in range(config.patch_count)]
    exports = [Export(result / folder / MAXIMUM, out / folder.name) for folder in folders]
    if config.sampling and (result / POSTERIOR_MAPS).exists():
        exports.append(Export(result / POSTERIOR_MAPS, out))
    return exports


def _settings_of_a_fit(config: Config) -> list[Any]:
    """With files by their names alone, since a run may have been moved."""
    effects = Effect.MODEL, Effect.THEORY, Effect.DRAWS, Effect.READING
    settings = [v.name if isinstance(v, Path) else v for _, v in described(config, *effects)]
    return [*settings, config.theory.r, config.maximizer.model_copy(update={"start": None})]


def _out_of_date(export: Export) -> InputError:
    return InputError(
        f"{export.source} is out of date: the run's settings or files have changed since. Finish "
        "the run first. To export it as it is, name that file in place of the folder."
    )


def _refuse_old_fits(config: Config, result: Path, exports: Sequence[Export]) -> None:
    """Where their keys cannot tell, the settings that they store must be the run's."""
    try:
        with without_warnings():
            run = Run(config, result, analyses_for, memory_share=0.0)
    except InputError as error:
        unsure, doubt = list(exports), f"cannot be checked against the run's inputs. {error}"
    else:
        unsure = [one for one in exports if not run.is_current(one.source.relative_to(result))]
        doubt = "are from an earlier release, and a rerun would replace them."
        if unsure and not is_of_an_earlier_release(result):
            raise _out_of_date(unsure[0])
    of_patches = [_settings_of_a_fit(patch) for patch in config.each_patch()]
    for export in unsure:
        if _settings_of_a_fit(export.config) not in of_patches:
            raise _out_of_date(export)
    if unsure:
        log.warning(f"The maps in {result} {doubt}")


def _write(exports: Sequence[Export], inputs: set[Path], with_i: bool) -> list[Path]:
    for export in exports:
        if is_in_a_blind_run(export.source):
            export.targets = {n: t for n, t in export.targets.items() if not is_withheld_map(n)}
        inputs |= {export.source, *input_files(export.config)}
    targets = [target for export in exports for target in export.targets.values()]
    check_targets(targets, inputs)
    for export in exports:
        export.write(with_i)
    return targets


def export(result: Path, out: Path, with_i: bool = False) -> list[Path]:
    """Write those of a `result`, which is a file or a folder, into `out`. Return their paths.

    `with_i` puts a map of zeros before each pair of Q and U.
    """
    config = recall(result) if (result / layout.CONFIG).exists() else None
    inputs = set(input_files(config)) if config else set()
    written: list[Path] = []
    if config and config.is_tiled:
        written = export_tiles(Run(config, result, analyses_for), out, inputs, with_i)
    elif config and config.all_channels:
        exports = _of_a_run(config, result, out)
        _refuse_old_fits(config, result, exports)
        written = _write(exports, inputs, with_i)
    elif not config:
        source = result / MAXIMUM if result.is_dir() else result
        written = _write([Export(source, out)], inputs, with_i)
    if is_blind(result):
        log.info("The run is blind, so the maps that hold the CMB's B are withheld.")
    elif config and config.large_scales:
        Run(config, result, analyses_for, memory_share=0.0).require(CLEANED)
        written.append(export_cleaned_b(config, result, out, inputs))
    remove_earlier_exports(out, written, inputs, of_a_run=result.is_dir())
    for folder in dict.fromkeys(
        path.parent for path in written if path.parent.parent != out / "mocks"
    ):
        log.info(f"Wrote {', '.join(p.name for p in written if p.parent == folder)} to {folder}.")
    if config and config.mock_maps:
        log.info(f"The same for {config.mock_maps} mocks is in {out / 'mocks'}.")
    return written
