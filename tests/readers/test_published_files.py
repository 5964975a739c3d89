"""Files as surveys publish them. Each must give what its plain twin gives, or say why not."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

from lensing_core import InputError, Theory, simulate
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from lensing_core.readers.released_keys import corrections_to_maps
from tests.readers.skies import header, write_fits
from tests.support import make_model, write_config

healpy = pytest.importorskip("healpy")
NSIDE, PIXELS = 64, 12 * 64**2
SPHERE = np.random.default_rng(0).standard_normal((3, PIXELS)) * np.c_[[60, 0.6, 0.6]]
FLAT = simulate(make_model((48, 48), "TQU")).data[:, :32, :32]
STATED = {"BUNIT": "uK", "POLCCONV": "COSMO"}
STOKES = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")
ELL = np.arange(4000.0)
BEAM = np.exp(-((ELL / 2700) ** 2) / 2)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(columns, name=None, **cards):
    made = [fits.Column(key, "K" if key == "PIXEL" else "D", array=v) for key, v in columns.items()]
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    usual = {"ORDERING": "RING", "NSIDE": NSIDE, "COORDSYS": "C"} | STATED
    hdu.header.update({key: value for key, value in (usual | cards).items() if value})
    return hdu


def save(name, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name, overwrite=True)
    return name


def plain_sphere(name="plain.fits", **cards):
    return save(name, table(dict(zip(STOKES, SPHERE, strict=True)), **cards))


def hole(radius_deg, frame="C"):
    centre = healpy.Rotator(coord=["C", frame])(30, -40, lonlat=True)
    nearness = healpy.ang2vec(*centre, lonlat=True).ravel() @ healpy.pix2vec(NSIDE, range(PIXELS))
    return 1.0 * (nearness < np.cos(np.radians(radius_deg)))


def problem_of(folder_config, *changes):
    problem = Problem(load_config(folder_config, changes))
    _ = problem.data.as_array()
    return problem


@pytest.fixture
def patch(tmp_path):
    def read(file, *changes, fields="QU", **instrument):
        config = write_config(
            tmp_path,
            grid={"shape": [16, 16], "pixel_arcmin": 60},
            fields=fields,
            instrument={"ell_max": 140} | (instrument or {"noise_uk_arcmin": 20}),
            data={"file": file, "patches": [{"ra_deg": 30, "dec_deg": -40}]},
        )
        return problem_of(config, *changes)

    return read


@pytest.fixture
def flat(tmp_path):
    def read(file, *changes, fields="QU"):
        config = write_config(tmp_path, fields=fields, data={"file": str(file)})
        return problem_of(config, *changes)

    write_fits(tmp_path / "flat.fits", FLAT, **STATED)
    return read


@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
@pytest.mark.parametrize("layout", ["named", "cut sky", "columns named alike", "by order"])
def test_a_component_in_each_extension(patch, layout, fields):
    kept = np.flatnonzero(hole(60) == 0)

    def extension(name, values):
        if layout == "cut sky":
            others = {"N_OBS": 100.0 + kept % 7, "SERROR": 1.0 + kept % 5}
            return table({"PIXEL": kept, "SIGNAL": values[kept]} | others, name)
        return table(
            {name if layout == "named" else "T": values}, name if "alike" in layout else None
        )

    order = [0, 1, 2] if layout == "by order" else [2, 0, 1]
    save("odd.fits", *(extension(STOKES[i], SPHERE[i]) for i in order))
    odd, plain = patch("odd.fits", fields=fields), patch(plain_sphere(), fields=fields)
    assert np.array_equal(odd.data.as_array(), plain.data.as_array())


def test_extensions_that_are_alternatives_are_listed_and_can_be_chosen(patch, caplog):
    halves = [table(dict(zip(STOKES, k * SPHERE, strict=True)), f"HALF{k}") for k in (2, 1)]
    patch(save("two.fits", *halves))
    assert "HALF2, HALF1" in caplog.text
    for choice in ("[half1]", "[2]", "[HALF1][Q_POLARISATION,3]"):
        assert np.array_equal(patch(f"two.fits{choice}").data[""], patch(plain_sphere()).data[""])
    with pytest.raises(InputError, match=r"has no column Q\. Its columns are TEMPERATURE"):
        patch("two.fits[1][Q]")


@pytest.mark.parametrize(("fields", "radius"), [("T", 2), ("QU", 3), ("TQU", 3)])
def test_masks_in_the_columns_of_the_map(patch, fields, radius):
    columns = dict(zip(STOKES, SPHERE, strict=True)) | {"TMASK": hole(2), "PMASK": hole(3)}
    save("all.fits", table(columns)), save("mask.fits", table({"T": hole(radius)}))
    odd, plain = (patch("all.fits", f"mask.file={m}.fits", fields=fields) for m in ("all", "mask"))
    assert (
        np.array_equal(odd.data.as_array(), plain.data.as_array()) and odd.model.window.min() == 0
    )


def test_one_of_several_masks_must_be_chosen(patch):
    save("masks.fits", table({"GAL060": hole(3), "GAL080": hole(2)}))
    with pytest.raises(InputError, match=r"columns are GAL060, GAL080.*masks.fits\[GAL060\]"):
        patch(plain_sphere(), "mask.file=masks.fits")
    wide, narrow = (patch("plain.fits", f"mask.file=masks.fits[GAL0{n}]") for n in (60, 80))
    assert wide.model.window.sum() < narrow.model.window.sum()
    assert wide.fingerprints.setting != narrow.fingerprints.setting


def test_covariances_and_hits_in_the_columns_of_the_map(patch):
    hits = 2 + healpy.pix2vec(NSIDE, range(PIXELS))[0]
    covariance = 0.1 * np.array([[1, 0.1, 0], [0.1, 2, 0.3], [0, 0.3, 2]])
    pairs = {"IQU"[i] + "IQU"[j]: (i, j) for i, j in zip(*np.triu_indices(3), strict=True)}
    columns = dict(zip(STOKES, SPHERE, strict=True)) | {"HITS": hits}
    hdu = table(columns | {f"{n}_COV": 1e-12 * covariance[p] / hits for n, p in pairs.items()})
    hdu.header.update({f"TUNIT{n}": "(K_CMB)^2" for n in range(5, 11)})
    weights = {name: np.linalg.inv(covariance)[p] * hits for name, p in pairs.items()}
    save("all.fits", hdu), save("w.fits", table(weights, BUNIT="uK^-2"))
    odd, plain = (patch("all.fits", inverse_variance_file=f) for f in ("all.fits", "w.fits"))
    assert odd.footprint.weights.on_patch == pytest.approx(plain.footprint.weights.on_patch)


@pytest.mark.parametrize("cards", [{"SKYCOORD": "Galactic"}, {"COORDTYP": "GAL"}])
def test_older_keywords_for_the_frame(patch, cards):
    save("old.fits", table({"T": hole(3, "G")}, COORDSYS=None, **cards))
    save("new.fits", table({"T": hole(3, "G")}, COORDSYS="G"))
    old, new = (patch(plain_sphere(), f"mask.file={name}.fits") for name in ("old", "new"))
    assert np.array_equal(old.model.window, new.model.window) and old.model.window.min() == 0


@pytest.mark.parametrize(
    ("setting", "of_map", "of_mask"),
    [("data.frame=equatorial", None, "G"), ("mask.frame=galactic", "C", None)],
)
def test_a_frame_that_is_not_stated_is_asked_for(patch, caplog, setting, of_map, of_mask):
    save("mask.fits", table({"T": hole(3, "G")}, COORDSYS=of_mask))
    patch(plain_sphere(COORDSYS=of_map), "mask.file=mask.fits")
    assert setting.partition("=")[0] in caplog.text and "states no frame" in caplog.text
    assert patch("plain.fits", "mask.file=mask.fits", setting).model.window.min() == 0


def test_angles_with_colons(patch, tmp_path):
    patch(plain_sphere())
    text = (config := tmp_path / "run.yaml").read_text()
    config.write_text(text.replace("dec_deg: -40", "dec_deg: -0:30:36.0"))
    assert load_config(config).data.patches[0].dec_deg == pytest.approx(-0.51)
    config.write_text(text.replace("ra_deg: 30", "ra_deg: 02:30.0"))
    with pytest.raises(InputError, match=r"ra_deg: 02:30.0 could be in hours.*write 37.5"):
        load_config(config)
    config.write_text(text.replace("pixel_arcmin: 60", "pixel_arcmin: 1:30.0"))
    with pytest.raises(InputError, match="pixel_arcmin should be a valid number"):
        load_config(config)


@pytest.mark.parametrize("ra", [180, 179.8, 200])
def test_a_stamp_across_ra_180(flat, ra):
    def stamp(centre):
        cards = {"CRVAL1": 0.0, "CRPIX1": 16.5 + centre / 0.05}
        write_fits("map.fits", FLAT, **STATED, **cards)
        wider = np.pad(1.0 * (np.indices((32, 32))[1] > 5), 4)
        write_fits("mask.fits", wider, **cards | {"CRPIX1": cards["CRPIX1"] + 4})
        return flat("map.fits", "mask.file=mask.fits", "data.polarization_axes=meridians")

    odd, plain = stamp(ra), stamp(90)
    assert odd.data.as_array() == pytest.approx(plain.data.as_array(), abs=1e-6)
    assert np.degrees(odd.geometry.plane((32, 32)).longitude) % 360 == pytest.approx(ra)


@pytest.mark.parametrize("key", ["TUNIT", "TUNIT1"])
def test_a_unit_in_tunit(flat, key):
    write_fits("kelvin.fits", 1e-6 * FLAT, **{key: "K_CMB"})
    assert flat("kelvin.fits").data[""] == pytest.approx(flat("flat.fits").data[""])
    with pytest.raises(InputError, match=f"uK by BUNIT but K by {key}"):
        flat(write_fits("both.fits", FLAT, BUNIT="uK", **{key: "K"}))


@pytest.mark.parametrize("factor", [1e-6, 1e-3])
def test_a_level_that_no_sky_has_is_refused_in_the_map_and_in_mocks(flat, factor):
    write_fits("faint.fits", factor * FLAT, **STATED)
    with pytest.raises(InputError, match=r"faint.fits: Q has .* no CMB sky can. Check data.units"):
        flat("faint.fits")
    with pytest.raises(InputError, match=r"faint.fits: Q has .* no CMB sky"):
        flat("flat.fits", "simulations.files=faint.fits").checked()


@pytest.mark.parametrize("dithering", [-1, 1, 2])
@pytest.mark.parametrize("fields", ["T", "QU"])
def test_compression_does_not_change_which_pixels_are_blank(flat, dithering, fields):
    seen = np.indices((32, 32))[1] > 9
    options = {"quantize_method": dithering, "quantize_level": 4, "dither_seed": 1}

    def compressed(name, values, **cards):
        return save(
            name, fits.CompImageHDU(values.astype("f4"), header(values.shape, **cards), **options)
        )

    whole = flat(compressed("whole.fits", FLAT, **STATED), fields=fields)
    assert whole.footprint.mask.all()
    part = flat(compressed("part.fits", FLAT * seen, **STATED), fields=fields)
    assert np.array_equal(part.footprint.mask, seen[:, ::-1])
    compressed("hits.fits", seen * np.random.default_rng(0).uniform(50, 100, seen.shape))
    weighted = flat("flat.fits", "instrument.hits_file=hits.fits")
    assert np.array_equal(weighted.footprint.observed, seen[:, ::-1])


def test_a_mask_and_a_depth_larger_than_the_flat_map(flat):
    values = np.random.default_rng(0).uniform(0.5, 1, (50, 44))
    for name, part in (("large", values), ("small", values[9:41, 6:38])):
        write_fits(f"{name}.fits", part, BUNIT="uK^-2")
    large, small = (
        flat(
            "flat.fits",
            f"mask.file={name}",
            "data.already_masked=false",
            "instrument.noise_uk_arcmin=null",
            f"instrument.inverse_variance_file={name}",
        )
        for name in ("large.fits", "small.fits")
    )
    assert np.array_equal(large.data[""], small.data[""])
    write_fits("aside.fits", values, CRVAL1=31.0)
    with pytest.raises(InputError, match="misses 448 of the map's 1024 pixels"):
        flat("flat.fits", "mask.file=aside.fits")


def test_a_flat_mask_in_another_frame_is_not_taken_for_the_same_pixels(flat):
    write_fits("mask.fits", np.ones((32, 32)), CTYPE1="GLON-CAR", CTYPE2="GLAT-CAR")
    with pytest.raises(InputError, match="lies elsewhere"):
        flat("flat.fits", "mask.file=mask.fits")


def test_an_hdu_or_a_plane_of_an_image_can_be_chosen(flat):
    masks = [np.ones((32, 32)), 1.0 * (np.indices((32, 32))[0] > 5)]
    save(
        "two.fits",
        *(fits.ImageHDU(m, header(m.shape), name=n) for m, n in zip(masks, "XY", strict=True)),
    )
    write_fits("cube.fits", np.array(masks)), np.save("cube.npy", masks)
    with pytest.raises(InputError, match="Its HDUs are X, Y"):
        flat("flat.fits", "mask.file=two.fits")
    for name in ("two.fits[Y]", "cube.fits[0][2]", "cube.npy[2]"):
        assert np.array_equal(flat("flat.fits", f"mask.file={name}").footprint.mask, masks[1])


def test_the_sanson_flamsteed_projection(flat):
    odd = flat(write_fits("sfl.fits", FLAT, projection="SFL", **STATED))
    assert odd.data.as_array() == pytest.approx(flat("flat.fits").data[""])


def beam_file(form):
    if form == "healpy":
        healpy.write_cl("beam.fits", [BEAM**2, BEAM, BEAM])
    elif form == "beside a map":
        beams = [
            fits.Column(n, "E", array=b) for n, b in (("INT_BEAM", BEAM**2), ("POL_BEAM", BEAM))
        ]
        save("beam.fits", table({"T": SPHERE[0]}), fits.BinTableHDU.from_columns(beams))
    else:
        columns = {
            "one column": [BEAM],
            "steradians": [ELL, 8e-7 * BEAM],
            "chosen": [ELL, BEAM**2, BEAM],
        }
        np.savetxt("beam.txt", np.transpose(columns[form]))
        return "beam.txt[3]" if form == "chosen" else "beam.txt"
    return "beam.fits"


@pytest.mark.parametrize("form", ["healpy", "beside a map", "one column", "steradians", "chosen"])
def test_beams(flat, form):
    changes = "instrument.beam_fwhm_arcmin=null", f"instrument.beam_file={beam_file(form)}"
    assert flat("flat.fits", *changes).model.instrument.beam == pytest.approx(BEAM, abs=1e-6)


def test_a_beam_near_one_may_be_a_calibration(flat, caplog):
    np.savetxt("beam.txt", np.transpose([ELL, 1.3 * BEAM]))
    changes = "instrument.beam_fwhm_arcmin=null", "instrument.beam_file=beam.txt"
    assert flat("flat.fits", *changes).model.instrument.beam[2] == pytest.approx(1.3)
    assert "instrument.normalize_beam" in caplog.text
    for word, peak in (("true", 1), ("false", 1.3)):
        found = flat("flat.fits", *changes, f"instrument.normalize_beam={word}")
        assert found.model.instrument.beam[2] == pytest.approx(peak)


def test_refusals_name_the_cause(flat, patch):
    with h5py.File("enmap.hdf", "w") as file:
        file["data"] = FLAT
    healpy.write_alm("alm.fits", np.ones(healpy.Alm.getsize(8), complex))
    healpy.write_cl("cl.fits", BEAM)
    np.savez("maps.npz", FLAT)
    causes = {
        "enmap.hdf": "as FITS",
        "alm.fits": "harmonic",
        "cl.fits": "table of TEMP",
        "maps.npz": "npz",
    }
    for name, cause in causes.items():
        for read in (flat, patch):
            with pytest.raises(InputError, match=cause):
                read(name)


def test_a_camb_table_cut_to_six_columns(flat):
    planck, ell = Theory.planck2015(), np.arange(2, 5000)
    band = ell * (ell + 1) / (2 * np.pi)
    columns = [
        ell,
        *(band * planck.unlensed[:, ell]),
        band * ell * (ell + 1) * planck.potential[ell],
    ]
    np.savetxt("cls.dat", np.transpose(columns))
    theory = flat("flat.fits", "theory.unlensed=cls.dat").theory
    assert theory.unlensed[:, ell] == pytest.approx(planck.unlensed[:, ell], rel=1e-6, abs=0)
    assert theory.potential[ell] == pytest.approx(planck.potential[ell], rel=1e-6, abs=0)


def test_check_states_what_it_assumed(patch, cli, tmp_path):
    patch(plain_sphere(POLCCONV=None, COORDSYS="G"))
    printed = cli("check", "run.yaml", "--set=data.units=uK")
    assert "centre (30°, -40°), in the galactic frame, from the file's header" in printed
    assert "unit: uK, from data.units" in printed and "polarization: COSMO, assumed" in printed
    assert "pixel window: that of HEALPix pixels of 55′, assumed" in printed


def test_results_from_files_that_were_misread_are_redone_and_others_kept(flat, patch):
    def corrected(problem):
        return corrections_to_maps(problem.config, problem.geometry, problem.patch.shape)

    assert corrected(flat("flat.fits")) == corrected(patch(plain_sphere())) == []
    save("apart.fits", *(table({name: v}) for name, v in zip(STOKES, SPHERE, strict=True)))
    assert corrected(patch("apart.fits")) == ["extensions"]
    assert corrected(flat(write_fits("a.fits", FLAT, TUNIT="uK"))) == ["TUNIT"]
    assert corrected(flat(write_fits("b.fits", FLAT, CRPIX1=3616))) == ["across 180°"]
