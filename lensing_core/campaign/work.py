"""The computation behind each result file of a run."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.campaign import layout
from lensing_core.campaign.measures import gradient_at_truth, measure
from lensing_core.campaign.solver import Solver, describe, iterations_of
from lensing_core.estimate import studies
from lensing_core.estimate.marginal import marginal_search
from lensing_core.estimate.muse import NoDelensing, score_datasets
from lensing_core.estimate.quadratic import MaskCorrection, QuadraticEstimator
from lensing_core.estimate.result import Maximum
from lensing_core.estimate.search import Search
from lensing_core.files import results, store
from lensing_core.files.config import MaximizerSection
from lensing_core.files.problem import Problem
from lensing_core.files.results import Content
from lensing_core.files.sanity import fit_warning
from lensing_core.model.simulation import simulate
from lensing_core.model.skies import Simulation
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
LOG_INTERVAL = 10.0


class Worker:
    """Computes the results of the run in `folder`. `index` None stands for its main data."""

    def __init__(self, problem: Problem, folder: Path, threads: int) -> None:
        self.problem, self.config, self.folder = problem, problem.config, folder
        self.solver = Solver(problem, threads, LOG_INTERVAL)

    def spectra(self) -> Content:
        return results.of_theory(self.problem.theory)

    def data(self) -> Content:
        model = self.problem.model
        if self.problem.footprint.path:
            return Content("data", {"data": self.problem.data, "mask": model.window}, {})
        return results.of_simulation(model, simulate(model, seed=self.config.seed), 0)

    def cooling(self, r: float, options: MaximizerSection) -> Content:
        cooling = self.solver.calibrate(r, options)
        return results.of_cooling(cooling, self.problem.fingerprints.model(r))

    def _dataset(self, index: int | None) -> tuple[Array, Simulation | None]:
        if index is not None:
            truth = simulate(self.problem.model, seed=self.config.seed, index=index)
            return truth.data, truth
        record = store.read(self.folder / layout.DATA, ["simulation", "data"])
        maps = record.group("truth")
        return record["data"], Simulation(record["data"], **maps) if maps else None

    def _measured(self, content: Content, truth: Simulation | None) -> Content:
        if truth:
            phi, template = content.arrays["phi"], content.arrays.get("b_template")
            measures = measure(self.problem.model, truth, phi, template)
            content.arrays.update({f"measures/{name}": values for name, values in measures.items()})
        return content

    def maximum(
        self, target: Path, index: int | None, r: float, options: MaximizerSection,
        from_truth: bool = False,
    ) -> Content:  # fmt: skip
        data, truth = self._dataset(index)
        start = truth.phi if truth and from_truth else self.problem.start if options.start else None
        cooling = None
        if options.method == "coordinate":
            cooling = results.read_cooling(self.folder / layout.cooling(r))[0]
        result = self.solver.maximize(self.folder / target, r, data, options, start, cooling)
        profile = self.solver.profile(r)
        log.info(f"{target}: {describe(result)}")
        if warning := fit_warning(profile.model, result):
            log.warning(f"{target}: {warning}")
        content = results.of_maximum(profile.model, data, result, options.method)
        content.attributes["logdet"] = profile.model.log_determinant()
        if truth and index is not None:
            content.attributes["index"] = index
            if profile.model.noise.coverage is not None:
                content.arrays["gradient_at_truth"] = gradient_at_truth(profile, truth)
        return self._measured(content, truth)

    @cached_property
    def _quadratic(self) -> QuadraticEstimator:
        return QuadraticEstimator(self.problem.model, self.solver.threads)

    def quadratic_mean_field(self) -> Content:
        simulations = self.config.mean_field.quadratic_simulations
        correction = self._quadratic.mask_correction(simulations, self.config.seed)
        return Content("mean field", vars(correction), {})

    def quadratic(self, index: int | None) -> Content:
        (data, truth), model = self._dataset(index), self.problem.model
        record = store.read(self.folder / layout.QUADRATIC_MEAN_FIELD)
        estimates = self._quadratic.estimate(data, MaskCorrection(**record.arrays))
        phi = estimates["combined"].filtered
        arrays = {"phi": phi, "mask": model.window}
        arrays |= results.b_mode_maps(model, data, phi, self._quadratic.filtered_sky(data))
        for name, estimate in estimates.items():
            arrays |= {f"{name}/phi": estimate.phi, f"{name}/noise": estimate.noise}
        return self._measured(Content("quadratic", arrays, {}), truth)

    def marginal(self, index: int | None, options: MaximizerSection) -> Content:
        (data, truth), config = self._dataset(index), self.config
        search = Search(iterations_of(options), options.tolerance, options.steps, options.precision)
        profile, simulations = (
            self.solver.profile(config.theory.r),
            config.mean_field.marginal_simulations,
        )
        result = marginal_search(profile, data, search, simulations, config.seed, index or 0)
        log.info(f"marginal maximum: {describe(result)}")
        return self._measured(results.of_maximum(profile.model, data, result, "marginal"), truth)

    def score(self, r: float, index: int | None, options: MaximizerSection) -> Content:
        """The score at r of the data or a simulation; then that at a raised true r, or NaN."""
        model, seed = self.solver.profile(r).model, self.config.seed
        datasets = [self._dataset(None)[0]] if index is None else score_datasets(model, seed, index)
        target = self.folder / layout.score(r, index)
        fits: list[Maximum] = []
        for n, data in enumerate(datasets):
            start = fits[0].phi if fits else None
            fits.append(self.solver.maximize(target.with_suffix(f".{n}"), r, data, options, start))
        plain = NoDelensing(model, self.solver.threads)
        scores = {
            "delensed": [fit.r_score for fit in fits],
            "no_delensing": [plain.score(data) for data in datasets],
        }
        arrays = {name: [v[0], np.mean(v[1:] or np.nan)] for name, v in scores.items()}
        converged, seconds = all(fit.converged for fit in fits), sum(fit.seconds for fit in fits)
        return Content("score", arrays, {"converged": converged, "seconds": seconds, "r": r})

    def determinant_study(self, size: int, samples: int) -> Content:
        terms = studies.determinant_study(self.problem.theory, size, samples, self.config.seed)
        return Content("study", terms, {})

    def pixelization_study(self, size: int) -> Content:
        maps = studies.pixelization_study(self.problem.theory, size, self.config.seed)
        return Content("study", maps, {})

    def toy_study(self) -> Content:
        return Content("study", studies.toy_study(self.config.seed), {})
