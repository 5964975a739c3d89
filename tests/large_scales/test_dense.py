"""The solve, the scores and the simulations of the sphere, against dense matrices from healpy."""

from dataclasses import replace
from functools import cache, partial

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from lensing_core import Bandpass, Dust, Foregrounds, Instrument, Synchrotron, Theory
from lensing_core.analyses.large_scales.solves import crossed
from lensing_core.compute.sparse import SparseMatrix
from lensing_core.infer.large_scales.fisher import Expansion
from lensing_core.infer.large_scales.forms import Forms, applied, unpacked
from lensing_core.infer.large_scales.scores import Scorer
from lensing_core.infer.large_scales.simulations import Simulator
from lensing_core.infer.large_scales.splits import mean_and_differences
from lensing_core.model.instrument.pixelwise import Weighting
from lensing_core.model.parameters.catalogue import ANGLE, FlatBand, R
from lensing_core.model.parameters.foregrounds import FOREGROUND_PARAMETERS
from lensing_core.model.sky import Sky
from lensing_core.model.sphere.channel import Depth, SphereChannel
from lensing_core.model.sphere.operators import Synthesis, Weighted
from lensing_core.model.sphere.remainder import Remainder
from lensing_core.model.sphere.setup import A_LENS, SphereSetup
from lensing_core.model.sphere.weighing import Weighing
from lensing_core.model.streams import Stream
from lensing_core.sky.multipoles import Multipoles, dot
from lensing_core.sky.pixels import Points, Rings
from tests.support import relative

NSIDE, TOP, RANGE, CUT = 4, 9, (2, 8), 7
ELL, M = healpy.Alm.getlm(TOP)
REAL_ELL = np.r_[ELL, ELL[M > 0]]
THEORY = Theory.planck2015()
SEEN = np.flatnonzero(healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0] > -0.3)
GHZ, FWHM = {"a": 95, "b": 220}, {"a": 900, "b": 600}
BAND = FlatBand("BB_0", "BB", 3, 5)
PARAMETERS = [R, A_LENS, *FOREGROUND_PARAMETERS, replace(ANGLE, name=f"{ANGLE.name}.b"), BAND]
VALUES = {
    "r": 0.05,
    "A_lens": 300.0,
    "A_dust": 0.02,
    "alpha_dust": -0.6,
    "beta_dust": 1.59,
    "A_sync": 0.05,
    "alpha_sync": -0.6,
    "beta_sync": -3.1,
    "dust_sync_correlation": 0.2,
    "beta_variance_dust": 0.04,
    "beta_variance_sync": 0.02,
    f"{ANGLE.name}.b": 0.0,
}


@cache
def harmonics(nside):
    """`[T, E or B; Stokes map; pixel; real number of a mode]`, of modes with unit variance."""
    units = np.r_[np.eye(len(ELL)), 1j * np.eye(len(ELL))[M > 0]] / np.where(M, 2**0.5, 1)
    each = [
        [healpy.alm2map(np.outer(field, unit), nside, lmax=TOP) for unit in units]
        for field in np.eye(3)
    ]
    return np.moveaxis(each, 1, -1)


def weights_of(name, fields):
    rng = np.random.default_rng(GHZ[name])
    root = np.eye(len(fields)) + 0.2 * rng.standard_normal((len(SEEN), len(fields), len(fields)))
    return 3e3 * np.moveaxis(root @ root.swapaxes(1, 2), 0, -1)


def dense_weights(name, fields):
    return np.block([[np.diag(entry) for entry in row] for row in weights_of(name, fields)])


def filter_of(fields):
    """It takes a few patterns off the map by least squares, and so mixes its components."""
    weights = dense_weights("a", fields)
    patterns = np.random.default_rng(0).standard_normal((len(weights), 12))
    fit = np.linalg.solve(patterns.T @ weights @ patterns, patterns.T @ weights)
    return np.eye(len(weights)) - patterns @ fit


def shares():
    """On a grid that integrates products of these modes exactly."""
    rings = Rings.for_products(TOP, 1.5)
    return rings, (0.6 + 0.3 * rings.directions[2]) ** 2


