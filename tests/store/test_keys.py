"""Every setting must reach the key of some result, or be known to change none."""

import json
import sys

import healpy
import numpy as np
import pytest
import yaml
from astropy.io import fits
from scipy import sparse

from benchmarks.common.footprints import write_mask
from lensing_core import Theory
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run, runs_of
from lensing_core.config.keys import BY_NAME, keys_at
from lensing_core.config.loading import load_config
from lensing_core.store import inputs
from lensing_core.store.fingerprints import digest
from tests.readers.skies import write_fits
from tests.support import PAPER

CHANGES_NO_RESULT = {
    "ensemble.batch": "It only groups the same simulations into jobs.",
    **{f"large_scales.bands.{name}": "It is refused." for name in ("phi", "EE", "TT")},
    "blind": "It says what is shown of the results.",
    "forecast": "It is for `delens forecast`, which stores none.",
    "foregrounds.synchrotron.temperature_k": "It is refused.",
    "parts": "Each part is a run of its own, with its own keys.",
    "workflow": "It says where and how jobs run. Threads change results by rounding alone.",
}
FLAT = {"grid": {"shape": [16, 16], "pixel_arcmin": 3}, "fields": "QU", "instrument": PAPER}
MAP = FLAT | {"data": {"file": "a.fits", "periodic": True}}
WIDE = {
    "grid": {"shape": [16, 16], "pixel_arcmin": 60},
    "fields": "QU",
    "instrument": {"noise_uk_arcmin": 50, "ell_max": 100},
    "data": {"file": "sphere.fits", "patches": [{"ra_deg": 30, "dec_deg": -40}]},
}
NO_BEAM = {"noise_uk_arcmin": 1, "ell_max": 3000}
NO_NOISE = {"beam_fwhm_arcmin": 3, "ell_max": 3000}
TABLES = {"temperature": "noise.txt", "polarization": "noise.txt", "deconvolved": False}
IN_CHANNELS = FLAT | {"channels": {"low": {"frequency_ghz": 40}, "high": {"frequency_ghz": 220}}}
DUSTY = IN_CHANNELS | {"foregrounds": {"dust": {}, "synchrotron": {}}}
SPINNING = IN_CHANNELS | {"plugins": ["keyed"], "foregrounds": {"others": {"spin": {}}}}
TRACED = MAP | {"tracer": {"file": "kappa.fits", "spectra_file": "tracer.txt"}}
WORK = FLAT | {
    "also": ["quadratic", "marginal"],
    "ensemble": {"size": 2},
    "r_grid": [0, 0.1],
    "r_posterior": {"simulations": 4},
    "parameters": {"fit": ["r"], "simulations": 8},
    "sampling": {},
    "studies": {},
}
SPHERE = WIDE | {"large_scales": {"ell_max": 80, "simulations": 8}}
SPHERE_BANDS = SPHERE | {
    "channels": {
        "low": {"frequency_ghz": 95},
        "high": {"frequency_ghz": 220, "data": {"file": "half0.fits"}},
    },
    "foregrounds": {"dust": {}},
}
TRACED_SPHERE = SPHERE | {
    "mocks": "half0.fits",
    "tracer": {
        "file": "island.fits[TEMPERATURE]",
        "spectra_file": "tracer.txt",
        "mocks": "sphere.fits",
    },
}
FILTERED = SPHERE | {
    "data": {"file": "sphere.fits"},
    "instrument": WIDE["instrument"] | {"observation_matrix": {"file": "matrix.npz"}},
}
OPTICS = {
    "ell_knee": 50,
    "alpha_knee": 2,
    "beam_fwhm_arcmin": 4,
    "transfer_file": "beam.txt",
    "ell_min": 500,
    "ell_max": 2500,
    "ell_x_min": 500,
}
# For each group of settings: a config in which they matter, and another value for each.
GROUPS = [
    (FLAT, "", {"fields": "TQU", "seed": 2, "frequency_ghz": 90, "bandpass_file": "band.txt"}),
    (FLAT, "", {"plugins": ["keyed"]}),
    (FLAT, "grid.", {"shape": [16, 18], "pixel_arcmin": 2.9}),
    (FLAT, "instrument.", OPTICS | {"noise_uk_arcmin": 2, "pixel_window": True}),
    (FLAT, "instrument.", {"hits_file": "hits.fits"}),
    (FLAT, "instrument.polarization.", OPTICS | {"beam_file": "beam.txt"}),
    (FLAT | {"instrument": NO_BEAM}, "instrument.", {"beam_file": "beam.txt"}),
    (
        FLAT | {"instrument": NO_BEAM | {"beam_file": "beam.txt"}},
        "instrument.",
        {"normalize_beam": True},
    ),
    (
        FLAT | {"instrument": NO_NOISE | {"inverse_variance_file": "hits.fits"}},
        "instrument.",
        {"inverse_variance_file": "mask.fits", "depth_kind": "covariance"},
    ),
    (
        FLAT | {"instrument": NO_NOISE | {"noise_spectrum_file": "image.npy"}},
        "instrument.",
        {"noise_spectrum_file": "other_image.npy", "fourier_layout": "centred"},
    ),
    (
        FLAT | {"fields": "TQU", "instrument": NO_NOISE | {"noise_table": TABLES}},
        "instrument.noise_table.",
        {
            "temperature": "noise.txt[3]",
            "polarization": "noise.txt[3]",
            "column": 3,
            "deconvolved": True,
        },
    ),
    (FLAT, "mask.", {"border_deg": 0.1, "holes": 1, "file": "mask.fits"}),
    (FLAT | {"mask": {"holes": 1}}, "mask.", {"taper_arcmin": 5}),
    (WIDE | {"mask": {"file": "cap.fits"}}, "mask.", {"frame": "ecliptic"}),
    (
        WIDE | {"instrument": WIDE["instrument"] | {"hits_file": "cap.fits"}},
        "instrument.",
        {"depth_frame": "ecliptic"},
    ),
    (WIDE, "data.", {"frame": "galactic"}),
    (WIDE, "data.patches.", {"ra_deg": 31, "dec_deg": -41}),
    (MAP, "data.", {"file": "b.fits", "units": "nK", "polarization": "IAU", "pad_deg": 0.2}),
    (MAP, "data.", {"polarization_axes": "meridians", "periodic": False, "already_masked": True}),
    (
        MAP | {"bandpass_file": "band.txt", "data": MAP["data"] | {"unit_convention": "planck"}},
        "data.",
        {"unit_convention": "flat", "nominal_ghz": 140},
    ),
    (MAP, "simulations.", {"files": "mock*.fits", "noise_files": "mock*.fits"}),
    (
        WIDE
        | {"data": {"file": "island.fits", "patches": "auto"}, "grid": {"pixel_arcmin": 60}}
        | {"simulations": {"files": "sphere.fits"}},
        "",
        {"mock_maps": 1},
    ),
    (FLAT, "theory.", {"r": 0.1, "tensor_pivot": 0.05, "unlensed": "unlensed.txt"}),
    (FLAT, "theory.", {"lensed": "lensed.txt"}),
    (
        FLAT | {"theory": {"unlensed": "unlensed.txt", "tensor": "tensor.txt", "tensor_r": 1}},
        "theory.",
        {"tensor": "lensed.txt", "tensor_r": 1.1, "format": "cl", "potential_format": "cl"},
    ),
    (
        FLAT | {"theory": {"camb": {}}},
        "theory.camb.",
        {"H0": 70, "ombh2": 0.02, "omch2": 0.1, "mnu": 0.1, "tau": 0.1, "As": 2e-9, "ns": 1},
    ),
    (IN_CHANNELS, "", {"channels": {"high": {"frequency_ghz": 221}}}),
    (DUSTY, "foregrounds.", {"correlation": 0.1}),
    (DUSTY, "foregrounds.dust.", {"amplitude": 1, "alpha": 0, "beta": 1}),
    (DUSTY, "foregrounds.synchrotron.", {"amplitude": 2, "alpha": 0, "beta": -2}),
    (DUSTY, "foregrounds.dust.", {"beta_variance": 0.01, "ee_over_bb": 1, "temperature_k": 25}),
    (DUSTY, "foregrounds.synchrotron.", {"beta_variance": 0.01, "ee_over_bb": 1}),
    (SPINNING, "foregrounds.", {"others": {"spin": {"beta": 2}}}),
    (TRACED, "tracer.", {"file": "hits.fits", "spectra_file": "tracer.txt[4,3]"}),
    (TRACED, "tracer.", {"mask_file": "mask.fits", "already_masked": True, "frame": "galactic"}),
    (TRACED, "tracer.", {"ell_min": 500, "ell_max": 2000}),
    (FLAT, "maximizer.", {"method": "coordinate", "iterations": 7, "tolerance": 0.1, "steps": 5}),
    (FLAT, "maximizer.", {"precision": "float64", "psi": False, "start": "kappa.fits"}),
    (FLAT, "maximizer.", {"mean_field": "remove", "lensing": "interpolation"}),
    (FLAT, "delensing.", {"simulations": 3}),
    (WORK, "", {"also": ["quadratic"], "r_grid": [0, 0.2]}),
    (WORK, "ensemble.", {"size": 3, "baselines": 1}),
    (WORK, "mean_field.", {"quadratic_simulations": 3, "marginal_simulations": 3}),
    (WORK, "r_posterior.", {"simulations": 5}),
    (WORK, "parameters.", {"fit": ["A_phi"], "priors": {"r": [0, 1]}}),
    (WORK, "parameters.", {"simulations": 9, "iterations": 1}),
    (WORK, "parameters.bands.", dict.fromkeys(("phi", "EE", "TT"), (400, 2000))),
    (WORK | {"parameters": {"fit": ["A_phi"]}}, "parameters.bands.", {"BB": [400, 2000]}),
    (MAP | {"parameters": {"fit": ["r"]}}, "parameters.", {"splits": ["b.fits", "mock0.fits"]}),
    (SPHERE, "", {"use": ["large_scales"]}),
    (SPHERE, "large_scales.", {"ell_min": 20, "ell_max": 90, "fit": ["A_lens"], "iterations": 1}),
    (SPHERE, "large_scales.", {"priors": {"r": [0, 1]}, "simulations": 9, "whole_simulations": 3}),
    (SPHERE, "large_scales.bands.", {"BB": [30, 60]}),
    (SPHERE, "data.", {"splits": ["half0.fits", "half1.fits"]}),
    (SPHERE, "mocks.", {"files": "half0.fits", "splits": ["half0.fits", "half1.fits"]}),
    (SPHERE_BANDS, "large_scales.", {"faintest": 0.6, "leave_out": True}),
    (TRACED_SPHERE, "tracer.", {"mocks": "half1.fits"}),
    (FILTERED, "instrument.observation_matrix.", {"file": "other.npz", "ordering": "ring"}),
    (WORK, "sampling.", {"parameters": ["r"], "ranges": {"r": [0, 0.5]}, "chains": 2}),
    (WORK, "sampling.", {"effective_samples": 9, "method": "hmc", "max_gradients": 900}),
    (WORK, "sampling.", {"segment_gradients": 700}),
    (WORK, "studies.", {"determinant_sizes": [8], "determinant_samples": 3}),
    (WORK, "studies.", {"pixelization_size": 8}),
]
CASES = {prefix + key: (base, value) for base, prefix, own in GROUPS for key, value in own.items()}
PLUGIN = """
from pathlib import Path
from lensing_core.extend import Analysis, Component, Content, Rule

class Spin(Component):
    name, pivot_ghz = "spin", 30.0

    def radiance(self, ghz):
        return ghz**self.beta

class Note(Analysis):
    def plan(self, planner):
        planner.add(Rule("note", ""), Path("note.json"), lambda worker: Content.summary({}))

FOREGROUNDS, ANALYSES = [Spin(1, 0, 1)], [Note()]
"""


