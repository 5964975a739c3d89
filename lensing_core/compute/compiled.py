"""Compiled kernels, cached safely for many jobs on unlike nodes."""

import hashlib
import logging
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from lensing_core.compute.garbage import uncollected
from lensing_core.compute.helpers import OPTIONS, KernelCompiler
from lensing_core.compute.threads import in_parallel, shares

log = logging.getLogger(__name__)
# Every kernel, and all that one calls, is in these.
KERNEL_FOLDERS = ("compute", "sky", "lensing", "model/simulation")


class WorkClock:
    """A clock that stands still during compilation and FFT planning."""

    def __init__(self) -> None:
        self._skipped = 0.0

    def now(self) -> float:
        return time.perf_counter() - self._skipped

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self.now()
        try:
            yield
        finally:
            self._skipped = time.perf_counter() - before


clock = WorkClock()


@cache
def processor_tag() -> str:
    """Differs between nodes that should not share machine code or FFT plans."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    description = platform.machine() + binding.get_host_cpu_name() + features
    return hashlib.sha256(description.encode()).hexdigest()[:10]


@cache
def _source_tag() -> str:
    """Numba watches a kernel's own file only, but the helpers that it calls are in others too."""
    package = Path(__file__).parents[1]
    files = sorted(path for part in KERNEL_FOLDERS for path in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:6]


class _Announcer(event.Listener):
    """Says once why nothing seems to happen. Numba tells it only of kernels that are not cached."""

    has_spoken = False

    def on_start(self, compilation: event.Event) -> None:
        if not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            log.info("Compiling for this processor. Later runs will start sooner.")

    def on_end(self, compilation: event.Event) -> None:
        pass


class Kernel:
    """A numba function with a cache entry of its own per processor and dtype of its first argument.

    Numba numbers the variants of a function in the order that they were compiled. Jobs that start
    together can therefore file different variants under one number; separate names prevent that.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._variants: dict[Any, Any] = {}
        self._entries: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.variant(*arguments)(*arguments)

    def by_rows(self, threads: int, rows: int, *arguments: Any) -> None:
        """Call it on each thread, with the start and the end of a share of `rows` added."""
        if threads == 1:
            self(*arguments, 0, rows)
            return
        calls = [(*arguments, share.start, share.stop) for share in shares(rows, threads)]
        in_parallel(self.variant(*calls[0]), calls)

    def variant(self, *arguments: Any) -> Any:
        """The machine code for these arguments."""
        dtype = arguments[0].dtype
        if dtype not in self._variants:
            with (
                clock.paused(),
                event.install_listener("numba:compile", _Announcer()),
                uncollected(),
            ):
                self._variants[dtype] = self._compile(dtype.name, arguments)
        return self._variants[dtype]

    def unchecked(self, *arguments: Any) -> Callable[..., Any]:
        """The same, without the 3 µs in which Numba checks the types of each call's arguments."""
        dtype = arguments[0].dtype
        if dtype not in self._entries:
            signature = tuple(map(numba.typeof, arguments))
            self._entries[dtype] = self.variant(*arguments).compile(signature)
        return self._entries[dtype]

    def _compile(self, name: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        copy = FunctionType(self._function.__code__, self._function.__globals__)
        copy.__qualname__ = f"{self._function.__name__}_{name}_{processor_tag()}_{_source_tag()}"
        signature = tuple(numba.typeof(argument) for argument in arguments)
        options = OPTIONS | {"nogil": True, "pipeline_class": KernelCompiler}
        try:
            variant = numba.njit(cache=True, **options)(copy)
            variant.compile(signature)
        except Exception:  # a cache that is read-only, full or damaged; a real fault recurs below
            variant = numba.njit(**options)(copy)
            variant.compile(signature)
        return variant
