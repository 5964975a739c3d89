"""Patches of HEALPix and CAR maps, against the harmonic sum at each pixel of the patch's WCS."""

import tracemalloc

import ducc0
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from lensing_core import Grid, InputError, Theory, simulate
from lensing_core.config.loading import load_config
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.problem import Problem
from tests.campaign.runs import summary, work
from tests.readers.skies import header, write_fits
from tests.support import relative, write_config

healpy, enmap = pytest.importorskip("healpy"), pytest.importorskip("pixell.enmap")
full_sky = pytest.importorskip("benchmarks.common.full_sky")
NSIDE, ELL_MAX, PIXEL = (
    256,
    240,
    30,
)  # nothing near the Nyquist frequency, which a patch cannot hold
GRID = {"shape": [20, 25], "pixel_arcmin": PIXEL}
INSTRUMENT = {"noise_uk_arcmin": 5, "beam_fwhm_arcmin": 40, "ell_max": 300}


@pytest.fixture(scope="module")
def teb():
    rng, spectra = np.random.default_rng(0), Theory.planck2015().after_lensing
    beam = healpy.gauss_beam(np.radians(1), ELL_MAX) ** 2
    return np.array(
        [full_sky.gaussian(row[: ELL_MAX + 1] * beam, ELL_MAX, rng) for row in spectra[:3]]
    )


@pytest.fixture(scope="module")
def sphere(teb):
    return healpy.alm2map(teb, NSIDE)


def write(path, maps, **options):
    defaults = {"coord": "C", "column_units": "uK", "extra_header": [("POLCCONV", "COSMO")]}
    healpy.write_map(path, maps, dtype=np.float64, overwrite=True, **defaults | options)
    return path


@pytest.fixture
def cut(tmp_path):
    def cut(path, ra=30, dec=-55, *changes, **settings):
        data = {"file": str(path), "patches": [{"ra_deg": ra, "dec_deg": dec}]}
        base = {"grid": GRID, "fields": "TQU", "instrument": INSTRUMENT, "data": data}
        return Problem(load_config(write_config(tmp_path, **base | settings), changes))

    return cut


def on_the_wcs(teb, wcs, shape):
    """T, Q and U on a file's pixels: on the meridians, and turned to the pixel axes."""
    y, x = np.indices(shape)
    here = wcs.pixel_to_world(x, y)
    longitude, latitude = here.spherical.lon.rad, here.spherical.lat.rad
    where = np.stack([np.pi / 2 - latitude.ravel(), longitude.ravel()], axis=1)
    t, (q, u) = (
        ducc0.sht.synthesis_general(alm=a, spin=s, lmax=ELL_MAX, loc=where, epsilon=1e-9)
        for a, s in ((teb[:1], 0), (teb[1:], 2))
    )
    # Position angles run from north to east. A projection's shear turns the two axes oppositely.
    up = np.exp(1j * here.position_angle(wcs.pixel_to_world(x, y + 1e-4)).rad)
    left = np.exp(1j * here.position_angle(wcs.pixel_to_world(x - 1e-4, y)).rad)
    on_meridians = (q + 1j * u).reshape(shape)
    on_axes = on_meridians * up * left / 1j
    return (np.array([t.reshape(shape), p.real, p.imag]) for p in (on_meridians, on_axes))


def errors(problem, teb):
    """The relative error of T and of Q and U, in the pixels that are not masked."""
    wcs = WCS(fits.Header.fromstring(problem.geometry.header))
    _, expected = on_the_wcs(teb, wcs, problem.patch.shape)
    maps, used = (
        problem.geometry.to_file(m) for m in (problem.footprint.maps, problem.footprint.observed)
    )
    return [
        relative(maps[part][:, used], expected[part][:, used]) for part in (slice(1), slice(1, 3))
    ]


@pytest.mark.parametrize(("ra", "dec"), [(30, -55), (359, 3), (90, 42), (200, 88), (10, -90)])
def test_a_healpix_patch_anywhere(tmp_path, cut, teb, sphere, ra, dec):
    problem = cut(write(tmp_path / "sky.fits", sphere), ra, dec)
    assert max(errors(problem, teb)) < 1e-3
    assert problem.patch.shape == (20, 25) and problem.model.cut_out