def setup_of(case):
    channels = []
    for name in GHZ:
        fields, matrix = "TQU" if (case, name) == ("a leak of T", "a") else "QU", None
        if name == "a" and case in ("a filter", "a leak of T"):
            rows = sparse.csr_array(filter_of(fields).astype(np.float32))
            matrix = SparseMatrix(rows.data, rows.indices, rows.indptr.astype(np.int64))
        depth = Depth(
            Rings.healpix(NSIDE).with_pixels(SEEN), weights_of(name, fields)[:, :, None], matrix
        )
        instrument = Instrument(noise_uk_arcmin=1, beam_fwhm_arcmin=FWHM[name])
        channels.append(SphereChannel(name, fields, instrument, Bandpass(GHZ[name]), depth, TOP))
    remainder = Remainder(CUT, *shares(), typical=0.4) if case == "a template" else None
    setup = SphereSetup(
        Sky(channels[0].fields, THEORY, foregrounds=Foregrounds(Dust(), Synchrotron())),
        channels,
        lensing=THEORY.after_lensing - THEORY.unlensed,
        ell_min=RANGE[0],
        ell_max=RANGE[1],
        remainder=remainder,
    )
    return setup.at({p: VALUES[p.name] for p in PARAMETERS if p.name in VALUES})


def moment_sed(component, ghz):
    return component.factor(Bandpass(ghz)) * np.log(ghz / component.pivot_ghz)


class Dense:
    def __init__(self, case):
        self.case = case
        self.fields = {"a": "TQU" if case == "a leak of T" else "QU", "b": "QU"}
        self.filters = {name: np.eye(len(f) * len(SEEN)) for name, f in self.fields.items()}
        if case in ("a filter", "a leak of T"):
            self.filters["a"] = filter_of(self.fields["a"])
        self.noise = linalg.block_diag(
            *(self.filters[n] @ np.linalg.inv(dense_weights(n, f)) for n, f in self.fields.items())
        )

    def seen(self, values, factor=lambda ghz: 1.0):
        """`[T, E or B; datum; mode]`."""
        each = []
        for name, fields in self.fields.items():
            t, e, b = harmonics(NSIDE)[:, -len(fields) :, SEEN].reshape(3, -1, len(REAL_ELL))
            angle = 2 * np.radians(values.get(f"{ANGLE.name}.{name}", 0))
            e, b = np.cos(angle) * e + np.sin(angle) * b, np.cos(angle) * b - np.sin(angle) * e
            beam = np.exp(-((REAL_ELL * np.radians(FWHM[name] / 60)) ** 2) / (16 * np.log(2)))
            each.append(self.filters[name] @ np.array([t, e, b]) * beam * factor(GHZ[name]))
        return np.concatenate(each, axis=1)

    @staticmethod
    @cache
    def modulation():
        """1 + (a − 1) between the modes below the cut, where a is the root of the share."""
        scalar, z = harmonics(64)[0, 0] * (REAL_ELL < CUT), healpy.pix2vec(64, np.arange(49152))[2]
        return scalar.T * (0.6 + 0.3 * z) @ scalar * healpy.nside2pixarea(64)

    def sky(self, values, of_scores=False):
        """For the scores it has B alone in their range, and the EB that an angle makes."""
        counts = (REAL_ELL >= 2) * ((RANGE[1] > REAL_ELL) if of_scores else 1)
        tt, ee, bb, te = (THEORY.unlensed + values["r"] * THEORY.tensor)[:, REAL_ELL]
        added = (THEORY.after_lensing - THEORY.unlensed)[:, REAL_ELL]
        t, e, b = self.seen(values) * counts
        left = values["A_lens"] * added[2]
        b_left = b
        if self.case == "a template":
            b_left = self.seen(VALUES)[2] * counts @ self.modulation() + b * (REAL_ELL >= CUT)
        flat = 2 * np.pi / np.maximum(REAL_ELL * (REAL_ELL + 1), 1) * np.isin(REAL_ELL, [3, 4])
        bb = bb + values.get(BAND.name, 0) * flat
        if of_scores:
            ee = (THEORY.unlensed + VALUES["r"] * THEORY.tensor)[1, REAL_ELL]
        total = b * bb @ b.T + b_left * left @ b_left.T + e * (ee + added[1]) @ e.T
        if not of_scores:
            cross = t * (te + added[3]) @ e.T
            total += t * (tt + added[0]) @ t.T + cross + cross.T
            monopoles = self.seen(values)[0] * (REAL_ELL < 2)
            total += 1e4 * (monopoles / self.beam_a()) @ (monopoles / self.beam_a()).T
        for row, factor, source in ((1, 2, VALUES if of_scores else values), (2, 1, values)):
            parts = []
            for kind, key in ((Dust, "dust"), (Synchrotron, "sync")):
                one = kind(*(source[f"{name}_{key}"] for name in ("A", "alpha", "beta")))
                seen = self.seen(values, lambda ghz, one=one: one.factor(Bandpass(ghz)))[row]
                root = counts * np.sqrt(factor * one.spectra[2, REAL_ELL])
                parts.append(seen * root)
                moment = self.seen(values, partial(moment_sed, one))[row] * root
                total += source[f"beta_variance_{key}"] * moment @ moment.T
            cross = source["dust_sync_correlation"] * parts[0] @ parts[1].T
            total += sum(part @ part.T for part in parts) + cross + cross.T
        return total

    def beam_a(self):
        return np.exp(-((REAL_ELL * np.radians(FWHM["a"] / 60)) ** 2) / (16 * np.log(2)))

    def derivative(self, name, of_scores):
        value, step = VALUES.get(name, 0.0), 1e-4
        low, high = (self.sky(VALUES | {name: value + s}, of_scores) for s in (-step, step))
        return (high - low) / (2 * step)


