"""What made a result: the code, the seed, the theory, and the content of each input."""

import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from lensing_core.config.schema import Config
from lensing_core.readers.simulations import input_files
from lensing_core.store.fingerprints import sha256_of
from lensing_core.version import __version__

PACKAGE = Path(__file__).parents[1]
DESCRIBE = ("git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*")


@cache
def commit() -> str | None:
    """Return that of this checkout, or the one that the wheel was built from, if it is known."""
    with suppress(OSError, subprocess.SubprocessError):
        if not (PACKAGE.parent / ".git").exists():
            return (PACKAGE / "bundled/commit.txt").read_text().strip()
        found = subprocess.run(DESCRIBE, cwd=PACKAGE, capture_output=True, text=True, check=True)
        return found.stdout.strip()
    return None


def provenance_of(config: Config) -> dict[str, Any]:
    """Return that of the results of a `config`."""
    section = config.theory
    source = "CAMB" if section.camb else "files" if section.unlensed else "embedded, Planck 2015"
    return {
        "version": __version__,
        "commit": commit(),
        "seed": config.seed,
        "theory": {"spectra": source} | section.model_dump(mode="json", exclude_none=True),
        "inputs": {str(path): sha256_of(path) for path in sorted(set(input_files(config)))},
    }