@pytest.mark.parametrize(
    ("ra", "dec", "flips"),
    [(30, -55, (1, 1)), (180, 10, (-1, 1)), (0, 60, (1, -1)), (77, -89, (1, 1))],
)
def test_a_car_patch_anywhere(tmp_path, cut, teb, ra, dec, flips):
    from pixell import curvedsky

    maps = curvedsky.alm2map(
        teb, enmap.zeros((3, *(g := enmap.fullsky_geometry(res=np.radians(1 / 3)))[0]), g[1])
    )
    enmap.write_map(str(tmp_path / "car.fits"), maps[:, :: flips[0], :: flips[1]])
    assert max(errors(cut(tmp_path / "car.fits", ra, dec), teb)) < 1e-3


def test_orderings_units_conventions_and_partial_skies(tmp_path, cut, sphere):
    plain = cut(write(tmp_path / "plain.fits", sphere)).footprint.maps
    south = np.where(np.arange(sphere.shape[1]) > 0.7 * sphere.shape[1], sphere, healpy.UNSEEN)
    extra = ["HITS", "II_COV"]
    paths = [
        write(tmp_path / "nested.fits", healpy.reorder(sphere, r2n=True), nest=True),
        write(tmp_path / "partial.fits", south, partial=True),
        write(tmp_path / "kelvin.fits.gz", 1e-6 * south, column_units="K_CMB"),
        write(tmp_path / "rows.fits", sphere, fits_IDL=False),
        write(tmp_path / "iau.fits", sphere * [[1], [1], [-1]], extra_header=[("POLCCONV", "IAU")]),
        write(
            tmp_path / "planck.fits",
            sphere[[2, 0, 1, 0, 0]],
            column_names=["U_STOKES", "I_STOKES", "Q_STOKES", *extra],
        ),
    ]
    for path in paths:
        assert np.allclose(cut(path).footprint.maps, plain, atol=1e-6), path.name


def test_blank_pixels_are_masked_and_do_not_ring(tmp_path, cut, teb, sphere):
    holed = sphere.copy()
    holed[:, healpy.query_disc(NSIDE, healpy.ang2vec(32, -54, lonlat=True), 0.012)] = healpy.UNSEEN
    holed[:, healpy.pix2ang(NSIDE, np.arange(holed.shape[1]), lonlat=True)[1] < -58] = 0
    problem = cut(write(tmp_path / "sky.fits", holed))
    assert 0.5 < problem.footprint.observed.mean() < 0.75 and not problem.footprint.mask[11, 14]
    assert max(errors(problem, teb)) < 0.03


def test_a_galactic_mask_hides_a_source_in_an_equatorial_map(tmp_path, cut, teb, sphere):
    source, bright = SkyCoord(32 * units.deg, -54 * units.deg), sphere.copy()
    bright[:, healpy.ang2pix(NSIDE, 32, -54, lonlat=True)] = 1e5
    mask = np.ones(12 * 512**2)
    mask[healpy.query_disc(512, source.galactic.cartesian.xyz.value, 0.01)] = 0
    mask_file = str(write(tmp_path / "mask.fits", mask, coord="G"))
    problem = cut(write(tmp_path / "sky.fits", bright), mask={"file": mask_file})
    assert 5 < np.sum(problem.footprint.mask == 0) < 40 and max(errors(problem, teb)) < 0.03


def test_white_noise_keeps_its_level_and_the_depth_is_relative_to_the_whole_map(tmp_path, cut):
    latitude = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
    hits = np.where(latitude < -55, 5.0, 1.0)
    variance = (2 / healpy.nside2resol(NSIDE, arcmin=True)) ** 2 * hits.mean() / hits
    noise = np.random.default_rng(0).standard_normal((3, len(hits))) * np.sqrt(
        [[1], [2], [2]] * variance
    )
    files = {
        "hits_file": write(tmp_path / "hits.fits", healpy.ud_grade(hits, 512, power=-2)),
        "inverse_variance_file": write(
            tmp_path / "ivar.fits", 1e12 / variance, column_units="K^-2"
        ),
    }
    grid, path = {"shape": [60, 60], "pixel_arcmin": PIXEL}, write(tmp_path / "n.fits", noise)
    nothing = Theory(
        *(0 * getattr(Theory.planck2015(), n) for n in ("unlensed", "potential", "tensor"))
    )
    for key, file in files.items():
        level = {"noise_uk_arcmin": 2} if key == "hits_file" else {}
        problem = cut(path, grid=grid, instrument={key: str(file)} | level)
        problem.theory = nothing
        weights = problem.footprint.weights.on_patch
        assert weights[0, [5, -5], 30] == pytest.approx(
            (PIXEL / 2) ** 2 * np.array([5, 1]) / hits.mean(), rel=2e-3
        )
        for data in (problem.data.as_array(), simulate(problem.model).data):
            whitened = data * np.sqrt(problem.model.noise.pixel_weight)
            assert np.sum(whitened**2) / weights.size == pytest.approx(1, abs=0.05)
            assert abs(np.sum(whitened[..., 1:] * whitened[..., :-1]) / weights.size) < 0.04


