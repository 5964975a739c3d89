"""The commands that make one thing in this process."""

import logging
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.campaign.jobs.launch import usable_cores
from lensing_core.campaign.solver import Solver, describe, with_method
from lensing_core.config.loading import load_config
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.simulation.draws import draw
from lensing_core.readers.problem import Problem
from lensing_core.readers.sanity import fit_warning
from lensing_core.readers.simulations import input_files
from lensing_core.readers.tables.theory import load_theory
from lensing_core.solve.cooling import Cooling
from lensing_core.store import results

log = logging.getLogger(__name__)


def _problem(
    arguments: Namespace, config: Config, *others: Path, memory_share: float = 1.0
) -> Problem:
    store.check_target(arguments.out, [Path(arguments.config), *others, *input_files(config)])
    return Problem(config, memory_share)


def _solver(arguments: Namespace, problem: Problem) -> Solver:
    return Solver(
        problem, min(arguments.threads or problem.config.workflow.threads or 1, usable_cores())
    )


def simulate(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    problem = _problem(arguments, config, memory_share=0.4)
    data, truth = draw(problem.setup, config.seed, arguments.index)
    results.of_simulation(problem.setup, data, truth, arguments.index).save(
        arguments.out, problem.attributes()
    )
    log.info(f"Wrote {arguments.out}.")


def calibrate(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    problem, options = _problem(arguments, config), with_method(config.maximizer, "coordinate")
    solver = _solver(arguments, problem)
    cooling = solver.calibrate(arguments.out, options)
    results.of_cooling(cooling, problem.fingerprints.model()).save(
        arguments.out, problem.attributes()
    )
    solver.forget()
    log.info(f"Wrote {arguments.out}.")


def _cooling(path: Path | None, solver: Solver, out: Path) -> Cooling | None:
    config = solver.problem.config
    if config.maximizer.method == "lbfgs":
        if path:
            raise InputError("--cooling is for Algorithm 1: add --set maximizer.method=coordinate.")
        return None
    if not path:
        return solver.calibrate(out.with_name(f"{out.name}.cooling"), config.maximizer)
    cooling, key = results.read_cooling(path)
    keys = solver.problem.fingerprints
    if key not in (keys.model(), replace(keys, setting=solver.problem.released_key).model()):
        raise InputError(
            f"{path} was calibrated for another grid, mask, instrument or theory. Calibrate again "
            "with this config (for an observed map, with --set data.file=MAP)."
        )
    return cooling


def maximize(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    if not config.is_one_map:
        raise InputError(
            f"{arguments.config} has several channels, foregrounds or a tracer, but `delens "
            "maximize` takes one map of the CMB alone. Name each map in the config, and use "
            "`delens run`."
        )
    config = config.changed("data", file=arguments.data.absolute())
    problem = _problem(arguments, config, *filter(None, [arguments.cooling]))
    solver, data, start = _solver(arguments, problem), problem.data, problem.start
    cooling, options = _cooling(arguments.cooling, solver, arguments.out), config.maximizer
    if cooling and not options.iterations:
        options = options.model_copy(update={"iterations": len(cooling.weights)})
    result = solver.maximize(arguments.out, data, options, start=start, cooling=cooling)
    results.of_maximum(problem.setup, data, result, options.method).save(
        arguments.out, problem.attributes()
    )
    solver.forget()
    log.info(f"Wrote {arguments.out}: {describe(result)}.")
    if not result.converged:
        log.warning("This is not the maximum yet. Raise maximizer.iterations, or check the model.")
    if warning := fit_warning(problem.setup, result):
        log.warning(warning)


def spectra(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.set)
    grids = {name: channel.grid for name, channel in config.all_channels.items()}
    nyquists = {name: 10800 / grid.pixel_arcmin for name, grid in grids.items() if grid}
    theory = load_theory(config, nyquists)
    ell = np.arange(len(theory.potential))
    table = np.vstack([ell, theory.unlensed + config.theory.r * theory.tensor, theory.potential])
    np.savetxt(sys.stdout, table.T[2:], fmt=["%d"] + ["%.8e"] * 5, header="ell TT EE BB TE PP")
