"""Where each result lies, relative to the folder of a run."""

from pathlib import Path

SPECTRA = Path("spectra.h5")
DATA = Path("data.h5")
MAXIMUM = Path("maximum.h5")
QUADRATIC_MEAN_FIELD = Path("quadratic_mean_field.h5")
ENSEMBLE_SUMMARY = Path("ensemble/summary.json")
ENSEMBLE_STATISTICS = Path("ensemble/statistics.h5")
SLICE_SUMMARY = Path("r_slice/summary.json")
POSTERIOR_SUMMARY = Path("r_posterior/summary.json")
REPORT = Path("report.html")
FIGURES = Path("figures")
STATE = Path("state")
LOGS = Path("logs")
BASELINES = ("quadratic", "marginal")


def part(name: str) -> Path:
    return Path("parts", name) if name else Path()


def extra(name: str) -> Path:
    return Path(f"{name}.h5")


def cooling(r: float) -> Path:
    return Path(f"cooling/r_{r!r}.h5")


def member(index: int, estimator: str = "joint") -> Path:
    return Path(f"ensemble/{estimator}/{index:05d}.h5")


def slice_point(r: float) -> Path:
    return Path(f"r_slice/r_{r!r}.h5")


def score(r: float, index: int | None) -> Path:
    """Of a simulation, or of the data."""
    return Path(f"r_posterior/r_{r!r}", "data.h5" if index is None else f"{index:05d}.h5")


def study(name: str) -> Path:
    return Path(f"studies/{name}.h5")


def failure(result: Path) -> Path:
    return result.with_name(f"{result.name}.failed.json")
