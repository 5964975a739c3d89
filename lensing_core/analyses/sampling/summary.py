"""The check after each segment, and at the end the summary, `chains.nc` and the maps."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.analyses.sampling.segments import Segments, segment_path
from lensing_core.campaign.tasks import Planner
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.sampling.chain import recorded_names
from lensing_core.infer.sampling.diagnostics import arviz, diagnose, draws_of, model_warnings
from lensing_core.infer.sampling.record import pooled_maps
from lensing_core.report.caveats import caveats_on_r
from lensing_core.report.pivot import definition_of_r
from lensing_core.sky.grid import Array
from lensing_core.store.results import Content
from lensing_core.version import __version__

SUMMARY = Path("sampling/summary.json")
POSTERIOR_MAPS = Path("sampling/maps.h5")
CHAINS = "chains.nc"
NO_MOCKS = (
    "Sampling cannot use the mocks or noise files in simulations: it relies on the config's model "
    "being right, and corrects for nothing that only those files contain."
)


def _rows(segments: Segments, last: int, worker: Worker) -> list[Array]:
    return [
        np.concatenate(
            [store.read(worker.folder / segment_path(number, k))["rows"] for k in range(last + 1)]
        )
        for number in range(segments.section.chains)
    ]


def _check(segments: Segments, last: int, worker: Worker) -> Content:
    names, rows = recorded_names(segments.parameters), _rows(segments, last, worker)
    found = diagnose(names, rows, segments.section.effective_samples)
    return Content.summary(found | {"finished": found["converged"]})


def _last_segment(checks: Sequence[Path], worker: Worker) -> int:
    finished = (store.read_json(worker.folder / path)["finished"] for path in checks)
    return next((k for k, is_finished in enumerate(finished) if is_finished), len(checks) - 1)


def _maps(segments: Segments, checks: Sequence[Path], worker: Worker) -> Content:
    """They are of all draws in the chains' states, even if fewer are now asked for."""
    gradients = segments.end(_last_segment(checks, worker))
    numbers = range(segments.section.chains)
    records = [segments.chain_up_to(number, gradients, worker).record for number in numbers]
    arrays = pooled_maps(records) | {"mask": worker.setup.window}
    return Content("posterior maps", arrays, {"draws": sum(len(r.rows) for r in records)})


def _netcdf(chains: dict[str, Array]) -> bytes:
    data = arviz().from_dict(posterior=chains)
    data.posterior.attrs.update(
        inference_library="lensing-core",
        inference_library_version=__version__,
        format_version=store.FORMAT_VERSION,
    )
    with tempfile.TemporaryDirectory() as folder:  # no HDF5 lock is ever taken in the run's folder
        data.to_netcdf(str(path := Path(folder, CHAINS)))
        return path.read_bytes()


def read_chains(folder: Path) -> dict[str, Array]:
    """Return each parameter's draws `[chain, draw]`, of the finished run in this folder."""
    import h5py

    with (folder / SUMMARY).with_name(CHAINS).open("rb") as handle, h5py.File(handle) as file:
        return {
            name: file["posterior"][name][()] for name in store.read_json(folder / SUMMARY)["names"]
        }


def _caveats(segments: Segments, config: Config) -> list[str]:
    return caveats_on_r(config) if "r" in recorded_names(segments.parameters) else []


def _summary(segments: Segments, checks: Sequence[Path], worker: Worker) -> Content:
    last, names = _last_segment(checks, worker), recorded_names(segments.parameters)
    found = store.read_json(worker.folder / checks[last])
    del found["finished"]
    found["warnings"] += model_warnings(worker.setup)
    found["warnings"] += [NO_MOCKS] * bool(worker.config.simulations)
    found |= {
        "names": names,
        "method": segments.section.method,
        "chains": segments.section.chains,
        "theory": [parameter.value_of(worker.setup) for parameter in segments.parameters],
        "ranges": segments.limits.T,
        "caveats": _caveats(segments, worker.config),
        **definition_of_r(worker.config),
    }
    chains = dict(zip(names, draws_of(_rows(segments, last, worker)), strict=True))
    return Content("summary", {}, found, {CHAINS: _netcdf(chains)})


def plan(planner: Planner, segments: Segments) -> None:
    """Add every segment that the cap allows. Those after a check that passes are left out."""
    checks: list[Path] = []
    for segment in range(segments.count):
        gate = checks[-1] if checks else None
        paths = segments.plan(planner, segment, gate)
        check = planner.collect(
            Path(f"sampling/checks/{segment:04d}.json"),
            partial(_check, segments, segment),
            paths,
            depends=[segments.section.effective_samples],
            unless_finished=gate,
        )
        checks.append(check)
    planner.collect(POSTERIOR_MAPS, partial(_maps, segments, checks), checks)
    caveats = _caveats(segments, planner.config)
    planner.collect(SUMMARY, partial(_summary, segments, checks), checks, depends=caveats)
    planner.label(SUMMARY, definition_of_r(planner.config))
