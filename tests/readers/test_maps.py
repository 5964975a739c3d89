import numpy as np
import pytest
from astropy.io import fits

from lensing_core import InputError, simulate
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from tests.readers.skies import header, write_fits
from tests.support import make_model, write_config

SKY = simulate(make_model((24, 30), "TQU")).data
ON_FILE = SKY[..., ::-1]


@pytest.fixture
def load(tmp_path):
    def load(path, *changes, fields="TQU"):
        config = write_config(tmp_path, grid=None, fields=fields, data={"file": str(path)})
        return Problem(load_config(config, changes))

    return load


@pytest.mark.parametrize("projection", ["CAR", "TAN"])
@pytest.mark.parametrize(("sx", "sy"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_each_direction_of_each_axis(tmp_path, load, projection, sx, sy):
    path = write_fits(
        tmp_path / "m.fits", SKY[:, ::sy, ::sx], projection=projection, steps=(0.05 * sx, 0.05 * sy)
    )
    problem = load(path)
    assert np.array_equal(problem.footprint.maps, SKY)
    assert (problem.grid.shape, problem.grid.pixel_arcmin) == ((24, 30), 3.0)
    assert np.array_equal(problem.geometry.to_file(SKY), fits.getdata(path))


def test_declination_on_the_first_axis(tmp_path, load):
    path = write_fits(
        tmp_path / "m.fits",
        ON_FILE.swapaxes(1, 2),
        steps=(0.05, -0.05),
        CTYPE1="DEC--TAN",
        CTYPE2="RA---TAN",
    )
    assert np.array_equal(load(path).footprint.maps, SKY)


@pytest.mark.parametrize(
    ("name", "dtype"), [("m.fits.gz", ">f4"), ("m.fit", "<f4"), ("M.FITS", "<f8")]
)
def test_types_and_compression(tmp_path, load, name, dtype):
    path = write_fits(tmp_path / name, ON_FILE.astype(dtype))
    assert np.allclose(load(path, fields="QU").footprint.maps, SKY[1:], rtol=1e-6)


@pytest.mark.parametrize(
    "names", [("U", "I", "Q"), ("Q_STOKES", "U_STOKES", "TEMPERATURE"), (None, None, None)]
)
def test_one_component_per_hdu(tmp_path, load, names):
    order = ["TQU".index(name[0].replace("I", "T")) for name in names] if names[0] else range(3)
    hdus = [
        fits.ImageHDU(ON_FILE[i], header(SKY.shape), name)
        for i, name in zip(order, names, strict=True)
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "m.fits")
    assert np.array_equal(load(tmp_path / "m.fits").footprint.maps, SKY)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("K", 1e6),
        ("mK", 1e3),
        ("uK", 1),
        ("muK", 1),
        ("K_CMB", 1e6),
        ("uK_cmb", 1),
        ("Kcmb", 1e6),
        ("microK", 1),
    ],
)
def test_units(tmp_path, load, unit, factor):
    assert np.allclose(
        load(write_fits(tmp_path / "m.fits", ON_FILE / factor, BUNIT=unit)).footprint.maps, SKY
    )


def test_the_config_can_state_units_and_convention(tmp_path, load):
    path = write_fits(
        tmp_path / "m.fits", ON_FILE * [[[1]], [[1]], [[-1]]], BUNIT="counts", POLCCONV="COSMO"
    )
    assert np.array_equal(load(path, "data.units=µK", "data.polarization=iau").footprint.maps, SKY)


def test_missing_pixels_are_masked(tmp_path, load):
    maps = SKY.copy()
    maps[1, 5, 6], maps[0, 9, 9] = np.nan, -1.6375e30
    problem = load(write_fits(tmp_path / "m.fits", maps[..., ::-1].astype("f4")))
    assert np.argwhere(problem.model.window == 0).tolist() == [[5, 6], [9, 9]]
    assert np.isfinite(problem.data.as_array()).all()


def test_a_large_offset_is_removed(tmp_path, load):
    plain, raised = (
        load(write_fits(tmp_path / "m.fits", ON_FILE + c), "mask.border_deg=0.3").data[""]
        for c in (0, 1e5)
    )
    assert np.abs(raised).max() < 3 * np.abs(plain).max()


def test_odd_levels_and_open_edges_are_warned_of(tmp_path, cli):
    config = write_config(tmp_path, grid=None, maximizer={"iterations": 2})

    def printed(maps, *changes):
        path = write_fits(tmp_path / "m.fits", maps)
        return cli("maximize", config, path, "--out", tmp_path / "m.h5", *changes)

    assert "times the power of the model" in printed(0.1 * ON_FILE)
    assert "needs data.pad_deg or a border mask" in printed(
        ON_FILE[:, :15, :17], "--set", "data.pad_deg=0"
    )


