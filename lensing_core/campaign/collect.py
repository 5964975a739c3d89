"""Dask reduces the ensemble's files as a tree, so that no process holds more than a few maps."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.files import store
from lensing_core.files.config import WorkflowSection
from lensing_core.sky.grid import Array

FILES_PER_LEAF = 50
FAN_IN = 4
CONNECT_SECONDS = 20
NUMBERS = ("chi2", "chi2_data", "chi2_f", "chi2_phi", "converged", "seconds")
SUMMED = ("phi", "gradient_at_truth", "measures/")


@contextmanager
def dask_client(section: WorkflowSection, threads: int = 1) -> Iterator[Any]:
    """A client of the user's cluster, or else of a local one on loopback."""
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address, file = section.dask_scheduler, section.dask_scheduler_file
        if not (address or file):
            address = stack.enter_context(LocalCluster(
                n_workers=1, threads_per_worker=threads, processes=False, protocol="tcp",
                host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=0,
                scheduler_kwargs={"dashboard": False}, silence_logs=logging.ERROR,
                worker_dashboard_address="127.0.0.1:0",
            ))  # fmt: skip
        try:
            client = Client(address, scheduler_file=file and str(file), timeout=CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            key = "dask_scheduler_file" if file else "dask_scheduler"
            raise InputError(
                f"workflow.{key}: cannot connect to {file or address}: {error}"
            ) from None
        yield stack.enter_context(client)


@dataclass
class Sums:
    """Running sums of maps and band powers, and one row of `NUMBERS` per file."""

    totals: dict[str, Array] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)

    @classmethod
    def of_file(cls, path: Path) -> "Sums":
        record = store.read(path, ["maximum", "quadratic"], SUMMED)
        return cls(record.arrays, [[record.attributes.get(name, np.nan) for name in NUMBERS]])

    @classmethod
    def joined(cls, parts: Iterable["Sums"]) -> "Sums":
        out = cls()
        for part in parts:
            out.totals = {name: out.totals.get(name, 0) + v for name, v in part.totals.items()}
            out.rows += part.rows
        return out

    def means(self) -> dict[str, Array]:
        return {name: total / len(self.rows) for name, total in self.totals.items()}

    def columns(self) -> dict[str, Array]:
        return dict(zip(NUMBERS, np.transpose(self.rows), strict=True))


def _leaves(paths: Sequence[Path]) -> Any:
    from dask import bag

    return bag.from_sequence(
        [str(path.absolute()) for path in paths], partition_size=FILES_PER_LEAF
    )


def _sum_files(names: Iterable[str]) -> Sums:
    return Sums.joined(Sums.of_file(Path(name)) for name in names)


def reduce_files(client: Any, paths: Sequence[Path]) -> Sums:
    tree = _leaves(paths).reduction(_sum_files, Sums.joined, split_every=FAN_IN)
    return tree.compute(scheduler=client)


def _apply(function: Callable[..., Any], names: Iterable[str], *shared: Any) -> list[Any]:
    return [function(Path(name), *shared) for name in names]


def map_files(
    client: Any, function: Callable[..., Any], paths: Sequence[Path], *shared: Any
) -> list[Any]:
    """`function(path, *shared)` for each file, in order. It should return something small."""
    from dask import delayed

    constants = (delayed(value, traverse=False) for value in shared)
    return (
        _leaves(paths)
        .map_partitions(partial(_apply, function), *constants)
        .compute(scheduler=client)
    )


def overlap(path: Path, sums: Sums) -> float:
    """Of member i: g_i · φ̂_j + g_j · φ̂_i, summed over all j ≠ i."""
    record = store.read(path, ["maximum"], SUMMED[:2])
    phi, gradient = record["phi"], record["gradient_at_truth"]
    own = np.vdot(gradient, phi)
    both = np.vdot(gradient, sums.totals["phi"]) + np.vdot(sums.totals["gradient_at_truth"], phi)
    return float(both - 2 * own)
