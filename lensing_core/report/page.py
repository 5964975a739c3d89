"""report.html: one self-contained page for a run and its parts."""

import base64
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import yaml

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.findings import Answer, Verdict, what_there_is
from lensing_core.campaign.jobs.plan import report_fingerprint
from lensing_core.campaign.provenance import provenance_of
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.status import state_of_blinding
from lensing_core.config.loading import settings_of
from lensing_core.report.findings import Findings, record_of
from lensing_core.report.images import SIGNATURE, images_of
from lensing_core.report.papers import papers_of
from lensing_core.version import __version__

T = TypeVar("T")

PACKAGES = ("numpy", "pyfftw", "numba", "ducc0", "h5py", "snakemake", "dask", "distributed")
MARKS = {True: ("good", "OK"), False: ("bad", "Check"), None: ("open", "Open")}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: auto; padding: 1rem;
       color: #222; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.2 } ul { padding-left: 1.2rem } th { overflow-wrap: normal }
.trouble { background: #fdf6ea; padding: .5rem 1rem }
#answers { display: flex; flex-wrap: wrap; gap: .8rem; padding: 0; list-style: none }
.answer { flex: 1 1 15rem; background: #eef3fa; padding: .7rem 1rem }
.answer strong { display: block; font-size: 1.25rem; line-height: 1.3 }
.answer span { color: #555 }
img { max-width: 100%; height: auto } figure { margin: 0 0 2rem } figcaption { color: #555 }
table { border-collapse: collapse } pre { background: #f4f4f4; padding: 1rem; overflow-x: auto }
td, th { text-align: left; vertical-align: top; padding: .3rem .8rem .3rem 0;
         border-bottom: 1px solid #ddd }
h2 { border-bottom: 2px solid #222; margin-top: 1.8rem }
.good { color: #17692a } .bad { color: #b3261e } .open { color: #8a5a00 }
"""


def _heading(name: str, run: Run) -> str:
    if not run.patches:
        return escape(name or "Main run")
    grid, count = run.patches[0].grid, len(run.patches)
    size = f"{grid.shape[0]} × {grid.shape[1]} pixels of {grid.pixel_arcmin:.4g}′"
    size = f"{count} patches of {size}" if count > 1 else size
    if run.tiling:
        size = f"{count} tile{'s' * (count > 1)} with pixels of {grid.pixel_arcmin:.4g}′"
    return escape(f"{name or 'Main run'}: {run.config.fields}, {size}")


def _row(verdict: Verdict, prefix: str = "") -> str:
    style, word = MARKS[None if verdict.good is None else bool(verdict.good)]
    text = f"<strong>{escape(prefix + verdict.subject)}.</strong> {escape(verdict.text)}"
    return f'<tr><th class="{style}">{word}</th><td>{text}</td></tr>'


def _answer(answer: Answer, prefix: str) -> str:
    claim, note = escape(prefix + answer.claim), escape(answer.note)
    return f'<li class="answer"><strong>{claim}</strong> <span>{note}</span></li>'


def _section(title: str, opening: str, rows: list[str], closing: str) -> list[str]:
    return [f"<h2>{title}</h2>{opening}", *rows, closing] if rows else []


def _lead(runs: dict[str, Run], found: dict[str, Findings]) -> Iterator[str]:
    """The answers, what is missing or in doubt, the verdict, and further results."""
    each = {f"{name}: " if name else "": part for name, part in found.items()}
    yield from (f'<p class="trouble">{escape(line)}</p>' for line in state_of_blinding(runs[""]))
    answers = [_answer(one, prefix) for prefix, part in each.items() for one in part.answers]
    yield from _section("Answers", '<ul id="answers">', answers, "</ul>")
    missing = [f"<li>{escape(p + line)}</li>" for p, part in each.items() for line in part.missing]
    opening = "<p>This run is unfinished. The same command carries on, and makes these:</p>"
    yield from _section("Missing", f'<div class="trouble">{opening}<ul>', missing, "</ul></div>")
    warnings = [_row(one, p) for p, part in each.items() for one in part.failures + part.doubts]
    yield from _section("Warnings", '<div class="trouble"><table>', warnings, "</table></div>")
    yield "<h2>Verdict</h2><table>"
    for name, run in runs.items():
        link = f'<a href="#run-{name}">{_heading(name, run)}</a>'
        yield f'<tr><th colspan="2">{escape(found[name].tally)} {link}</th></tr>'
        yield from map(_row, found[name].passes)
    yield "</table>"
    details = [f"<li>{escape(p + line)}</li>" for p, part in each.items() for line in part.details]
    yield from _section("Details", "<ul>", details, "</ul>")


def _figures(name: str, run: Run, found: Findings, folder: Path, cores: int) -> Iterator[str]:
    """Those of the analyses that have answers come first."""
    yield f'<h2 id="run-{name}">{_heading(name, run)}</h2>'

    def shown(make: Callable[[Run], Iterable[T]]) -> Iterator[T]:
        return what_there_is(partial(make, run), found.missing)

    def rank(analysis: Analysis) -> float:
        return min((min(answer.rank, 0) for answer in shown(analysis.answers)), default=1)

    analyses = sorted(found.finished, key=rank)
    plates = [plate for analysis in analyses for plate in shown(analysis.plates)]
    images = images_of([plate.figure for plate in plates], cores)
    for plate, image in zip(plates, images, strict=True):
        file = f"{name}-{plate.name}.png" if name else f"{plate.name}.png"
        store.write_bytes(folder / layout.FIGURES / file, image)
        source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
        yield (
            f"<h3>{escape(plate.title)}</h3><figure>"
            f'<img alt="{escape(plate.title)}" src="{source}">'
            f"<figcaption>{escape(plate.caption)}</figcaption></figure>"
        )


def _solver_seconds(run: Run) -> dict[str, float]:
    """The time inside the maximizers and the sampler, by rule."""
    seconds: dict[str, float] = {}
    run.ledger.refresh()
    for task in run.wanted():
        entry = run.ledger.entry(task.path) if task.path.suffix == ".h5" else None
        if entry and entry.seconds:
            seconds[task.rule.name] = seconds.get(task.rule.name, 0) + entry.seconds
    return seconds


def _provenance(runs: dict[str, Run], versions: str) -> Iterator[str]:
    each = {name: provenance_of(run.config) for name, run in runs.items()}
    code = f"lensing-core {__version__}, at commit {each['']['commit'] or 'unknown'}"
    yield f"<h2>Versions</h2><p>{code}, Python {platform.python_version()}, {versions}</p>"
    for name, found in each.items():
        theory = ", ".join(f"{key}: {value}" for key, value in found["theory"].items())
        yield f"<p>{name or 'Main run'}: seed {found['seed']}. Theory: {escape(theory)}.</p>"
    inputs = {path: hashed for found in each.values() for path, hashed in found["inputs"].items()}
    if listed := "\n".join(f"{hashed}  {path}" for path, hashed in inputs.items()):
        yield f"<details><summary>SHA-256 of {len(inputs)} input files</summary>"
        yield f"<pre>{escape(listed)}</pre></details>"
    papers = dict.fromkeys(paper for run in runs.values() for paper in papers_of(run.config))
    rows = [f"<li>{escape(who)}, arXiv:{number}: {what}.</li>" for who, number, what in papers]
    yield from _section("Papers to cite", "<ul>", rows, "</ul>")


def _colophon(runs: dict[str, Run]) -> Iterator[str]:
    parts = {name: run.config for name, run in runs.items() if name}
    settings = settings_of(runs[""].config.model_copy(update={"parts": parts}))
    text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True)
    yield "<h2>Config</h2><p>Saved as a file, this gives the same run.</p>"
    yield f"<pre>{escape(text)}</pre>"
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    yield from _provenance(runs, versions)
    yield "<h2>Cost</h2><table><tr><th>Run</th><th>Rule</th><th>Seconds in the solver</th></tr>"
    total = 0.0
    for name, run in runs.items():
        for rule, seconds in _solver_seconds(run).items():
            total += seconds
            yield f"<tr><td>{name or 'main'}</td><td>{escape(rule)}</td><td>{seconds:.1f}</td></tr>"
    yield (
        f"</table><p>In all, {total / 3600:.3g} hours, each on the job's threads. Start-up, "
        "simulation and all other work come on top.</p>"
    )


def write_report(runs: dict[str, Run], cores: int = 1) -> None:
    """Write what there is of these `runs`, and draw their figures on so many `cores`.

    The page of an unfinished run has no fingerprint, and so is redone.
    """
    folder, found = runs[""].folder, {name: Findings.of(run) for name, run in runs.items()}
    title = escape(f"Delensing report: {folder.resolve().name}")
    for old in (folder / layout.FIGURES).glob("*.png"):
        if SIGNATURE.encode() in old.read_bytes()[:200]:  # ours, and perhaps of other settings
            old.unlink()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data has no positive values")  # as without lensing
        figures = [
            line
            for name, run in runs.items()
            for line in _figures(name, run, found[name], folder, cores)
        ]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        *_lead(runs, found),
        *figures,
        *_colophon(runs),
        "</body></html>",
    ]
    if not any(part.missing for part in found.values()):
        parts.append(f"<!-- fingerprint {report_fingerprint(runs)} -->\n")
    store.write_bytes(folder / layout.REPORT, "\n".join(parts).encode(errors="replace"))
    store.write_json(folder / layout.FINDINGS, {"runs": record_of(runs, found)})
