"""What a finished run has found, in the order that a reader needs: trouble, then the answers."""

from collections.abc import Iterator
from dataclasses import dataclass

from lensing_core.campaign.analysis import Verdict
from lensing_core.campaign.run import Run


@dataclass(frozen=True)
class Findings:
    """Of one run. `answers` are its headlines, but for those that a failed verdict repeats."""

    verdicts: list[Verdict]
    failures: list[Verdict]
    answers: list[str]

    @classmethod
    def of(cls, run: Run) -> "Findings":
        verdicts = [found for analysis in run.analyses for found in analysis.verdicts(run)]
        failures = [found for found in verdicts if found.good is not None and not found.good]
        said = tuple(found.text for found in failures)
        lines = [line for analysis in run.analyses for line in analysis.headlines(run)]
        return cls(verdicts, failures, [line for line in lines if not line.endswith(said)])


def lines_for_a_terminal(runs: dict[str, Run]) -> Iterator[str]:
    for name, run in runs.items():
        found, prefix = Findings.of(run), f"{name}: " if name else ""
        yield from (prefix + line for line in found.answers)
        yield from (f"CHECK {prefix}{one.subject}: {one.text}" for one in found.failures)
