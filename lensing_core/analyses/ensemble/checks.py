"""The two exact checks on an ensemble's members: χ² at the true φ, and a continued fit."""

from pathlib import Path

from lensing_core import store
from lensing_core.campaign.worker import Worker
from lensing_core.config.sections import MaximizerSection
from lensing_core.infer.measures import at_truth
from lensing_core.model.simulation.draws import draw_periodic
from lensing_core.model.streams import Stream
from lensing_core.store.results import Content

CONTINUED_MEMBERS = 3
CONTINUATION = MaximizerSection(tolerance=0.05, precision="float64")


def truth_check(index: int, worker: Worker) -> Content:
    """Return the profile at the true φ of periodic simulation `index`.

    That is the member itself, unless the members are cut-outs, whose χ² has no exact distribution.
    """
    profile = worker.solver_at().profile
    data, truth = draw_periodic(profile.setup, worker.config.seed, Stream.DATA, index)
    found = at_truth(profile, data, truth)
    has_mean_field = not profile.setup.is_uniform
    arrays = {"gradient": found.gradient} if has_mean_field else {}
    numbers = {"chi2": found.chi2, "dof": found.dof, "converged": found.converged}
    return Content("truth check", arrays, numbers)


def continuation(member: Path, target: Path, index: int, worker: Worker) -> Content:
    """Return the fall of χ² when the fit in `member` is carried on, tightly and in float64."""
    stored, config = store.read(worker.folder / member, ["maximum"], ["phi"]), worker.config
    options = CONTINUATION.model_copy(update={"steps": config.maximizer.steps})
    data = worker.data(index)[0]
    solver = worker.solver_at()
    result = solver.maximize(worker.folder / target, data, options, start=stored["phi"])
    gain = stored.attributes["chi2"] - result.chi2
    return Content("continuation", {}, {"gain": gain, "seconds": result.seconds})
