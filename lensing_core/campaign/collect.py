"""Dask reduces many result files as a tree, so that no process holds more than a few maps."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from lensing_core import store
from lensing_core.config.schema import WorkflowSection
from lensing_core.errors import InputError

FILES_PER_LEAF = 50
FAN_IN = 4
CONNECT_SECONDS = 20
T = TypeVar("T")


@contextmanager
def dask_client(section: WorkflowSection, threads: int = 1) -> Iterator[Any]:
    """A client of the user's cluster, or else of a local one on loopback."""
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address, file = section.dask_scheduler, section.dask_scheduler_file
        if not (address or file):
            address = stack.enter_context(
                LocalCluster(
                    n_workers=1,
                    threads_per_worker=threads,
                    processes=False,
                    protocol="tcp",
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    memory_limit=0,
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.ERROR,
                    worker_dashboard_address="127.0.0.1:0",
                )
            )
        try:
            client = Client(address, scheduler_file=file and str(file), timeout=CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            key = "dask_scheduler_file" if file else "dask_scheduler"
            raise InputError(
                f"workflow.{key}: cannot connect to {file or address}: {error}"
            ) from None
        yield stack.enter_context(client)


def _leaves(paths: Sequence[Path]) -> Any:
    from dask import bag

    return bag.from_sequence(
        [str(path.absolute()) for path in paths], partition_size=FILES_PER_LEAF
    )


def _reduce_leaf(
    read: Callable[[Path], T], join: Callable[[Iterable[T]], T], names: list[str]
) -> T:
    return join(read(Path(name)) for name in names)


def reduce_files(
    client: Any, paths: Sequence[Path], read: Callable[[Path], T], join: Callable[[Iterable[T]], T]
) -> T:
    """Return `join` of `read(path)` for all files in order, computed as a tree."""
    tree = _leaves(paths).reduction(partial(_reduce_leaf, read, join), join, split_every=FAN_IN)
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


def attributes_of(path: Path) -> dict[str, Any]:
    """Return the attributes of a result, without reading its maps."""
    return store.read(path, names=()).attributes
