"""Splits, under a noise that is not the config's."""

import shutil

import healpy
import numpy as np
import pytest
from astropy.io import fits

from benchmarks.large_scales.runs import mocks_of, second_stage, write_pixels
from lensing_core import InputError
from lensing_core.config.loading import load_config
from lensing_core.infer.large_scales.splits import effective_differences
from lensing_core.readers.problem import Problem
from tests.large_scales import skies
from tests.large_scales.skies import config_in

ALONE = {"use": ["large_scales"]}
LEVEL, KNEE, SKIES = 12.0, 8.0, 32
INSTRUMENT = {"noise_uk_arcmin": LEVEL, "ell_knee": KNEE}


def splits_of(seed, level, knee, depths=(1, 1, 1, 1)):
    sky, each = healpy.alm2map(skies.modes(seed), skies.NSIDE)[1:, skies.PIXELS], []
    for k, depth in enumerate(np.array(depths) * len(depths) / np.sqrt(np.sum(np.square(depths)))):
        noise = skies.noise(100 * seed + k, level) + skies.slow_noise(100 * seed + k, level, knee)
        each.append(sky + depth * noise)
    return np.array(each)


def with_splits(folder, splits, **changes):
    for k, maps in enumerate(splits):
        skies.save(folder / f"split_{k}.fits", maps)
    data = {"file": None, "splits": [f"split_{k}.fits" for k in range(len(splits))]}
    return config_in(folder, **{"data": data, "instrument": INSTRUMENT, **ALONE} | changes)


@pytest.mark.parametrize("depths", [(1, 1, 1, 1), (1, 2)])
def test_noise_that_is_not_the_configs_is_measured_and_leaves_r_alone(tmp_path, depths):
    for k in range(SKIES):
        wrong, right = (
            splits_of(k + 1, 1.2 * LEVEL, 1.5 * KNEE, depths),
            splits_of(k + 1, LEVEL, KNEE, depths),
        )
        for kind, splits in (("a", wrong), ("b", right)):
            for number, maps in enumerate(splits):
                skies.save(tmp_path / f"mocks/{kind}{k:02d}_{number}.fits", maps)
    data, stage = splits_of(0, 1.2 * LEVEL, 1.5 * KNEE, depths), {"simulations": 64}
    config = with_splits(tmp_path, data, large_scales=stage)
    patterns = [f"{tmp_path}/mocks/*_{number}.fits" for number in range(len(depths))]
    found = mocks_of(config, tmp_path / "out", {"": {"splits": patterns}})
    noise = found["noise"][""]
    assert noise["noise_uk_arcmin"] == pytest.approx(
        {"config": LEVEL, "measured": 1.2 * LEVEL}, 0.1
    )
    assert noise["ell_knee"] == pytest.approx({"config": KNEE, "measured": 1.5 * KNEE}, 0.25)
    assert found["null_tests"]["splits"]["passed"]
    (wrong, right), sigma = (
        np.reshape(found["mock_estimates"], (2, -1)),
        np.median(found["mock_sigmas"]),
    )
    shifts = (wrong - right) / sigma
    assert abs(shifts.mean()) < 3 * shifts.std() / SKIES**0.5 < 0.5
    assert abs(wrong.mean() - skies.TRUE_R) < 3 * sigma * (1 / SKIES + 1 / 64) ** 0.5
    assert 0.65 < wrong.std() / sigma < 1.4

    skies.save(tmp_path / "sky.fits", data.mean(axis=0))
    plain = second_stage(config_in(tmp_path, instrument=INSTRUMENT, **ALONE), tmp_path / "plain")
    assert plain["estimate"][0] - found["estimate"][0] > sigma


def test_a_wrong_gain_fails_the_null_test(tmp_path):
    splits = splits_of(0, LEVEL / 8, KNEE)
    splits[0] *= 1.3
    config = with_splits(tmp_path, splits, large_scales={"simulations": 32})
    assert not second_stage(config, tmp_path / "out")["null_tests"]["splits"]["passed"]


@pytest.mark.parametrize(("variances", "expected"), [((1, 1), 1), ((1, 3), 2), ((1,) * 8, 7)])
def test_unequal_splits_scatter_as_more_equal_ones_do(variances, expected):
    rng, shape = np.random.default_rng(0), (2, 1, 100_000)
    splits = rng.normal(0, 3, shape) + [rng.normal(0, v**0.5, shape) for v in variances]
    assert effective_differences(splits, np.ones(shape)) == expected


def test_splits_without_a_file_are_coadded_for_lensing(tmp_path):
    splits = np.random.default_rng(0).normal(0, 3, (3, 2, 32, 32))
    for k, maps in enumerate(splits):
        np.save(tmp_path / f"{k}.npy", maps)
    np.save(tmp_path / "other.npy", 2 * splits[0])
    (path := tmp_path / "run.yaml").write_text(
        "fields: QU\ngrid: {shape: [32, 32], pixel_arcmin: 3}\ninstrument: {noise_uk_arcmin: 5}\n"
        "data: {splits: [0.npy, 1.npy, 2.npy], periodic: true}"
    )
    assert np.allclose(Problem(load_config(path)).footprint.maps, splits.mean(axis=0))
    beside = Problem(load_config(path, ["data.file=other.npy"]))
    assert np.allclose(beside.footprint.maps, 2 * splits[0])


def other_pixels(path):
    write_pixels(path, 32, np.arange(12288), np.random.default_rng(0).normal(0, 0.1, (2, 12288)))


def other_units(path):
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(TUNIT2="mK_CMB", TUNIT3="mK_CMB")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: shutil.copy(path.with_name("split_0.fits"), path), "is the same as"),
        (other_pixels, "does not have the pixels of"),
        (other_units, "in other units"),
        (lambda path: skies.save(path, 1e-3 * skies.observed(1)), "seems to be in other units"),
    ],
)
def test_unlike_splits_are_refused(tmp_path, spoil, cause):
    config = with_splits(tmp_path, splits_of(0, LEVEL, KNEE, (1, 1)))
    spoil(tmp_path / "split_1.fits")
    with pytest.raises(InputError, match=cause) as error:
        second_stage(config, tmp_path / "out")
    assert "split_0.fits" in str(error.value) and "split_1.fits" in str(error.value)
    assert not (tmp_path / "out").exists()


def test_wrong_numbers_of_splits_and_mocks_are_refused(tmp_path):
    for k in range(6):
        skies.save(tmp_path / f"{k}.fits", skies.observed(k))

    def refused(first, second, match):
        config = config_in(
            tmp_path, data={"file": None}, channels={"a": first, "b": second}, **ALONE
        )
        with pytest.raises(InputError, match=match):
            second_stage(config, tmp_path / "out")

    two, three = ({"data": {"splits": [f"{k}.fits" for k in s]}} for s in ((0, 1), (2, 3, 4)))
    one, other = ({"data": {"file": f"{k}.fits"}} for k in (4, 5))
    refused(two, {"data": {"splits": ["2.fits"]}}, r"2\.fits is one split alone")
    refused(two, three, r"a\.data\.splits has 2 .*0\.fits.*b\.data\.splits has 3 .*2\.fits")
    refused(two, other, r"b\.data\.splits has none")
    refused(one | {"mocks": "[01].fits"}, other | {"mocks": "2.fits"}, r"mocks differ.*0\.fits")
    refused(one | {"mocks": "none*"}, other, "no file matches")
