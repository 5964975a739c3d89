"""report.html: one self-contained page for a run and its parts."""

import base64
import io
import platform
import warnings
from collections.abc import Iterator
from html import escape
from importlib.metadata import version
from pathlib import Path

import yaml

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.analysis import Verdict
from lensing_core.campaign.jobs.plan import report_fingerprint
from lensing_core.campaign.run import Run
from lensing_core.report.findings import Findings
from lensing_core.version import __version__

DPI = 100
SIGNATURE = "lensing-core report"
PACKAGES = ("numpy", "pyfftw", "numba", "ducc0", "h5py", "snakemake", "dask", "distributed")
MARKS = {True: ("good", "OK"), False: ("bad", "Check"), None: ("open", "Open")}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: auto; padding: 1rem;
       color: #222; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.2 } ul { padding-left: 1.2rem } th { overflow-wrap: normal }
.trouble { background: #fdf0ef; padding: .1rem 1rem 1rem } .trouble h2 { margin-top: .8rem }
img { max-width: 100%; height: auto } figure { margin: 0 0 2rem } figcaption { color: #555 }
table { border-collapse: collapse } pre { background: #f4f4f4; padding: 1rem; overflow-x: auto }
td, th { text-align: left; vertical-align: top; padding: .3rem .8rem .3rem 0;
         border-bottom: 1px solid #ddd }
h2 { border-bottom: 2px solid #222; margin-top: 2.5rem }
.good { color: #17692a } .bad { color: #b3261e } .open { color: #8a5a00 }
"""


def _heading(name: str, run: Run) -> str:
    grid, count = run.patches[0].grid, len(run.patches)
    size = f"{grid.shape[0]} × {grid.shape[1]} pixels of {grid.pixel_arcmin:.4g}′"
    size = f"{count} patches of {size}" if count > 1 else size
    return escape(f"{name or 'Main run'}: {run.config.fields}, {size}")


def _row(verdict: Verdict, prefix: str = "") -> str:
    style, word = MARKS[None if verdict.good is None else bool(verdict.good)]
    text = f"<strong>{escape(prefix + verdict.subject)}.</strong> {escape(verdict.text)}"
    return f'<tr><th class="{style}">{word}</th><td>{text}</td></tr>'


def _lead(runs: dict[str, Run]) -> Iterator[str]:
    """Anything that failed, the answers, and then every check."""
    found = {name: Findings.of(run) for name, run in runs.items()}
    prefixes = {name: f"{name}: " if name else "" for name in runs}
    if failures := [_row(one, prefixes[name]) for name in runs for one in found[name].failures]:
        yield from [
            '<div class="trouble"><h2>Needs attention</h2><table>',
            *failures,
            "</table></div>",
        ]
    if answers := [prefixes[name] + line for name in runs for line in found[name].answers]:
        yield from [
            "<h2>Results</h2><ul>",
            *(f"<li>{escape(line)}</li>" for line in answers),
            "</ul>",
        ]
    yield "<h2>Verdict</h2><table>"
    for name, run in runs.items():
        yield f'<tr><th colspan="2"><a href="#run-{name}">{_heading(name, run)}</a></th></tr>'
        yield from map(_row, found[name].verdicts)
    yield "</table>"


def _figures(name: str, run: Run, folder: Path) -> Iterator[str]:
    yield f'<h2 id="run-{name}">{_heading(name, run)}</h2>'
    for plate in (found for analysis in run.analyses for found in analysis.plates(run)):
        plate.figure.savefig(
            image := io.BytesIO(), format="png", dpi=DPI, metadata={"Software": SIGNATURE}
        )
        file = f"{name}-{plate.name}.png" if name else f"{plate.name}.png"
        store.write_bytes(folder / layout.FIGURES / file, image.getbuffer())
        source = f"data:image/png;base64,{base64.b64encode(image.getbuffer()).decode()}"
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


def _colophon(runs: dict[str, Run]) -> Iterator[str]:
    yield "<h2>Config</h2>"
    for name, run in runs.items():
        settings = run.config.model_dump(mode="json", exclude_defaults=True)
        text = yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        yield f"<h3>{_heading(name, run)}</h3><pre>{escape(text)}</pre>"
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    yield f"<h2>Versions</h2><p>lensing-core {__version__}, Python {platform.python_version()},"
    yield f"{versions}</p>"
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


def write_report(runs: dict[str, Run]) -> None:
    folder = runs[""].folder
    title = escape(f"Delensing report: {folder.resolve().name}")
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        *_lead(runs),
    ]
    for old in (folder / layout.FIGURES).glob("*.png"):
        if SIGNATURE.encode() in old.read_bytes()[:200]:  # ours, and perhaps of other settings
            old.unlink()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data has no positive values")  # as without lensing
        for name, run in runs.items():
            parts += _figures(name, run, folder)
    parts += [
        *_colophon(runs),
        "</body></html>",
        f"<!-- fingerprint {report_fingerprint(runs)} -->\n",
    ]
    store.write_bytes(folder / layout.REPORT, "\n".join(parts).encode(errors="replace"))
