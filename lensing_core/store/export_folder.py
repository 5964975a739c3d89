"""The folder of an export, which holds no mix of two and loses nothing of the user's."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lensing_core.errors import InputError
from lensing_core.store import files
from lensing_core.version import __version__

log = logging.getLogger(__name__)

CREATOR = "lensing-core"
SUBFOLDERS = ("[0-9][0-9][0-9]", "mocks/[0-9][0-9][0-9][0-9][0-9]")  # of patches, and of mocks
OF_THE_POSTERIOR = re.compile(r".*_(mean|sd|samples)")
# Releases up to c734272 did not name the maps that they stitched, in their headers.
STITCHED = ("kappa", "mask", "b_template", "delensed", "dust", "synchrotron")


def our_cards(name: str) -> dict[str, Any]:
    """Return the cards by which a file with the map `name` is known as one of our exports."""
    return {"CREATOR": f"{CREATOR} {__version__}", "FORMATV": files.FORMAT_VERSION, "MAPNAME": name}


def _our_header(path: Path) -> Any | None:
    from astropy.io import fits

    with suppress(OSError, ValueError, fits.VerifyError), fits.open(path) as hdus:
        return next((h.header for h in hdus if CREATOR in str(h.header.get("CREATOR"))), None)
    return None


def check_targets(targets: Iterable[Path], inputs: Collection[Path]) -> None:
    """Refuse, before anything is written, `targets` that are `inputs` or files of the user's."""
    for target in targets:
        files.check_target(target, inputs)
        if target.exists() and target.stat().st_size and not _our_header(target):
            raise InputError(
                f"{target} is no export of delens. It may be an input, and is never overwritten. "
                "Choose another --out."
            )


def _earlier_exports(folder: Path, patterns: Iterable[str]) -> Iterator[Path]:
    """A copy that the user has renamed is theirs."""
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        if not path.is_symlink() and (header := _our_header(path)):
            name = header.get("MAPNAME") or header.get("EXTNAME")
            if path.stem.lower() == str(name).lower() or (not name and path.stem in STITCHED):
                yield path


def remove_earlier_exports(
    folder: Path, written: Collection[Path], inputs: Collection[Path], of_a_run: bool
) -> None:
    """Remove the maps of an earlier export that would pass for part of this one.

    Parameters
    ----------
    folder
        Where the export has gone.
    written
        Its files.
    inputs
        Files that must stay.
    of_a_run
        Whether a whole run was exported. The maps of one result replace only those of their kind:
        a fit's, or the posterior's.
    """

    def kind_of(path: Path) -> bool:
        return bool(OF_THE_POSTERIOR.fullmatch(path.stem))

    patterns = ["*.fits", *(f"{name}/*.fits" for name in SUBFOLDERS if of_a_run)]
    kept, kinds = {path.resolve() for path in (*written, *inputs)}, set(map(kind_of, written))
    removed = [
        path
        for path in _earlier_exports(folder, patterns)
        if path.resolve() not in kept and (of_a_run or kind_of(path) in kinds)
    ]
    for path in removed:
        path.unlink()
    if removed:
        names = [str(path.relative_to(folder)) for path in sorted(removed)]
        listed = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if names[10:] else "")
        log.info(f"Removed {listed}, which an earlier export had left in {folder}.")
