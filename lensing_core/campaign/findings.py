"""What an analysis hands to the report: answers, verdicts and figures."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        return f"{self.claim} ({self.note})."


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
