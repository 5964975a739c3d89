"""Reuse of very large temporary arrays.

GNU's allocator takes each block of over 32 MiB afresh from the system, which must clear it page by
page. That is a fifth of the time of a 2048² fit.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

LARGEST_REUSED, MOST_KEPT = 32 * 2**20, 200 * 2**20  # bytes
# The options of `mallopt`.
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
HAS_GNU_ALLOCATOR = platform.libc_ver()[0] == "glibc"


def _set(*options: tuple[int, int]) -> None:
    if HAS_GNU_ALLOCATOR:
        for option in options:
            ctypes.CDLL(None).mallopt(*option)


def reuse_arrays() -> None:
    """Keep some freed memory from now on, which simulations would return and take again."""
    _set((MMAP_MAX, 65536), (MMAP_THRESHOLD, LARGEST_REUSED), (TRIM_THRESHOLD, MOST_KEPT))


@contextmanager
def reusing_arrays_of(size: int) -> Iterator[None]:
    """Keep all freed memory within this block, if its arrays of `size` bytes need that."""
    if size < LARGEST_REUSED or not HAS_GNU_ALLOCATOR:
        yield
        return
    _set((MMAP_MAX, 0), (TRIM_THRESHOLD, -1))
    try:
        yield
    finally:
        reuse_arrays()
        ctypes.CDLL(None).malloc_trim(0)
