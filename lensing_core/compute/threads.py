"""The only threads that the numerical code starts, and the buffers that each caller keeps."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
PIXELS_PER_THREAD = 2**15  # with less, waking a thread costs more than it saves


def per_thread(keep: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Cache objects that own scratch space, so that concurrent callers never share one.

    Each thread has so many to `keep`.
    """

    def decorate(build: Callable[P, T]) -> Callable[P, T]:
        local = threading.local()
        os.register_at_fork(after_in_child=lambda: local.__dict__.clear())

        @wraps(build)
        def cached(*args: P.args, **kwargs: P.kwargs) -> T:
            if not hasattr(local, "build"):
                local.build = lru_cache(keep)(build)
            return local.build(*args, **kwargs)

        return cached

    return decorate


def useful_threads(threads: int, pixels: int) -> int:
    """Return how many of these `threads` are worth starting for so many `pixels`."""
    return max(1, min(threads, pixels // PIXELS_PER_THREAD))


def shares(count: int, threads: int) -> list[slice]:
    """Rows or columns, split about evenly at whole cache lines."""
    edges = {min(count, 16 * round(count * i / threads / 16)) for i in range(threads)} | {count}
    return [slice(*ends) for ends in pairwise(sorted(edges))]


def _serve(inbox: SimpleQueue) -> None:
    while True:
        function, arguments, outbox = inbox.get()
        try:
            function(*arguments)
            outbox.put(None)
        except BaseException as error:
            outbox.put(error)


@per_thread(keep=1024)
def _worker(number: int) -> SimpleQueue:
    inbox: SimpleQueue = SimpleQueue()
    threading.Thread(target=_serve, args=(inbox,), name=f"lensing-{number}", daemon=True).start()
    return inbox


def in_parallel(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call a `function` with each of the `calls` on a thread of its own.

    That is lighter than futures, for calls of a millisecond.
    """
    if len(calls) == 1:
        function(*calls[0])
        return
    outbox: SimpleQueue = SimpleQueue()
    for number, arguments in enumerate(calls[1:]):
        _worker(number).put((function, arguments, outbox))
    try:
        function(*calls[0])
    finally:
        errors = [outbox.get() for _ in calls[1:]]
    for error in filter(None, errors):
        raise error