def every_setting(path=()):
    for name in keys_at(path):
        inner = name not in BY_NAME and keys_at([*path, name])
        yield from every_setting((*path, name)) if inner else [".".join((*path, name))]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("keys"), np.random.default_rng(0)
    for name in ("a", "b", "mock0", "mock1"):
        write_fits(folder / f"{name}.fits", rng.normal(size=(2, 16, 16)), BUNIT="uK")
    write_fits(folder / "kappa.fits", rng.normal(size=(16, 16)))
    write_fits(folder / "hits.fits", rng.uniform(1, 2, (16, 16)))
    write_fits(folder / "mask.fits", rng.uniform(0.5, 1, (16, 16)))
    for name in ("image", "other_image"):
        np.save(folder / f"{name}.npy", rng.uniform(1e-7, 2e-7, (16, 16)))
    ell, theory = np.arange(6000), Theory.planck2015()
    tables = {
        "beam": ("", [1.01 * np.exp(-((ell / 3000) ** 2))]),
        "noise": ("", [1e-7 + 0 * ell, 2e-7 + 0 * ell]),
        "tracer": ("", [1e-6 + 0 * ell, 1e-9 + 0 * ell, 2e-6 + 0 * ell]),
        "unlensed": ("L TT EE BB TE PP", [*theory.unlensed[:, ell], theory.potential[ell]]),
        "lensed": ("L TT EE BB TE", theory.after_lensing[:, ell]),
        "tensor": ("L TT EE BB TE", theory.tensor[:, ell]),
    }
    for name, (header, columns) in tables.items():
        np.savetxt(folder / f"{name}.txt", np.transpose([ell, *columns]), header=header)
    (folder / "band.txt").write_text("130 0\n140 1\n150 1\n160 0\n")
    latitude = healpy.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1]
    island = np.zeros(len(latitude), bool)
    island[healpy.query_disc(64, healpy.ang2vec(30, -40, lonlat=True), 0.1)] = True
    for name, seen in (("sphere", True), ("island", island), ("half0", True), ("half1", True)):
        maps = np.where(seen, rng.normal(size=(3, len(latitude))), healpy.UNSEEN)
        healpy.write_map(folder / f"{name}.fits", maps, coord="C", dtype=float)
    write_mask(folder / "cap.fits", (90 - latitude) / 180)
    for name, kept in (("matrix", 1.0), ("other", 0.9)):
        sparse.save_npz(folder / f"{name}.npz", kept * sparse.eye_array(24 * 64**2, format="csr"))
    (folder / "keyed.py").write_text(PLUGIN)
    sys.path.insert(0, str(folder))
    yield folder
    sys.path.remove(str(folder))