def weighted_modes(scorer, data):
    ends = np.cumsum([len(c.fields) * len(SEEN) for c in scorer.setup.channels])[:-1]
    pairs = zip(scorer.filter.weighings, np.split(data, ends), strict=True)
    return np.concatenate([w.of_maps(m.reshape(1, -1, 1, len(SEEN))) for w, m in pairs], axis=1)


def derivatives_of(setup, parameters):
    expansion = Expansion(setup, parameters)
    return expansion.at(expansion.stated)[1]


def scores_of(setup, parameters, statistics):
    forms = Forms(setup, *RANGE).scores(derivatives_of(setup, parameters))
    return applied(forms, unpacked(statistics["power"][..., 0, :, :]))


def drawn_from(covariance, seed):
    sizes, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    return axes @ (np.sqrt(sizes.clip(0)) * np.random.default_rng(seed).standard_normal(len(sizes)))


def assert_dense_scores(scores, dense, inverse, first, second):
    """The mean over the pairs of `first` and `second` data gives the dense ones."""
    for parameter, score in zip(PARAMETERS, scores, strict=True):
        product = inverse @ dense.derivative(parameter.name, of_scores=True)
        expected = np.mean(np.sum(first @ product @ inverse * second, axis=1)) / 2
        sigma = np.sqrt(np.sum(product * product.T) / 2)  # an angle's score lies about zero
        assert score == pytest.approx(expected, rel=5e-3, abs=1e-3 * sigma), parameter.name


@pytest.mark.parametrize("case", ["plain", "a filter", "a leak of T", "a template"])
def test_the_solve_and_every_score_equal_dense_ones(case):
    dense, scorer = Dense(case), Scorer(setup_of(case))
    total = dense.sky(VALUES) + (dense.noise + dense.noise.T) / 2
    data, inverse = drawn_from(total, 1), np.linalg.pinv(total, 1e-14, hermitian=True)
    solved = scorer.filter.solve(weighted_modes(scorer, data), tolerance=1e-9)
    assert solved.converged == [True]
    ours, theirs = scorer.filter.spreading.of_b(solved.gradient).ravel(), dense.seen(VALUES)[2]
    assert relative(np.r_[ours.real, ours.imag[M > 0]], data @ inverse @ theirs) < 2e-3
    scores = scores_of(scorer.setup, PARAMETERS, scorer.statistics(solved))[0]
    assert_dense_scores(scores, dense, inverse, data[None], data[None])


@pytest.mark.parametrize("noises", [(1, 3), (1, 1, 1, 1), (0.5, 1, 4)])
def test_the_scores_of_splits_are_the_dense_products_of_unlike_ones(noises):
    dense, scorer = Dense("a filter"), Scorer(setup_of("a filter"))
    sky, inverse = dense.sky(VALUES), np.linalg.pinv(dense.sky(VALUES) + dense.noise, 1e-14)
    splits = np.array([n * drawn_from(dense.noise, k) for k, n in enumerate(noises, start=2)])
    splits += drawn_from(sky, 1)
    datasets = np.concatenate([weighted_modes(scorer, one) for one in mean_and_differences(splits)])
    powers = scorer.statistics(scorer.filter.solve(datasets, tolerance=1e-9))["power"]
    scores = scores_of(scorer.setup, PARAMETERS, {"power": crossed(powers)})
    first, second = np.nonzero(1 - np.eye(len(splits)))
    assert_dense_scores(scores, dense, inverse, splits[first], splits[second])