def test_the_window_of_healpix_pixels_is_that_of_averaging_them():
    coarse, fine, ell_max = 32, 256, 64
    alm = full_sky.gaussian(np.ones(ell_max + 1), ell_max, np.random.default_rng(0))
    averaged = healpy.map2alm(healpy.ud_grade(healpy.alm2map(alm, fine), coarse), ell_max)
    measured = healpy.alm2cl(averaged, alm) / healpy.alm2cl(alm)
    side = healpy.nside2resol(coarse, arcmin=True)
    ours = PixelWindow(side, side, healpix=True).on(Grid((2, 200), 108))[0]  # ℓx = 0, 1, 2, …
    assert measured[60:].mean() < 0.87
    assert measured[10:] == pytest.approx(ours[10:65], abs=0.01)


def test_the_input_pixel_window_is_in_the_beam_unless_switched_off(tmp_path, cut, sphere):
    path = write(tmp_path / "sky.fits", sphere)
    on, off = cut(path).model, cut(path, 30, -55, "instrument.pixel_window=false").model
    assert (on.beam / off.beam)[np.abs(on.grid.ell - 290) < 10] == pytest.approx(0.942, abs=0.006)


def test_exports_carry_the_patchs_wcs_and_a_runs_data_serve_as_input(tmp_path, cut, cli, sphere):
    cut(write(tmp_path / "sky.fits", sphere, coord="G"), 120, -55, fields="QU")
    config = tmp_path / "run.yaml"
    assert work(config, tmp_path / "out")[1] == 0
    cli("maximize", config, tmp_path / "sky.fits", "--out", tmp_path / "a.h5")
    cli("maximize", config, tmp_path / "out/data.h5", "--out", tmp_path / "b.h5")
    maps = []
    for name in ("a.h5", "b.h5", "out"):
        cli("export", tmp_path / name, "--out", tmp_path / "fits")
        kappa, cards = fits.getdata(tmp_path / "fits/kappa.fits", header=True)
        centre = WCS(cards).pixel_to_world(12, 9.5)
        assert kappa.shape == (20, 25) and (centre.l.deg, centre.b.deg) == pytest.approx((120, -55))
        maps.append(kappa)
    assert relative(maps[1], maps[0]) < 0.02 and relative(maps[2], maps[0]) < 0.02


def test_a_flat_map_whose_q_and_u_refer_to_the_meridians(tmp_path, teb, caplog):
    cards = header((20, 25), "TAN", (-0.5, 0.5), dec=-60, BUNIT="uK", POLCCONV="COSMO")
    on_meridians, on_axes = on_the_wcs(teb, WCS(cards), (20, 25))
    fits.writeto(tmp_path / "m.fits", on_meridians, cards)

    def read(axes):
        data = {"file": "m.fits", "polarization_axes": axes}
        config = write_config(tmp_path, grid=None, fields="TQU", data=data)
        return Problem(load_config(config)).footprint.maps[..., ::-1]

    assert (
        relative(read("meridians")[1:], on_axes[1:])
        < 1e-3
        < relative(on_meridians[1:], on_axes[1:]) / 50
    )
    assert np.array_equal(read("pixels"), on_meridians)


