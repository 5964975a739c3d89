"""What an analysis must offer, so that a run can plan it, do it and report on it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lensing_core.campaign.run import Run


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


class Analysis:
    """One kind of work that a run can do. It owns its tasks, files, verdicts and figures."""

    def is_wanted(self, config: Config) -> bool:
        """Return whether this `config` asks for the analysis."""
        return True

    def check(self, run: "Run") -> None:
        """Raise an `InputError` if it cannot be done in this `run`. No work has begun yet."""

    def plan(self, planner: Planner) -> None:
        """Add its tasks to `planner`, each after those that it needs."""

    def verdicts(self, run: "Run") -> Iterable[Verdict]:
        """Return its rows of the report, from the finished results of `run`."""
        return ()

    def plates(self, run: "Run") -> Iterable[Plate]:
        """Return its figures, from the finished results of `run`."""
        return ()

    def headlines(self, run: "Run") -> Iterable[str]:
        """Return its lines of `delens status`, from whichever results of `run` are finished."""
        return ()


Catalogue = Callable[[Config], Sequence[Analysis]]  # the analyses that a config asks for
