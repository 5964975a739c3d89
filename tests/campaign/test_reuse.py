import json

import numpy as np
import pytest

from lensing_core import InputError
from lensing_core.analyses import analyses_for
from lensing_core.campaign import worker as work_module
from lensing_core.campaign.jobs.job import run_job
from lensing_core.campaign.jobs.plan import make_plan
from lensing_core.campaign.run import checked_runs
from lensing_core.config.loading import load_config
from tests.campaign.runs import SMALL, summary, work
from tests.support import write_config

COLLECTED = {"ensemble/statistics.h5", "ensemble/summary.json"}


def members(*indices):
    return {f"ensemble/joint/{k:05d}.h5" for k in indices}


def checks(kind, *indices):
    return {f"ensemble/{kind}/{k:05d}.h5" for k in indices}


def jobs(folder, *changes, config="ensemble", on_cluster=True):
    config = load_config(config, changes)
    names = make_plan(config, checked_runs(config, folder, analyses_for, on_cluster), on_cluster)
    return {name: json.loads((folder / f"state/jobs/{name}.json").read_text()) for name in names}


def test_a_rerun_does_only_what_is_missing_or_stale(tmp_path, cli):
    np.save(tmp_path / "mask.npy", np.pad(np.ones((26, 26)), 3))
    config = write_config(
        tmp_path, mask={"file": "mask.npy"}, ensemble={"size": 2}, r_grid=[0, 0.05]
    )
    out = tmp_path / "out"

    def made(*changes):
        files, failures = work(config, out, *changes)
        assert not failures
        return files

    everything = made()
    assert (
        made() == made("ensemble.batch=1", "workflow.threads=2", "workflow.job_seconds=1") == set()
    )
    added = members(2, 3) | checks("at_truth", 2, 3) | checks("continued", 2)
    assert made("ensemble.size=4") == added | COLLECTED
    assert made() == COLLECTED and summary(out)["size"] == 2
    assert made("r_grid=[0.1, 0.05, 0]") == {"r_slice/r_0.1.h5", "r_slice/summary.json"}
    found = summary(out, "r_slice")
    assert (found["r"], found["total"][0], found["singular"][0], found["best_r"]) == (
        [0, 0.05, 0.1],
        None,
        True,
        0,
    )
    assert found["total"][1] == found["chi2"][1] + found["logdet"][1]
    assert made("maximizer.tolerance=0.1") == everything - {"spectra.h5", "data.h5"} - checks(
        "at_truth", 0, 1
    )
    made()
    (tmp_path / "mask.npy").touch()
    assert made() == set()
    np.save(tmp_path / "mask.npy", np.pad(np.ones((24, 24)), 4))
    assert made() == everything - {"spectra.h5"}
    member = out / "ensemble/joint/00001.h5"
    member.write_bytes(member.read_bytes()[:9000])
    assert "00001.h5 is cut short" in cli("status", out)
    assert made() == members(1)


def test_one_failure_spares_its_batch_and_shows_in_the_status(tmp_path, cli, monkeypatch):
    real = work_module.draw

    def failing(setup, seed, index):
        if index == 2:
            raise FloatingPointError("a cosmic ray")
        return real(setup, seed, index)

    config, out = write_config(tmp_path, **SMALL), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(work_module, "draw", failing)
        assert work(config, out)[1] > 0
    printed = cli("status", out)
    assert "4 of 5 done" in printed and "00002.h5: FloatingPointError: a cosmic ray" in printed
    assert "logs/ensemble/" in printed and not (out / "ensemble/summary.json").exists()
    assert work(config, out) == (members(2) | checks("continued", 2) | COLLECTED, 0)
    assert "FAILED" not in cli("status", out)


def test_an_input_that_changes_in_the_queue_is_noticed(tmp_path):
    np.save(tmp_path / "mask.npy", np.ones((32, 32)))
    planned = jobs(tmp_path, config=write_config(tmp_path, mask={"file": "mask.npy"}))
    np.save(tmp_path / "mask.npy", np.tri(32))
    with pytest.raises(InputError, match="has changed"):
        run_job(
            tmp_path / f"state/jobs/{next(n for n in planned if 'simulate' in n)}.json",
            1,
            analyses_for,
        )


def test_batches_and_resources_follow_the_size(tmp_path):
    def ensemble(*changes):
        return [
            job for name, job in jobs(tmp_path, *changes).items() if name.startswith("ensemble")
        ]

    small, large = ensemble(), ensemble("grid.shape=[768,768]", "fields=TQU", "ensemble.size=3")
    assert (
        sum(len(job["tasks"]) for job in small) == 500
        and min(len(job["tasks"]) for job in small) > 70
    )
    assert [len(job["tasks"]) for job in large] == [1, 1, 1]
    assert large[0]["mem_mb"] > small[0]["mem_mb"] and large[0]["runtime"] > small[0]["runtime"]
    assert [len(job["tasks"]) for job in ensemble("ensemble.batch=300")] == [300, 200]
    assert len(ensemble("workflow.job_seconds=20")) > 5 * len(small)
    assert {job["threads"] for job in ensemble("workflow.threads=3")} == {3}


def test_each_r_gets_its_own_cooling(tmp_path):
    config = write_config(
        tmp_path, maximizer={"method": "coordinate", "iterations": 4}, r_grid=[0, 0.05]
    )
    made, failures = work(config, tmp_path)
    assert not failures and {name for name in made if "cooling" in name} == {
        "cooling/r_0.0.h5",
        "cooling/r_0.05.h5",
    }


def test_a_run_never_overwrites_its_input(tmp_path, cli):
    cli("simulate", write_config(tmp_path), "--out", tmp_path / "data.h5")
    with pytest.raises(InputError, match="never overwritten"):
        work(write_config(tmp_path, data={"file": "data.h5"}), tmp_path)
