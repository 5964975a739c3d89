"""The arguments of `delens`. Nothing heavy is imported until a command runs."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lensing_core.version import __version__


def _whole(least: int) -> Any:
    def convert(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(
                f"should be a whole number from {least} up, not {text!r}"
            )
        return int(text)

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="delens", description="Bayesian delensing of the CMB.")
    parser.add_argument("--version", action="version", version=f"lensing-core {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, out: str | None = None, threads: bool = False) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("config", metavar="CONFIG", help="a YAML file, or a preset such as demo")
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="SECTION.KEY=VALUE",
            help="change a setting; repeatable; null removes it",
        )
        if out:
            sub.add_argument("--out", type=Path, required=True, metavar=out, help="where to write")
        if threads:
            sub.add_argument("--threads", type=_whole(1), metavar="N", help="per maximization (1)")
        return sub

    run = command("run", "do all that a config asks for, and write a report", "DIR")
    run.add_argument("--cores", type=_whole(1), metavar="N", help="on this machine (all)")
    run.add_argument("--jobs", type=_whole(1), metavar="N", help="in the queue at once (100)")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--profile", metavar="NAME", help="slurm, or your own Snakemake profile")
    where.add_argument("--cluster", metavar="COMMAND", help='submit each job with this: "sbatch …"')
    where.add_argument("--mpi", action="store_true", help="on the ranks of mpiexec or srun")
    run.add_argument(
        "--dry-run", action="store_true", help="show the jobs and their cost, and stop"
    )
    run.add_argument("--verbose", action="store_true", help="show Snakemake's output too")

    forecast = command("forecast", "foresee σ(r) and the delensing of a survey, without any maps")
    forecast.add_argument("--out", type=Path, metavar="DIR", help="for its numbers and its figure")
    check = command("check", "show what a config reads, and compare the data with its model")
    check.add_argument(
        "--out", type=Path, default=Path("check.png"), metavar="FILE", help="the figure (check.png)"
    )

    check.add_argument("--verbose", action="store_true", help="describe each patch or tile too")
    simulate = command("simulate", "simulate one dataset", "sim.h5")
    simulate.add_argument("--index", type=_whole(0), default=0, metavar="K", help="which one (0)")
    command("calibrate", "measure the cooling weights of Algorithm 1", "cooling.h5", True)
    maximize = command("maximize", "find the joint maximum of one dataset", "map.h5", True)
    maximize.add_argument("data", type=Path, metavar="DATA", help="a simulation, .npy or FITS file")
    maximize.add_argument("--cooling", type=Path, metavar="FILE", help="from delens calibrate")
    command("ensemble", "run the ensemble without Snakemake, under mpiexec or alone", "DIR", True)
    command("spectra", "print the unlensed spectra in use")

    export = commands.add_parser("export", help="write the maps of a result as FITS")
    export.add_argument("result", type=Path, metavar="RESULT", help="a maximum, or a run's folder")
    export.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    export.add_argument(
        "--iqu", action="store_true", help="write I, Q, U with a zero I, in place of Q, U"
    )
    status = commands.add_parser("status", help="show the progress and failures of a run")
    status.add_argument("folder", type=Path, metavar="DIR")
    report = commands.add_parser("report", help="write the report of a run, even an unfinished one")
    report.add_argument("folder", type=Path, metavar="DIR")
    unblind = commands.add_parser("unblind", help="show what a finished blind run has withheld")
    unblind.add_argument("folder", type=Path, metavar="DIR")
    unblind.add_argument("--force", action="store_true", help="even if its verdict has failed")
    example = commands.add_parser("example", help="write a small mock survey, ready to run")
    example.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder")
    cancel = commands.add_parser("cancel", help="stop a run and its jobs, saving checkpoints")
    cancel.add_argument("folder", type=Path, metavar="DIR")
    for sub in (export, status):
        sub.add_argument("--set", action="append", default=[], help=argparse.SUPPRESS)

    # The Snakefile's own commands. They have no help, and are not part of the public interface.
    plan = commands.add_parser("_plan")
    plan.add_argument("config")
    plan.add_argument("--set", action="append", default=[])
    plan.add_argument("--out", type=Path, required=True)
    plan.add_argument("--on-cluster", action="store_true")
    job = commands.add_parser("_job")
    job.add_argument("file", type=Path)
    job.add_argument("--threads", type=_whole(1))
    job.add_argument("--ticket")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else that of this process, and return its exit status."""
    arguments = _parser().parse_args(argv)
    # Our threads are the only ones: a BLAS pool per job would oversubscribe a shared node.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    from lensing_core.cli.running import guarded

    return guarded(arguments)


if __name__ == "__main__":
    sys.exit(main())
