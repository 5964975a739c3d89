"""Reuse of very large temporary arrays.

GNU's allocator takes each block of over 32 MiB afresh from the system, which must clear it page by
page. That is a fifth of the time of a 2048² fit.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

LARGEST_REUSED = 32 * 2**20  # bytes
# The options of `mallopt`.
TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4


@contextmanager
def reusing_arrays_of(size: int) -> Iterator[None]:
    """Keep freed memory for reuse within this block, if its arrays of `size` bytes need that."""
    if size < LARGEST_REUSED or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(MMAP_MAX, 0)
    library.mallopt(TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        # These are where the allocator settles by itself once it has met large arrays.
        library.mallopt(MMAP_MAX, 65536)
        library.mallopt(MMAP_THRESHOLD, LARGEST_REUSED)
        library.mallopt(TRIM_THRESHOLD, 2 * LARGEST_REUSED)
        library.malloc_trim(0)
