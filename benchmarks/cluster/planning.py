"""The cost of planning and of `delens status` for large ensembles, and the dry run's forecast.

python -m benchmarks.cluster.planning scale FOLDER
python -m benchmarks.cluster.planning forecast FOLDER [PRESET …]
"""

import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path

from lensing_core.analyses import analyses_for
from lensing_core.campaign import layout
from lensing_core.campaign.ledger import HEADER
from lensing_core.campaign.run import Run
from lensing_core.campaign.state import recall

DELENS = [sys.executable, "-m", "lensing_core"]


def cost(*arguments: object) -> tuple[float, float]:
    """Return the core-seconds and the peak MiB of a command, with all that it starts."""
    process = subprocess.Popen([*DELENS, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def pretend_to_finish(out: Path) -> None:
    """Empty files stand for the members, with the ledger that their jobs would have written."""
    (out / layout.LEDGER).mkdir(exist_ok=True)
    with (out / layout.LEDGER / "all.jsonl").open("w") as ledger:
        ledger.write(HEADER)
        for task in Run(recall(out), out, analyses_for).tasks.values():
            if task.rule.name in ("ensemble", "validate"):
                (path := out / task.path).parent.mkdir(parents=True, exist_ok=True)
                path.touch()
                entry = [str(task.path), 0, path.stat().st_mtime_ns, task.fingerprint, True, 1.0]
                ledger.write(json.dumps(entry) + "\n")


def scale(folder: Path) -> None:
    found: dict[str, list[tuple[float, float]]] = {}
    for size in (10_000, 100_000):
        out = folder / str(size)
        plan = ("_plan", "ensemble", f"--out={out}", f"--set=ensemble.size={size}", "--on-cluster")
        for state in ("new", "finished"):
            if state == "finished":
                pretend_to_finish(out)
            found.setdefault(f"Planning, {state}", []).append(cost(*plan))
            if (proposed := out / layout.STATE / "proposed.json").exists():
                proposed.replace(proposed.with_name("config.json"))  # as Snakemake's start does
            found.setdefault(f"Status, {state}", []).append(cost("status", out))
    print("| Work | 10,000 | 100,000 | Ratio | Peak memory |\n" + "|---" * 5 + "|")
    for name, ((small, _), (large, memory)) in found.items():
        print(
            f"| {name} | {small:.1f} s | {large:.1f} s | {large / small:.1f} | {memory:.0f} MiB |"
        )


def forecast(folder: Path, presets: list[str]) -> None:
    print("| Preset | Core-hours foreseen | Measured | Ratio | MiB of disk foreseen | Measured |")
    print("|---" * 6 + "|")
    for preset in presets:
        command = ["run", preset, f"--out={folder / preset}"]
        printed = subprocess.check_output([*DELENS, *command, "--dry-run"], text=True)
        said = re.search(r"about (\S+) core-hours.* and (\S+) MiB of disk", printed)
        assert said
        hours = cost(*command, "--cores=1")[0] / 3600
        disk = sum(path.stat().st_size for path in (folder / preset).rglob("*")) / 2**20
        print(
            f"| {preset} | {said[1]} | {hours:.3g} | {float(said[1]) / hours:.2f} | {said[2]} "
            f"| {disk:.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["scale", "forecast"])
    parser.add_argument("folder", type=Path, help="a new one")
    parser.add_argument("presets", nargs="*", default=["demo", "r-slice", "band-powers"])
    arguments = parser.parse_args()
    if arguments.what == "scale":
        scale(arguments.folder)
    else:
        forecast(arguments.folder, arguments.presets)


if __name__ == "__main__":
    main()
