"""Maps and matrices as surveys save them, and the bad input that the second stage refuses."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import sparse

from benchmarks.large_scales.runs import write_pixels
from lensing_core import InputError
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import checked_runs
from lensing_core.config.loading import load_config
from lensing_core.model.sphere.operators import Filtering, Synthesis
from lensing_core.readers.sphere import matrix as matrices
from lensing_core.readers.sphere.channel import SphereChannelReader
from lensing_core.sky.multipoles import Multipoles
from tests.large_scales import skies
from tests.large_scales.skies import config_in
from tests.support import relative

MATRIX = {"observation_matrix": {"file": "matrix.npz", "ordering": "ring"}}


def reader_of(path, *changes):
    return SphereChannelReader("", load_config(path, changes))


@pytest.mark.parametrize("name", ["equal", "unequal"])
def test_our_operator_makes_toasts_filtered_map(shared, tmp_path, name):
    stem = shared / "samples/toast" / name
    instrument = {
        "noise_uk_arcmin": None,
        "inverse_variance_file": f"{stem}_filtered_invcov.fits",
        "observation_matrix": {"file": f"{stem}_obs_matrix.npz"},
    }
    config = config_in(tmp_path, data={"file": f"{stem}_filtered_map.fits"}, instrument=instrument)
    reader = reader_of(config)
    channel, sky = reader.channel(tmp_path), 1e6 * healpy.read_map(f"{stem}_input_map.fits", None)
    assert channel.fields == {"equal": "QU", "unequal": "TQU"}[name]
    pixels = healpy.vec2pix(healpy.get_nside(sky), *channel.depth.pixels.directions)
    ours = Filtering(channel.depth.matrix).apply(sky[None, -len(channel.fields) :, None, pixels])[0]
    assert relative(ours[-2:], reader.read(reader.config.data.file)[-2:]) < 1e-5
    assert isinstance(channel.depth.matrix.values, np.memmap)


def test_a_matrix_in_any_order_and_convention_is_the_same_operator(tmp_path):
    filtered = skies.save_matrix(tmp_path / "matrix.npz")(maps := skies.observed(0))
    count, matrix = 12 * skies.NSIDE**2, sparse.load_npz(tmp_path / "matrix.npz")
    mixed = matrix + 0.1 * sparse.csr_array(np.kron([[0, 1], [1, 0]], np.eye(count))) @ matrix
    order = healpy.nest2ring(skies.NSIDE, np.arange(count))
    order, signs = np.r_[order, order + count], sparse.diags_array(np.repeat([1.0, -1.0], count))
    sparse.save_npz(tmp_path / "matrix.npz", (signs @ mixed @ signs).tocsr()[order][:, order])
    skies.save(tmp_path / "sky.fits", filtered)
    nested = {"observation_matrix": {"file": "matrix.npz"}}
    channel = reader_of(config_in(tmp_path, instrument=nested), "data.polarization=IAU").channel(
        tmp_path
    )
    places = np.searchsorted(
        skies.PIXELS, healpy.vec2pix(skies.NSIDE, *channel.depth.pixels.directions)
    )
    ours = Filtering(channel.depth.matrix).apply(maps[None, :, None, places])[0, :, 0]
    assert relative(ours, (filtered + 0.1 * filtered[::-1])[:, places]) < 1e-5


@pytest.mark.parametrize("projection", ["CAR", "ZEA"])
def test_an_image_has_its_sky_at_its_own_pixels(tmp_path, projection):
    from pixell import curvedsky, enmap

    wcs, modes = WCS(naxis=2), skies.modes(0)
    wcs.wcs.ctype, wcs.wcs.cdelt = [f"RA---{projection}", f"DEC--{projection}"], [-0.5, 0.5]
    wcs.wcs.crval, wcs.wcs.crpix = (
        ([20, 0], [16, 120]) if projection == "CAR" else ([20, -60], [16, 16])
    )
    maps = curvedsky.alm2map(modes, enmap.zeros((3, 30, 32), wcs))
    header = wcs.to_header()
    header.update(BUNIT="uK", POLCCONV="COSMO")
    fits.writeto(tmp_path / "sky.fits", np.asarray(maps), header)
    reader = reader_of(config_in(tmp_path, data={"polarization_axes": "meridians"}))
    ours = modes[None, 1:, None] * np.where(healpy.Alm.getlm(skies.TOP)[1], 2**0.5, 1)
    expected = Synthesis(Multipoles(skies.TOP, skies.TOP), reader.pixels, skies.TOP).apply(ours)[0]
    assert relative(reader.read(tmp_path / "sky.fits"), expected) < 2e-3
    cosine = np.cos(np.radians((np.arange(30) - 119) / 2)).mean() if projection == "CAR" else 1
    assert reader.pixels.areas.sum() == pytest.approx(240 * np.radians(1) ** 2 * cosine, rel=1e-3)


def refusal(config, *changes):
    with pytest.raises(InputError) as caught:
        checked_runs(load_config(config, changes), config.parent / "out", analyses_for, False)
    assert not (config.parent / "out").exists()
    return str(caught.value)


def leaking(matrix):
    count = matrix.shape[0] // 2
    of_t = matrix[:count, :count]
    return sparse.block_array([[of_t, None], [sparse.vstack([0.01 * of_t] * 2), matrix]]).tocsr()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda matrix: matrix[:1536, :1536], "has 1,536 rows, but"),
        (lambda matrix: matrix[:3072], "not square"),
        (lambda matrix: 3e5 * matrix, "noise-weighted"),
        (lambda matrix: matrix.tocoo(), "stored as coo"),
        (lambda matrix: np.nan * matrix, "NaN"),
        (leaking, "leaks T into Q and U, but"),
    ],
)
def test_a_wrong_matrix_is_refused_by_name(tmp_path, change, words):
    skies.save_matrix(path := tmp_path / "matrix.npz")
    sparse.save_npz(path, change(sparse.load_npz(path)))
    said = refusal(config_in(tmp_path, instrument=MATRIX))
    assert words in said and "matrix.npz" in said


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("instrument.observation_matrix.ordering=nested", "its ordering is not nested"),
        ("instrument.observation_matrix.file=matrix.0.100.indptr.npy", "one of TOAST's slices"),
        ("instrument.observation_matrix.file=cut.npz", "cut.npz is damaged"),
        ("use=[lensing, large_scales]", "matrix.npz cannot serve lensing"),
        ("large_scales.ell_max=60", "sky.fits hold only ℓ ≤ 47"),
        ("large_scales.fit=[A_phi]", "A_phi needs the model of a patch"),
        ("large_scales.fit=[A_dust]", "a foreground that the config lacks"),
        ("large_scales.bands.EE=[2, 20]", "bands are of BB alone"),
        ("large_scales.bands.BB=[2, 40, 60]", "outside the range"),
        ("large_scales=null", "no channel serves lensing"),
        ("parameters.fit=[r]", "parameters needs a channel that serves lensing"),
        ("instrument.ell_x_min=10", "describe a flat patch"),
        ("fields=T", "fits B modes"),
    ],
)
def test_bad_settings_are_refused_before_any_work(tmp_path, change, words):
    skies.save_matrix(path := tmp_path / "matrix.npz")
    np.save(tmp_path / "matrix.0.100.indptr.npy", np.arange(3))
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:5000])
    assert words in refusal(config_in(tmp_path, instrument=MATRIX), change)


def test_a_matrix_that_will_not_fit_in_memory(tmp_path, monkeypatch):
    skies.save_matrix(tmp_path / "matrix.npz")
    monkeypatch.setattr(matrices, "available_memory", lambda: matrices.BASE_BYTES + 1000)
    assert "matrix.npz needs 0.4 GiB of memory" in refusal(config_in(tmp_path, instrument=MATRIX))


def test_a_flat_map_without_coordinates_has_no_place(tmp_path):
    np.save(tmp_path / "flat.npy", np.random.default_rng(0).normal(size=(2, 16, 16)))
    flat = {"data": {"file": "flat.npy"}, "grid": {"shape": [16, 16], "pixel_arcmin": 60}}
    for use in (["large_scales"], None):
        assert "flat.npy has no place on the sphere" in refusal(
            config_in(tmp_path, use=use, **flat)
        )


def test_channels_must_differ_and_share_a_frame(tmp_path):
    write_pixels(tmp_path / "other.fits", skies.NSIDE, skies.PIXELS, skies.observed(1))
    config = config_in(tmp_path, use=["large_scales"], channels={"a": {}, "b": {}})
    assert "a and b have the same map" in refusal(config)
    changes = "channels.b.data.file=other.fits", "channels.b.data.frame=galactic"
    assert "a is equatorial and b galactic" in refusal(config, *changes)