def test_padding_on_request(tmp_path, load):
    model = load(write_fits(tmp_path / "m.fits", ON_FILE), "data.pad_deg=0.5").model
    assert model.grid.shape == (48, 50) and model.window.sum() == 24 * 30


@pytest.mark.parametrize(
    ("maps", "options", "cause"),
    [
        (ON_FILE, {"steps": (-0.05, 0.06)}, "must be square"),
        (ON_FILE, {"CRPIX2": -900}, "must be square"),
        (ON_FILE, {"steps": (-3, 3)}, "too wide"),
        (ON_FILE, {"projection": "TAN", "CROTA2": 30.0}, "rotated"),
        (ON_FILE, {"projection": "AIT"}, "projection"),
        (ON_FILE, {"BUNIT": "MJy/sr"}, "not a CMB temperature unit"),
        (ON_FILE, {"BUNIT": "K_RJ"}, "not a CMB temperature unit"),
        (ON_FILE, {"POLCCONV": "other"}, "POLCCONV"),
        (ON_FILE[:2], {}, "holds Q, U, but fields is TQU"),
        (ON_FILE * np.nan, {}, "no pixel with data"),
    ],
)
def test_maps_that_are_refused(tmp_path, load, maps, options, cause):
    with pytest.raises(InputError, match=cause):
        load(write_fits(tmp_path / "m.fits", maps, **options))


def test_files_that_are_refused(tmp_path, load):
    table = fits.BinTableHDU.from_columns([fits.Column("I_STOKES", "E", array=np.zeros(192))])
    table.header["PIXTYPE"] = "HEALPIX"
    table.writeto(tmp_path / "sphere.fits")
    whole = write_fits(tmp_path / "whole.fits", ON_FILE).read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[:9000])
    (tmp_path / "text.fits").write_text("hello")
    np.save(tmp_path / "pickle.npy", np.array([{}, {}]), allow_pickle=True)
    np.save(tmp_path / "bare.npy", SKY)
    for name, cause in {
        "sphere.fits": "HEALPix",
        "cut.fits": "cut short",
        "text.fits": "not a FITS",
        "pickle.npy": "not an array of numbers",
        "bare.npy": "needs a grid",
    }.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            load(tmp_path / name)


def test_masks_follow_their_own_axes_and_must_fit(tmp_path, load):
    data, mask = write_fits(tmp_path / "m.fits", ON_FILE), np.ones((24, 30))
    mask[3:6, 4:9] = 0
    fits.writeto(tmp_path / "bare.fits", mask[:, ::-1].astype(np.uint8))
    np.save(tmp_path / "mask.npy", mask > 0)
    for path in (
        write_fits(tmp_path / "same.fits", 1.0006 * mask[:, ::-1]),
        write_fits(tmp_path / "mirrored.fits", mask, steps=(0.05, 0.05)),
        tmp_path / "bare.fits",
        tmp_path / "mask.npy",
    ):
        assert np.array_equal(load(data, f"mask.file={path}").model.window, mask)
    for values, options, cause in [
        (mask, {"CRVAL1": 31.0}, "from the map"),
        (255 * mask, {}, "runs from"),
        (mask[1:], {}, "is smaller"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(data, f"mask.file={write_fits(tmp_path / 'bad.fits', values, **options)}")


def test_hits_and_inverse_variance_give_the_same_weights(tmp_path, load):
    data, hits = (
        write_fits(tmp_path / "m.fits", ON_FILE),
        np.random.default_rng(0).uniform(1, 10, (24, 30)),
    )
    expected = (9 * hits / hits.mean() * [[[1]], [[0.5]], [[0.5]]])[..., ::-1]
    white = ("instrument.ell_knee=null", "instrument.ell_max=null")
    files = {
        "hits_file": [write_fits(tmp_path / "h.fits", hits)],
        "inverse_variance_file": [
            write_fits(tmp_path / "w1.fits", expected[0, :, ::-1] * 1e12, BUNIT="K^-2"),
            write_fits(tmp_path / "w3.fits", expected[..., ::-1], BUNIT="1/uK**2"),
        ],
    }
    for key, paths in files.items():
        for path in paths:
            level = [] if key == "hits_file" else ["instrument.noise_uk_arcmin=null"]
            model = load(data, *white, *level, f"instrument.{key}={path}").model
            assert np.allclose(model.noise.pixel_weight, expected)


def test_the_sample_maps(shared, load):
    maps = shared / "samples/maps"
    problem = load(maps / "mps_flat.fits", f"mask.file={maps / 'msk_flat.fits'}")
    with fits.open(maps / "mps_flat.fits") as hdus:
        assert np.array_equal(problem.footprint.maps, [hdu.data[:, ::-1] for hdu in hdus])
    assert problem.patch.shape == (89, 119)
    assert problem.patch.pixel_arcmin == pytest.approx(60 * 0.3357, rel=1e-3)
    assert problem.model.window.max() == 1
    with pytest.raises(InputError, match="100° wide"):
        load(maps / "test.fits")
