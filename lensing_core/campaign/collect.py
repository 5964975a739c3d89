"""Dask reduces many result files as a tree, so that no process holds more than a few maps."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from lensing_core import store
from lensing_core.config.sections import WorkflowSection
from lensing_core.errors import InputError

FILES_PER_LEAF = 50
FAN_IN = 4
CONNECT_SECONDS = 20
WORKER_SECONDS = 120
T = TypeVar("T")


def scheduler_address(file: Path) -> str:
    """Given the file, Dask would wait for ever for it to appear."""
    try:
        return json.loads(file.read_bytes())["address"]
    except OSError as error:
        cause = error.strerror
    except (ValueError, KeyError, TypeError):
        cause = "it holds no scheduler's address"
    raise InputError(f"workflow.dask_scheduler_file: cannot use {file}: {cause}.")


@contextmanager
def dask_client(section: WorkflowSection, threads: int = 1) -> Iterator[Any]:
    """Yield a client of the cluster in a config's `section`, or else of a local one.

    That has so many `threads`, and listens on loopback.
    """
    file = section.dask_scheduler_file
    address = scheduler_address(file) if file else section.dask_scheduler
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if not address:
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
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
            client.wait_for_workers(1, WORKER_SECONDS)
        except (OSError, ValueError) as error:
            key = "dask_scheduler_file" if file else "dask_scheduler"
            raise InputError(
                f"workflow.{key}: cannot connect to {file or address}: {error}"
            ) from None
        yield client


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
    """Return `join` of `read(path)` for all `paths` in order, as a tree on a Dask `client`."""
    tree = _leaves(paths).reduction(partial(_reduce_leaf, read, join), join, split_every=FAN_IN)
    return tree.compute(scheduler=client)


def _apply(function: Callable[..., Any], names: Iterable[str], *shared: Any) -> list[Any]:
    return [function(Path(name), *shared) for name in names]


def map_files(
    client: Any, function: Callable[..., Any], paths: Sequence[Path], *shared: Any
) -> list[Any]:
    """Return `function(path, *shared)` for each of the `paths`, in order, from a Dask `client`.

    It should return something small.
    """
    from dask import delayed

    constants = (delayed(value, traverse=False) for value in shared)
    return (
        _leaves(paths)
        .map_partitions(partial(_apply, function), *constants)
        .compute(scheduler=client)
    )


def attributes_of(path: Path) -> dict[str, Any]:
    """Return the attributes of the result at `path`, without reading its maps."""
    return store.read(path, names=()).attributes
