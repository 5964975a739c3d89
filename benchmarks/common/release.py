"""The latest release, beside which some benchmarks measure this checkout."""

import io
import json
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from benchmarks.common.timing import SINGLE_THREADED

CHECKOUT = Path(__file__).resolve().parents[2]
RELEASE = "c734272"


def release_tree(folder: Path, commit: str = RELEASE) -> Path:
    """Return a `commit`'s source, which is unpacked from git into `folder` if it is not there."""
    if not (tree := folder / commit).exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            wanted = [member for member in tar if not member.name.startswith("benchmarks")]
            tar.extractall(tree, wanted, filter="data")
    return tree


def environment_for(tree: Path) -> dict[str, str]:
    """Return that in which Python runs the package in `tree`, on one thread."""
    return SINGLE_THREADED | {"PYTHONPATH": f"{tree}:{CHECKOUT}"}


def measure(tree: Path, module: str, *arguments: object) -> Any:
    """Run a benchmark module on the package in `tree`, and return the JSON that it prints."""
    command = [sys.executable, "-P", "-m", f"benchmarks.{module}", *map(json.dumps, arguments)]
    return json.loads(subprocess.check_output(command, env=environment_for(tree)))


def measure_once(folder: Path, module: str, *arguments: object) -> Any:
    """`measure` the release, unless `folder` has the outcome: some of its runs take an hour."""
    kept = folder / f"{module} {arguments[0]}.json"
    if not kept.exists():
        kept.write_text(json.dumps(measure(release_tree(folder), module, *arguments)))
    return json.loads(kept.read_text())
