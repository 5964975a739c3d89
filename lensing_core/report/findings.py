"""What a run has found, in the order that a reader needs: answers, warnings, the verdict."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from lensing_core.campaign import layout
from lensing_core.campaign.findings import Answer, Verdict, what_there_is
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.status import only_one_of, state_of_blinding, troubles


@dataclass(frozen=True)
class Findings:
    """Of one run.

    Attributes
    ----------
    finished
        The analyses that have all their results. Only these have verdicts and figures.
    missing
        Sentences on the results that are not there.
    details
        The headlines that no verdict repeats.
    """

    finished: list[Analysis]
    missing: list[str]
    answers: list[Answer]
    verdicts: list[Verdict]
    details: list[str]

    @classmethod
    def of(cls, run: Run) -> "Findings":
        left = run.unfinished()
        paths, wanted = {task.path for task in left}, Counter(t.rule.name for t in run.wanted())
        finished = [run.shown(one) for one in run.analyses if paths.isdisjoint(run.paths_of[one])]
        missing = [
            f"{count} of the {wanted[rule]} results of the stage {rule}{only_one_of(left, rule)}."
            for rule, count in Counter(task.rule.name for task in left).items()
        ]
        verdicts: list[Verdict] = []
        answers: list[Answer] = []
        lines: list[str] = []
        for analysis in finished:
            verdicts += what_there_is(partial(analysis.verdicts, run), missing)
            answers += what_there_is(partial(analysis.answers, run), missing)
            lines += what_there_is(partial(analysis.headlines, run), missing)
        said = tuple(found.text for found in verdicts)
        return cls(
            finished,
            missing + troubles(run, left, run.folder),
            sorted(answers, key=lambda answer: answer.rank),
            verdicts,
            [line for line in lines if not line.endswith(said)],
        )

    def as_json(self) -> dict[str, Any]:
        return {
            "answers": [answer.sentence for answer in self.answers],
            "verdicts": [
                asdict(one) | {"good": None if one.good is None else bool(one.good)}
                for one in self.verdicts
            ],
            "missing": self.missing,
            "tally": self.tally,
        }

    @property
    def failures(self) -> list[Verdict]:
        return [found for found in self.verdicts if found.good is not None and not found.good]

    @property
    def doubts(self) -> list[Verdict]:
        """What this run cannot tell."""
        return [found for found in self.verdicts if found.good is None]

    @property
    def passes(self) -> list[Verdict]:
        return [found for found in self.verdicts if found.good]

    @property
    def tally(self) -> str:
        """The verdict in one sentence."""
        passed, failed, doubts = len(self.passes), len(self.failures), len(self.doubts)
        word = "FAILED" if failed else "Unfinished" if self.missing else "Passed"
        counts = [f"{passed} of {passed + failed} checks hold"] if passed + failed else []
        counts += [f"{doubts} {'is' if doubts == 1 else 'are'} open"] if doubts else []
        return f"{word}: {', and '.join(counts) or 'nothing has been checked'}."


def record_of(runs: dict[str, Run], found: dict[str, Findings]) -> dict[str, Any]:
    """Return what has been `found` in some `runs`, and which of their summaries are current."""

    def summaries(run: Run) -> list[str]:
        paths = (path for path in run.tasks if path.name == layout.SUMMARY_NAME)
        return [str(path.parent) for path in paths if run.is_current(path)]

    return {n: found[n].as_json() | {"summaries": summaries(run)} for n, run in runs.items()}


def lines_for_a_terminal(runs: dict[str, Run]) -> Iterator[str]:
    """Yield the findings of some `runs`.

    The details come first, so that the last lines are those that the report begins with.
    """
    found = {f"{name}: " if name else "": Findings.of(run) for name, run in runs.items()}
    for prefix, part in found.items():
        yield from (prefix + line for line in part.details)
        yield from (f"OK    {prefix}{one.subject}: {one.text}" for one in part.passes)
    yield ""
    yield from state_of_blinding(runs[""])
    for prefix, part in found.items():
        yield from (f"MISSING {prefix}{line}" for line in part.missing)
        yield from (prefix + answer.sentence for answer in part.answers)
        yield from (f"CHECK {prefix}{one.subject}: {one.text}" for one in part.failures)
        yield from (f"OPEN  {prefix}{one.subject}: {one.text}" for one in part.doubts)
        yield f"{prefix}Verdict. {part.tally}"