def keys_of(folder, settings, *changes):
    (folder / "run.yaml").write_text(yaml.safe_dump(settings))
    run = Run(load_config(folder / "run.yaml", changes), folder / "out", analyses_for)
    return {path: task.fingerprint for path, task in run.tasks.items()}


@pytest.mark.parametrize("key", list(every_setting()))
def test_a_setting_changes_some_key_unless_it_is_known_to_change_no_result(files, key):
    if key in CHANGES_NO_RESULT or key.partition(".")[0] in CHANGES_NO_RESULT:
        return
    assert key in CASES, "Give it a case in GROUPS, or a reason in CHANGES_NO_RESULT."
    (base, value), (*sections, name) = CASES[key], key.split(".")
    change = f"{key}={json.dumps(value)}"
    if sections == ["data", "patches"]:
        change = f"data.patches={json.dumps([base['data']['patches'][0] | {name: value}])}"
    before, after = keys_of(files, base), keys_of(files, base, change)
    shared = before.keys() & after.keys()
    assert any(before[path] != after[path] for path in shared) or before.keys() != after.keys()
    if inputs._effect_of(tuple(key.split("."))) == inputs.Effect.MODEL:
        assert all(
            before[path] != after[path] for path in shared if path.stem not in ("spectra", "note")
        )


