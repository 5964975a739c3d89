"""What every analysis offers to a run, and the same with all withheld that a blind run must."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from lensing_core.campaign.blinding import WITHHELD, Disclosure
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config

if TYPE_CHECKING:
    from lensing_core.campaign.run import Run


class Analysis:
    """One kind of work that a run can do. It owns its tasks, files, verdicts and figures."""

    def is_wanted(self, config: Config) -> bool:
        """Return whether this `config` asks for the analysis."""
        return True

    def check(self, run: "Run") -> None:
        """Raise an `InputError` if it cannot be done in this `run`. No work has begun yet."""

    def plan(self, planner: Planner) -> None:
        """Add its tasks to `planner`, each after those that it needs."""

    def answers(self, run: "Run") -> Iterable[Answer]:
        """Return what the report leads with, from whichever results of `run` are finished."""
        return ()

    def verdicts(self, run: "Run") -> Iterable[Verdict]:
        """Return its rows of the report, from the finished results of `run`."""
        return ()

    def plates(self, run: "Run") -> Iterable[Plate]:
        """Return its figures, from the finished results of `run`."""
        return ()

    def headlines(self, run: "Run") -> Iterable[str]:
        """Return its lines of `delens status`, from whichever results of `run` are finished."""
        return ()

    def disclosure(self, config: Config) -> Disclosure:
        """Return what it may show in a blind run of this `config`."""
        return Disclosure()


class Blinded(Analysis):
    """Shows no more of an `analysis` than its `disclosure` allows."""

    def __init__(self, analysis: Analysis, disclosure: Disclosure) -> None:
        self._analysis, self._disclosure = analysis, disclosure

    def answers(self, run: "Run") -> Iterable[Answer]:
        return self._analysis.answers(run) if self._disclosure.words else ()

    def verdicts(self, run: "Run") -> Iterable[Verdict]:
        found = self._analysis.verdicts(run)
        return found if self._disclosure.words else (replace(one, text=WITHHELD) for one in found)

    def plates(self, run: "Run") -> Iterable[Plate]:
        if (names := self._disclosure.plates) is None:
            return self._analysis.plates(run)
        return (one for one in self._analysis.plates(run) if one.name in names) if names else ()

    def headlines(self, run: "Run") -> Iterable[str]:
        return self._analysis.headlines(run) if self._disclosure.words else ()