@pytest.mark.parametrize("case", ["a filter", "a template"])
def test_the_simulations_and_the_response_have_their_dense_means(case, monkeypatch):
    """With converged solves: on so small a map, the usual tolerance moves H by 3% of its scale."""
    monkeypatch.setattr("lensing_core.infer.large_scales.scores.TIGHT", 1e-4)
    names, dense = (
        ["r", "A_lens", "beta_dust", f"{ANGLE.name}.b", "beta_variance_dust"],
        Dense(case),
    )
    parameters, setup = [p for p in PARAMETERS if p.name in names], setup_of(case)
    scorer, total = Scorer(setup), dense.sky(VALUES) + dense.noise
    inverse = np.linalg.pinv((total + total.T) / 2, 1e-14, hermitian=True)
    forms = [inverse @ dense.derivative(p.name, True) @ inverse / 2 for p in parameters]
    datasets = Simulator(scorer.filter, setup, 1, Stream.SPHERE_SCORE).datasets(range(200))
    scores, slopes = (
        scores_of(setup, parameters, scorer.measure(datasets)),
        derivatives_of(setup, parameters),
    )
    powers = [scorer.responses(slopes, np.random.default_rng(k), 1)["power"][0] for k in range(40)]
    responses = scores_of(setup, parameters, {"power": np.array(powers)})
    expected = [[np.sum(f * dense.derivative(p.name, False)) for f in forms] for p in parameters]
    for found, mean in (
        (scores, [np.sum(f * total) for f in forms]),
        (responses[:, :-1], expected),
    ):
        error = found.std(axis=0) / len(found) ** 0.5
        assert np.all(np.abs(found.mean(axis=0) - mean) < 4 * error)
    assert np.all(np.diag(error) < 0.1 * np.diag(expected))


def test_drawn_noise_has_its_knee_and_follows_the_depth():
    pixels, levels = Rings.healpix(16).with_pixels(np.arange(3072)), np.repeat([1.0, 4.0], 1536)
    instrument = Instrument(noise_uk_arcmin=1, ell_knee=10, alpha_knee=2)
    depth = Depth(pixels, np.tile(levels**-2, (2, 1, 1)))
    setup = replace(
        setup_of("plain").origin,
        channels=[SphereChannel("a", "QU", instrument, Bandpass(95), depth, 30)],
    )
    noises = Scorer(setup).filter.weighings[0].noise([np.random.default_rng(k) for k in range(60)])
    spectra = [healpy.anafast([0 * q, q, u], lmax=30)[2] for q, u in noises[:, :, 0] / levels]
    ell = np.arange(2, 31)
    ratio = np.mean(spectra, axis=0)[ell] / healpy.nside2pixarea(16) / (1 + (10 / ell) ** 2)
    assert np.all(np.abs(ratio - 1) < 4 * (60 * (ell + 0.5)) ** -0.5)


@given(st.integers(2, 20), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_the_synthesis_has_its_adjoint(top, components, scattered, seed):
    rng = np.random.default_rng(seed)
    pixels = Rings.healpix(8).with_pixels(np.flatnonzero(rng.random(768) < 0.1))
    pixels, multipoles = Points.at(pixels.directions) if scattered else pixels, Multipoles(20, 20)
    synthesis, modes = Synthesis(multipoles, pixels, top), multipoles.white(rng, components)[None]
    maps = rng.standard_normal((1, components, 1, len(pixels.areas)))
    forward = np.sum(maps * synthesis.apply(modes.astype(complex)))
    assert forward == pytest.approx(dot(modes.astype(complex), synthesis.adjoint(maps)), rel=1e-6)


@given(st.integers(2, 40), st.integers(1, 2), st.integers(2, 11), st.booleans(), st.integers(0, 99))
def test_the_table_of_harmonics_gives_what_ducc0_does(top, components, sets, is_plain, seed):
    rng, multipoles = np.random.default_rng(seed), Multipoles(40, 40)
    pixels = Rings.healpix(8).with_pixels(np.flatnonzero(rng.random(768) < rng.uniform(0.05, 1)))
    weights = rng.random((1 if is_plain else components, 1, len(pixels.areas)), np.float32)
    synthesis, weighting = Synthesis(multipoles, pixels, top), Weighting(weights)
    modes = np.array([multipoles.white(rng, components) for _ in range(sets)])
    plain = (synthesis.T @ weighting @ synthesis).apply(modes.astype(complex))
    assert relative(Weighted(synthesis, weighting).apply(modes), plain) < 1e-5


def test_drawn_noise_lacks_the_modes_that_a_filter_removes():
    """The weights would take any that were left for an infinitely precise measurement."""
    pixels, weights = Rings.healpix(2).with_pixels(np.arange(48)), np.full((2, 1, 48), 3.0)
    matrix = sparse.csr_array(np.kron(np.eye(2), np.eye(48) - 1 / 48).astype(np.float32))
    without_the_mean = SparseMatrix(matrix.data, matrix.indices, matrix.indptr.astype(np.int64))
    depth = Depth(pixels, weights, without_the_mean)
    channel = SphereChannel("a", "QU", Instrument(noise_uk_arcmin=1), Bandpass(95), depth, 4)
    weighing = Weighing(channel, Multipoles(4, 4), np.dtype(np.float32))
    noise = weighing.white_noise([np.random.default_rng(k) for k in range(50)])
    assert noise.var() == pytest.approx(1 / 3, 0.1) and np.abs(noise.mean(axis=-1)).max() < 1e-5