def test_settings_that_change_no_result_change_no_key(files):
    changes = ["ensemble.batch=1", "parts.other.seed=5", "workflow={threads: 2, qos: low}"]
    assert keys_of(files, WORK, "theory.tensor_pivot=0.002", *changes) == keys_of(files, WORK)


def test_a_setting_that_nobody_has_listed_redoes_everything(files, monkeypatch):
    monkeypatch.delitem(inputs.EFFECTS, "workflow")
    before, after = keys_of(files, FLAT), keys_of(files, FLAT, "workflow.threads=2")
    assert [path.name for path in before if before[path] == after[path]] == ["spectra.h5"]


def simulations(keys):
    return {key for path, key in keys.items() if path.parent.name in ("joint", "comparisons")}


def test_other_data_on_the_same_pixels_keep_the_simulations(files):
    before = simulations(keys_of(files, MAP))
    assert before and before == simulations(keys_of(files, MAP, "data={file: b.fits, units: uK}"))


def test_data_on_other_pixels_do_not(files):
    finer = np.random.default_rng(1).normal(size=(3, 12 * 128**2))
    healpy.write_map(files / "finer.fits", finer, coord="C", dtype=float)
    window = "instrument.pixel_window=false"
    before, after = (keys_of(files, WIDE, window, *more) for more in ([], ["data.file=finer.fits"]))
    assert simulations(before).isdisjoint(simulations(after))


