"""The second stage on the Simons Observatory's six bands, beside ducc0's transforms."""

import time
from collections.abc import Callable

import ducc0
import healpy
import numpy as np

from benchmarks.common.timing import line, race
from benchmarks.large_scales.survey import BANDS, DUST, NSIDE, SYNCHROTRON, TOP, Survey
from benchmarks.speed.surveys import SAMPLES
from lensing_core import Bandpass, Foregrounds, Instrument, Theory
from lensing_core.infer.large_scales.fisher import EvenSky, Expansion
from lensing_core.infer.large_scales.forms import Forms, applied, unpacked
from lensing_core.infer.large_scales.scores import TOGETHER, Scorer
from lensing_core.infer.large_scales.simulations import Simulator
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.sky import Sky
from lensing_core.model.sphere.channel import Depth, SphereChannel
from lensing_core.model.sphere.operators import Synthesis
from lensing_core.model.sphere.setup import SphereSetup
from lensing_core.model.streams import Stream
from lensing_core.sky.grid import Array
from lensing_core.sky.pixels import Rings
from lensing_core.solve.sphere import TOLERANCE


def six_bands(scale: int) -> SphereSetup:
    """Return the setup with `scale` times the nside and the ℓ, and beams that much narrower."""
    nside, theory, hits = scale * NSIDE, Theory.planck2015(), Survey(SAMPLES).hits
    depth = healpy.ud_grade(hits * (hits > 0.02 * hits.max()), nside) / (10 * hits.mean())
    pixels, channels = Rings.healpix(nside).with_pixels(np.flatnonzero(depth)), []
    for ghz, (fwhm, level, knee, slope) in BANDS.items():
        weights = depth[depth > 0] * (healpy.nside2resol(nside, arcmin=True) / level) ** 2
        optics = Instrument(
            noise_uk_arcmin=level, beam_fwhm_arcmin=fwhm / scale, ell_knee=knee, alpha_knee=slope
        )
        own = Depth(pixels, np.tile(weights, (2, 1, 1)))
        channels.append(SphereChannel(f"f{ghz}", "QU", optics, Bandpass(ghz), own, scale * TOP))
    sky = Sky("QU", theory, 0.0, Foregrounds(DUST, SYNCHROTRON))
    lensing = theory.after_lensing - theory.unlensed
    return SphereSetup(sky, channels, lensing=lensing, ell_min=30, ell_max=scale * 300)


def _full_sky_synthesis() -> Callable[[], object]:
    geometry = ducc0.healpix.Healpix_Base(NSIDE, "RING").sht_info()
    modes = np.ones((2, healpy.Alm.getsize(TOP)), np.complex64)
    return lambda: ducc0.sht.synthesis(alm=modes, lmax=TOP, spin=2, **geometry)


def _simulations(scorer: Scorer, count: int) -> tuple[float, Array, dict[str, Array]]:
    """The seconds for each of `count`, from the draw to the power; their data; their statistics."""
    simulator = Simulator(scorer.filter, scorer.setup, 1, Stream.SPHERE_SCORE)
    scorer.filter.weighted(simulator.datasets(range(2)))  # which makes the table of harmonics
    began = time.process_time()
    found = scorer.measure(datasets := simulator.datasets(range(count)))
    return (time.process_time() - began) / count, datasets, found


def seconds_of_a_simulation() -> float:
    return _simulations(Scorer(six_bands(1)), TOGETHER)[0]


def _from_converged(scorer: Scorer, datasets: Array, found: dict[str, Array]) -> float:
    """The rms error of the score of r, in its σ."""
    setup, expansion = scorer.setup, Expansion(scorer.setup, [R])
    covariance, derivatives = expansion.at(expansion.stated)
    forms = Forms(setup, setup.ell_min, setup.ell_max).scores(derivatives)
    exact = scorer.statistics(scorer.filter.solve(datasets, TOLERANCE / 20))
    errors = applied(forms, unpacked((found["power"] - exact["power"])[:, 0]))
    return float(np.sqrt(np.mean(errors**2) / EvenSky(setup).scatter(forms, covariance)[0, 0]))


def rows() -> None:
    scorer = Scorer(setup := six_bands(1))
    seconds, datasets, found = _simulations(scorer, TOGETHER)
    synthesis = Synthesis(setup.multipoles, setup.channels[0].depth.pixels, TOP)
    modes = datasets[0].astype(np.complex64).reshape(len(BANDS), 2, 1, -1)
    rivals = {"bare": lambda: synthesis.adjoint(synthesis.apply(modes))}
    times = race(rivals | {"unit": _full_sky_synthesis()}, 9)
    times |= {"simulation": seconds, "step": seconds / found["steps"].mean()}
    line("One step of the second stage / its ducc0 transforms", (times,), "step", "bare", "≤ 1.3")
    line("One simulation / a full-sky synthesis", (times,), "simulation", "unit", "≤ 400")
    error = {"error": _from_converged(scorer, datasets, found)}
    line("Its score of r from the converged one, in σ", (error,), "error", "", "≤ 0.05")
    times["twice"] = _simulations(Scorer(six_bands(2)), TOGETHER)[0]
    line("At twice the nside and the ℓ / that", (times,), "twice", "simulation", "≤ 10")
