import re
import subprocess
import sys

from lensing_core import store
from lensing_core.analyses import analyses_for
from lensing_core.campaign.costs import forecast
from lensing_core.campaign.run import Run, runs_of
from lensing_core.config.limits import Cost
from lensing_core.config.loading import load_config
from tests.campaign.runs import work
from tests.support import write_config


def row(printed, stage):
    return [int(n) for n in re.search(rf"(?m)^{stage} +(\d+) +(\d+) +(\d+)", printed).groups()]


def test_a_dry_run_says_what_is_reused_and_replaced_and_changes_nothing(tmp_path, cli):
    config, out = write_config(tmp_path, size=12, ensemble={"size": 2}), tmp_path / "out"
    printed = cli("run", config, "--out", out, "--dry-run")
    assert row(printed, "ensemble") == [0, 2, 0] and "core-hours" in printed and not out.exists()
    work(config, out)
    before = {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    printed = cli("run", config, "--out", out, "--dry-run", "--set", "ensemble.size=5")
    assert row(printed, "ensemble") == [2, 3, 0] and "replaces" not in printed
    printed = cli("run", config, "--out", out, "--dry-run", "--set", "seed=2")
    assert row(printed, "ensemble") == [0, 2, 2] and "2 of ensemble" in printed
    assert {path: path.stat().st_mtime_ns for path in out.rglob("*")} == before
    printed = cli("ensemble", config, "--out", out, "--set", "seed=2")
    assert printed.startswith("warning: This replaces finished results")


def test_the_cost_follows_steps_precision_and_iterations(tmp_path):
    def seconds(*changes):
        runs = runs_of(load_config("ensemble", changes), tmp_path, analyses_for)
        return forecast(runs, on_cluster=True)["ensemble"].seconds

    usual = seconds()
    assert seconds("maximizer.steps=70") > 4 * usual > 8 * seconds("maximizer.iterations=5")
    assert (
        seconds("maximizer.precision=float64") > 1.5 * usual < seconds("maximizer.tolerance=1e-4")
    )


def test_a_finished_run_is_surveyed_without_opening_its_results(tmp_path, cli, monkeypatch):
    config, out = write_config(tmp_path, size=12, ensemble={"size": 3}), tmp_path / "out"
    work(config, out)
    of_the_main_data = {"maximum.h5", "template.h5", "kappa_bands.h5"}
    read, opened = store.read, []
    monkeypatch.setattr(
        store, "read", lambda path, **k: opened.append(path.name) or read(path, **k)
    )
    assert "3 of 3 done" in cli("status", out) and set(opened) == of_the_main_data
    for path in out.glob("state/ledger/*"):
        path.write_text("damaged")
    assert "3 of 3 done" in cli("status", out) and "00002.h5" in opened


def test_a_simulated_sky_costs_by_its_multipoles_and_a_fit_by_its_pixels():
    def cost(*changes):
        config = load_config("demo", changes)
        return Cost.of(config, config.grid.as_grid(), masked=True)

    usual, low, with_t = cost(), cost("instrument.ell_max=500"), cost("fields=TQU")
    assert low.sky_seconds < 0.3 * usual.sky_seconds and low.fit_seconds == usual.fit_seconds
    assert with_t.sky_seconds < 1.5 * usual.sky_seconds and with_t.seconds > 4 * usual.seconds


def test_a_job_imports_only_what_it_runs():
    program = (
        "import sys, lensing_core.cli.job as job, lensing_core.config.loading as loading;"
        "job.analyses_for(loading.load_config('ensemble')); print(*sys.modules)"
    )
    imported = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    others = "analyses.large_scales", "analyses.sampling", "campaign.jobs.launch", "report.page"
    assert "lensing_core.analyses.ensemble" in imported
    assert not imported & {"matplotlib", "snakemake", *(f"lensing_core.{one}" for one in others)}


def test_a_folder_with_nothing_out_of_date_is_planned_once(tmp_path, monkeypatch):
    plan, planned = Run._plan, []
    monkeypatch.setattr(Run, "_plan", lambda run: planned.append(plan(run)))
    Run(load_config("ensemble"), tmp_path, analyses_for)
    assert len(planned) == 1
