"""What an analysis hands to the report: answers, verdicts and figures."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from lensing_core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


@dataclass(frozen=True)
class Answer:
    """One of the few results that the report and the terminal lead with.

    `claim` is short, and `note` says how it was found. Those of a lower `rank` come first.
    """

    claim: str
    note: str
    rank: int = 0

    @property
    def sentence(self) -> str:
        return f"{self.claim} ({self.note})." if self.note else f"{self.claim}."


@dataclass(frozen=True)
class Verdict:
    """One row at the top of the report.

    Attributes
    ----------
    subject
        What was checked or measured.
    good
        Whether it is as it should be; None where this run cannot tell.
    text
        The finding, in plain sentences.
    """

    subject: str
    good: bool | None
    text: str


@dataclass(frozen=True, eq=False)
class Plate:
    """One figure of the report.

    Attributes
    ----------
    name
        The stem of its file in `figures/`.
    title, caption
        The plain text above and below it.
    figure
        A Matplotlib figure.
    """

    name: str
    title: str
    caption: str
    figure: "Figure"


def what_there_is(make: Callable[[], Iterable[T]], lacking: list[str]) -> Iterator[T]:
    """Yield what `make()` gives, until it needs a result that is `lacking`, which is noted."""
    try:
        yield from make()
    except InputError as error:
        if (line := f"{error} What follows from it is not shown.") not in lacking:
            lacking.append(line)