def test_patches_with_other_masks_get_their_own_simulations(tmp_path, cli, sphere):
    holed = sphere.copy()
    holed[:, healpy.query_disc(NSIDE, healpy.ang2vec(100, 0, lonlat=True), 0.02)] = healpy.UNSEEN
    patches = [{"ra_deg": ra, "dec_deg": 0} for ra in (0, 100, 12.6)]  # the first and last abut
    config = write_config(
        tmp_path,
        grid=GRID,
        instrument=INSTRUMENT,
        data={"file": str(write(tmp_path / "sky.fits", holed)), "patches": patches},
        ensemble={"size": 2},
        r_grid=[0.05, 0.1],
        also=["quadratic"],
        mean_field={"quadratic_simulations": 2},
    )
    made, failures = work(config, tmp_path / "out")
    assert [p["simulations_of"] for p in summary(tmp_path / "out")["patches"]] == [0, 1, 0]
    assert not failures and {name[8:11] for name in made if "mean_field" in name} == {"000", "001"}
    at_theory = sum(p["chi2"] for p in summary(tmp_path / "out")["patches"])
    assert summary(tmp_path / "out", "r_slice")["chi2"][0] == pytest.approx(at_theory, abs=1)
    assert "works on one" in cli(
        "maximize", config, tmp_path / "sky.fits", "--out", tmp_path / "x.h5", status=2
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("data.patches=[{ra_deg: 30, dec_deg: 60}]", "off the map"),
        ("data.patches=[{ra_deg: 30, dec_deg: 3}]", "mostly blank"),
        ("data.patches=[{ra_deg: 30, dec_deg: -50}, {ra_deg: 45, dec_deg: -50}]", "overlap"),
        ("data.patches=[{ra_deg: 30, dec_deg: -95}]", "dec_deg"),
        ("data.patches=[{ra: 30, dec_deg: -5}]", "Did you mean ra_deg"),
        ("data.patches=null", "data.patches"),
        ("grid.shape=[100, 20]", "too wide for a flat sky"),
        ("grid=null", "needs a grid"),
        ("data.periodic=true", "never periodic"),
        ("data.file=[sky.fits, sky.fits]", "file is a list"),
        ("data.file=flat.fits", "is neither"),
        ("data.file=unordered.fits", "no ORDERING"),
        ("data.file=short.fits", "cut short"),
        ("data.file=coarse.fits", "Lower instrument.ell_max to 153"),
    ],
)
def test_bad_patches_are_refused_before_any_work(tmp_path, cut, cli, sphere, change, cause):
    south = np.where(np.arange(sphere.shape[1]) > sphere.shape[1] / 2, sphere, healpy.UNSEEN)
    cut(write(tmp_path / "sky.fits", south))
    write_fits(tmp_path / "flat.fits", np.ones((3, 8, 8)), projection="TAN")
    write(tmp_path / "coarse.fits", np.ones((3, 12 * 64**2)))
    fits.delval(write(tmp_path / "unordered.fits", np.ones((3, 12))), "ORDERING", ext=1)
    (tmp_path / "short.fits").write_bytes((tmp_path / "sky.fits").read_bytes()[:100_000])
    printed = cli(
        "run", tmp_path / "run.yaml", "--out", tmp_path / "out", "--set", change, status=2
    )
    assert cause in printed and not (tmp_path / "out").exists()


def test_flat_maps_that_overlap_are_refused(tmp_path, cli):
    rng = np.random.default_rng(0)
    for name, ra in (("a", 30.0), ("b", 31.0)):
        write_fits(tmp_path / f"{name}.fits", rng.standard_normal((2, 32, 32)), CRVAL1=ra)
    np.save(tmp_path / "c.npy", rng.standard_normal((2, 32, 32)))
    for files in (["a.fits", "b.fits"], ["c.npy", "c.npy"]):
        config = write_config(tmp_path, data={"file": files})
        assert "overlap" in cli("run", config, "--out", tmp_path / "out", status=2)
    with pytest.raises(InputError, match=r"data\.file: there is no file"):
        load_config(write_config(tmp_path, data={"file": ["a.fits", "missing.fits"]}))


def test_a_patch_of_nside_4096_needs_little_memory(tmp_path, cut):
    """The file is sparse: 2.4 GB in name, with values only in the northern cap."""
    columns = [fits.Column(name, "1024E", "uK") for name in ("T", "Q", "U")]
    table = fits.BinTableHDU.from_columns(columns, nrows=1)
    rows = 12 * 4096**2 // 1024
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=4096, NAXIS2=rows)
    with (tmp_path / "large.fits").open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + table.header.tostring()).encode())
        start = file.tell()
        np.ones(300 * 3 * 1024, ">f4").tofile(file)
        file.truncate(start + -(-rows * 3 * 4096 // 2880) * 2880)
    tracemalloc.start()
    maps = cut(
        tmp_path / "large.fits", 0, 90, grid={"shape": [32, 32], "pixel_arcmin": 3}
    ).footprint.maps
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert maps[0] == pytest.approx(1, abs=1e-3) and peak < 100e6
