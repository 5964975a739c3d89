"""A progress bar on a terminal, and plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lensing_core.solve.search import Snapshot

log = logging.getLogger(__name__)


@contextmanager
def progress(
    label: str, total: int | None, interval: float
) -> Iterator[Callable[[Snapshot], None]]:
    """Yield an observer. `interval` is the least time in seconds between two log lines."""
    if sys.stderr.isatty() and not interval:
        from tqdm import tqdm

        with tqdm(desc=label, total=total) as bar:

            def draw(state: Snapshot) -> None:
                bar.set_postfix_str(f"χ² = {state.history[-1].chi2:.1f}", refresh=False)
                bar.update(len(state.history) - bar.n)

            yield draw
            bar.update((total or bar.n) - bar.n)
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
