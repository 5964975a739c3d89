"""A progress bar on a terminal, and plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lensing_core.compute.bars import progress_bar
from lensing_core.solve.search import Snapshot

log = logging.getLogger(__name__)


@contextmanager
def progress(
    label: str, total: int | None, interval: float
) -> Iterator[Callable[[Snapshot], None]]:
    """Yield an observer. `interval` is the least time in seconds between two log lines."""
    if sys.stderr.isatty() and not interval:
        with progress_bar(label, total) as show:
            yield lambda state: show(len(state.history), f"χ² = {state.history[-1].chi2:.1f}")
        return
    last = time.monotonic()

    def write(state: Snapshot) -> None:
        nonlocal last
        if time.monotonic() - last >= interval:
            row, last = state.history[-1], time.monotonic()
            log.info(
                f"{label}, iteration {len(state.history)}: χ² = {row.chi2:.1f}, "
                f"{row.cg_steps} CG steps, {row.seconds:.1f} s"
            )

    yield write