def test_mocks_follow_the_choice_in_the_name_of_the_data(files):
    for name in ("two", "twin"):
        planes = np.random.default_rng(len(name)).normal(size=(2, 2, 16, 16))
        hdus = [fits.ImageHDU(own, fits.getheader(files / "a.fits")) for own in planes]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(files / f"{name}.fits")
    config = MAP | {"simulations": {"files": "twin.fits"}, "ensemble": {"size": 1}}
    first, second = (keys_of(files, config, f"data.file='two.fits[{n}]'") for n in (1, 2))
    assert simulations(first).isdisjoint(simulations(second))


def test_matrices_of_weights_follow_the_convention_of_the_data(files):
    matrix = np.array([2, 1, 1, 2.0])[:, None, None] * np.ones((16, 16))
    write_fits(files / "matrix.fits", matrix, BUNIT="uK^-2")
    config = MAP | {"instrument": NO_NOISE | {"inverse_variance_file": "matrix.fits"}}
    before, after = keys_of(files, config), keys_of(files, config, "data.polarization=IAU")
    assert simulations(before).isdisjoint(simulations(after))


STORED_KEYS = {
    "band-powers": "dc023ed771122502593c",
    "estimators": "1ea2b2d386c2871c3421",
    "foregrounds": "5c47dfe3a2a2ac8a0e27",
    "paper-small": "9202fdf6ba40f73a4d8b",
    "r-posterior": "4ae07843c90b72964763",
    "sampling": "ee3854935a2de5869b58",
}


@pytest.mark.parametrize("preset", STORED_KEYS)
def test_the_keys_of_a_preset_stay_as_users_have_stored_them(tmp_path, preset):
    """Even a renamed field can change one. Update these only beside a line in revisions.py."""
    runs = runs_of(load_config(preset), tmp_path, analyses_for).values()
    keys = [[task.fingerprint for task in run.tasks.values()] for run in runs]
    assert digest(keys) == STORED_KEYS[preset]
