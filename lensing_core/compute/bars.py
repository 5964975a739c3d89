"""Progress: bars on a terminal and in a notebook, and lines in the log."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)
QUIET_SECONDS, SECONDS_BETWEEN_LINES = 2.0, 5.0


class _Silence:
    """When the next line is due. Loops that follow each other closely count as one wait."""

    def __init__(self) -> None:
        self.due = self.last_item = -math.inf


_silence = _Silence()


def with_progress(label: str, items: Sequence[T]) -> Iterator[T]:
    """Yield the `items`. If that takes a while, log under a `label` how many are done."""
    if time.monotonic() > _silence.last_item + QUIET_SECONDS:
        _silence.due = time.monotonic() + QUIET_SECONDS
    for done, item in enumerate(items):
        if time.monotonic() >= _silence.due:
            log.info(f"{label}: {done} of {len(items)}.")
            _silence.due = time.monotonic() + SECONDS_BETWEEN_LINES
        yield item
        _silence.last_item = time.monotonic()


@contextmanager
def progress_bar(
    label: str, total: int | None, is_wanted: bool = True
) -> Iterator[Callable[[int, str], None]]:
    """Yield a function that takes how many of a `total` are done, and a remark on that.

    The bar has a `label`, and is shown only if it `is_wanted`.
    """
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    console = Console(stderr=True)
    name, remark = (
        TextColumn(text, markup=False)
        for text in (label.replace("{", "{{").replace("}", "}}"), "{task.description}")
    )
    is_shown = is_wanted and (console.is_terminal or console.is_jupyter)
    with Progress(
        name,
        BarColumn(),
        MofNCompleteColumn(),
        remark,
        console=console,
        disable=not is_shown,
        redirect_stdout=False,
    ) as bars:
        task = bars.add_task("", total=total)
        yield lambda done, remark: bars.update(task, completed=done, description=remark)
