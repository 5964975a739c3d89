"""What the report says about one run: its verdicts, its figures and its cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.campaign import layout
from lensing_core.campaign.run import Run
from lensing_core.files import results, store
from lensing_core.files.sanity import FAR_Z, MEAN_FIELD_SHARE
from lensing_core.report import curves, maps, statistics, studies
from lensing_core.report.drawing import Plate

EXPECTED_Z = 3.5
EXTRAS = {"other_method": "", "true_start": " from the true φ", "marginal": " maximum"}


@dataclass(frozen=True)
class Verdict:
    """`good` is None where this run cannot tell."""

    subject: str
    good: bool | None
    text: str


def _maximum_verdict(run: Run, path: Path, suffix: str) -> Verdict:
    record = store.read(run.folder / path, names=["mask"])
    found, masked = record.attributes, record["mask"].min() < 1
    z = (found["chi2"] - found["dof"]) / np.sqrt(2 * found["dof"])
    text = (
        f"{'Converged' if found['converged'] else 'Not converged'} in {found['seconds']:.1f} s. "
        f"χ² = {found['chi2']:.1f} for {found['dof']} degrees of freedom ({z:+.2f}σ)"
    )
    good: bool | None = abs(z) < EXPECTED_Z
    if good:
        text += ", as expected."
    elif masked and -FAR_Z - MEAN_FIELD_SHARE * np.sqrt(found["dof"] / 2) < z < 0:
        good = None
        text += ". A mask lowers χ²; it takes an ensemble to tell whether by this much."
    elif z > 0 and not found["converged"]:
        text += (
            ", which is high, as it is when a run ends short of the maximum. If it stays high once"
            " converged, check the noise, the units and the conventions."
        )
    else:
        text += ", which is not as expected. Check the noise, the units and the conventions."
    return Verdict(curves.METHODS[found["method"]] + suffix, found["converged"] and good, text)


def _ensemble_verdicts(run: Run) -> Iterator[Verdict]:
    found = store.read_json(run.folder / layout.ENSEMBLE_SUMMARY)
    text = "Passed." if found["passed"] else f"Failed on {', '.join(found['failed_on'])}."
    if found["size"] > 1:
        text += (
            f" Mean z = {found['z_mean']:+.2f} ± {found['z_mean_error']:.2f}, scatter "
            f"{found['z_std']:.2f} ± {found['z_std_error']:.2f}."
        )
    if found["predicted_offset"]:
        text += (
            f" Less the predicted offset, mean z = {found['z_mean_shifted']:+.2f} ± "
            f"{found['z_mean_shifted_error']:.2f}."
        )
    if found["not_converged"]:
        text += f" Not converged: {', '.join(map(str, found['not_converged']))}."
    yield Verdict(f"Ensemble of {found['size']}", found["passed"], text)
    if (data := found.get("data")) and (z := data["z_in_ensemble"]) is not None:
        text = (
            f"χ² is {z:+.1f}σ from the simulations' mean; {data['fraction_above']:.0%} lie above."
        )
        yield Verdict("The data in the ensemble", abs(z) < EXPECTED_Z, text)


def verdicts(run: Run) -> Iterator[Verdict]:
    yield _maximum_verdict(run, layout.MAXIMUM, "")
    for name, suffix in EXTRAS.items():
        if name in run.config.also:
            yield _maximum_verdict(run, layout.extra(name), suffix)
    if run.config.ensemble:
        yield from _ensemble_verdicts(run)
    if run.config.r_grid:
        found = store.read_json(run.folder / layout.SLICE_SUMMARY)
        left = [
            f"{r:g}" for r, done in zip(found["r"], found["converged"], strict=True) if not done
        ]
        text = (
            f"Not converged at r = {', '.join(left)}."
            if left
            else f"Converged at all {len(found['r'])} values."
        )
        yield Verdict("Slice in r", not left, text)
    if run.config.r_posterior:
        found = store.read_json(run.folder / layout.POSTERIOR_SUMMARY)
        text, left = f"{statistics.describe_r(found)}.", found["not_converged"]
        yield Verdict(
            "Posterior of r", not left, text + f" {len(left)} fits did not converge." * bool(left)
        )


def plates(run: Run) -> Iterator[Plate]:
    config = run.config

    def read(path: Path) -> store.Record:
        return store.read(run.folder / path)

    data, maximum = read(layout.DATA), read(layout.MAXIMUM)
    yield maps.data_plate(data)
    yield from maps.reconstruction_plates(data, maximum)
    if config.fields != "T":
        yield maps.delensing_plate(data, maximum)
    theory = results.read_theory(run.folder / layout.SPECTRA)
    yield curves.spectra_plate(theory, config.theory.r, data, maximum)
    traces = {"main": maximum} | {
        n: read(layout.extra(n)) for n in config.also if n == "other_method"
    }
    yield curves.trace_plate(traces)
    yield curves.gradient_plate(traces)
    if "true_start" in config.also:
        yield maps.true_start_plate(maximum, read(layout.extra("true_start")))
    if config.ensemble:
        yield statistics.histogram_plate(store.read_json(run.folder / layout.ENSEMBLE_SUMMARY))
        yield from statistics.ensemble_plates(read(layout.ENSEMBLE_STATISTICS))
    if config.r_grid:
        yield statistics.slice_plate(store.read_json(run.folder / layout.SLICE_SUMMARY))
    if config.r_posterior:
        yield statistics.posterior_plate(store.read_json(run.folder / layout.POSTERIOR_SUMMARY))
    if config.studies:
        yield studies.toy_plate(read(layout.study("toy")))
        yield studies.pixelization_plate(read(layout.study("pixelization")))
        if sizes := config.studies.determinant_sizes:
            yield studies.determinant_plate(
                {n: read(layout.study(f"determinant_{n}")) for n in sizes}
            )


def solver_seconds(run: Run) -> dict[str, float]:
    """The time inside the maximizers, by rule."""
    seconds: dict[str, float] = {}
    for task in run.tasks.values():
        if task.path.suffix == ".h5":
            found = store.read(run.folder / task.path, names=()).attributes
            if "seconds" in found:
                seconds[task.rule] = seconds.get(task.rule, 0) + found["seconds"]
    return seconds
