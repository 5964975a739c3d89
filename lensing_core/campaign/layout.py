"""The files that every run has, relative to its folder. Each analysis names its own."""

from pathlib import Path

SPECTRA = Path("spectra.h5")
DATA = Path("data.h5")  # in the folder of each patch
REPORT = Path("report.html")
FIGURES = Path("figures")
STATE = Path("state")
LOGS = Path("logs")
CONFIG = STATE / "config.json"
PROPOSED_CONFIG = STATE / "proposed.json"
ADOPTED = STATE / "adopted.json"
JOBS = STATE / "jobs"
LIVE = STATE / "live"  # the leases and heartbeats of jobs that are queued or running
SKIES = STATE / "skies"  # simulations that several tasks share, until the run has finished
LEDGER = STATE / "ledger"
LOCK = STATE / "lock"
CANCELLED = STATE / "cancelled"
BLIND = STATE / "blind"  # there from the first blind run on
UNBLINDED = STATE / "unblinded.json"
FINDINGS = STATE / "findings.json"  # what the report says, for `open_run`
SUMMARY_NAME = "summary.json"


def part(name: str) -> Path:
    return Path("parts", name) if name else Path()


def patch(number: int, count: int) -> Path:
    """Return the folder of patch `number` among `count`. A lone patch uses the run's own."""
    return Path("patches", f"{number:03d}") if count > 1 else Path()


def failure(result: Path) -> Path:
    return result.with_name(f"{result.name}.failed.json")
