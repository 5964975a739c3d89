import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensing_core import InputError
from lensing_core.config.keys import keys_at
from lensing_core.config.loading import load_config, settings_of
from lensing_core.config.schema import Config
from tests.support import ROOT, write_config

KEYS = keys_at([]) + [f"{section}.{key}" for section in keys_at([]) for key in keys_at([section])]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=4,
)
TEXT = "fields: QU  # µK\ninstrument:\n  noise_uk_arcmin: 1e-3\nseed: 010\nmask:\n"


@pytest.mark.parametrize("preset", sorted(path.stem for path in (ROOT / "config").glob("*.yaml")))
def test_presets_load_and_survive_being_stored(preset):
    config = load_config(preset)
    assert Config.model_validate_json(config.model_dump_json()) == config


@settings(max_examples=300)
@given(st.sampled_from(KEYS), VALUES)
def test_any_setting_gives_a_config_or_a_clear_error(key, value):
    try:
        config = load_config("demo", [f"{key}={json.dumps(value)}"])
    except InputError as error:
        assert key.split(".")[0] in str(error)
    else:
        assert Config.model_validate_json(config.model_dump_json()) == config


@settings(max_examples=200)
@given(st.text("ab:-[]{}&*!?|>'\" \n\t1"))
def test_any_text_gives_a_clear_error(tmp_path, text):
    (tmp_path / "run.yaml").write_text(text)
    with pytest.raises(InputError, match=r"run\.yaml"):
        load_config(tmp_path / "run.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_people_save_it(tmp_path, encoding):
    (tmp_path / "run.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    config = load_config(tmp_path / "run.yaml")
    assert (config.instrument.noise_uk_arcmin, config.seed) == (0.001, 10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + "seed: 2", "line 6: seed is given twice"),
        (TEXT + "seed:\t\t[1", "spaces, not tabs"),
        (TEXT + "r_grid: !!python/object/apply:os.getcwd []", "constructor"),
        (TEXT + "r_grid: &a [*a]", "refers to itself"),
        (TEXT + "#" * 2**20, "limit of 1 MiB"),
    ],
    ids=range(5),
)
def test_bad_yaml(tmp_path, text, cause):
    (tmp_path / "run.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "run.yaml")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            "instrument.beam_fwhm=3",
            "instrument.beam_fwhm is not a setting. Did you mean beam_fwhm_arcmin",
        ),
        ("instrument.beam_fwhm=null", "not a setting"),
        ("r=0.1", r"Did you mean theory\.r"),
        ("theory.r=-1", "theory.r should be greater"),
        ("theory.r=.nan", "theory.r"),
        ("seed=yes", "seed: should be a number"),
        ("grid.shape=[100000, 64]", "grid.shape should be less than or equal to 8192"),
        ("theory.unlensed=nowhere.dat", "theory.unlensed: there is no file"),
        ("theory.tensor=demo.yaml", "needs tensor_r"),
        ("instrument.ell_min=4000", "ell_min must be below"),
        ("r_posterior.simulations=10", "needs an r_grid"),
        ("fields", "section.key=value"),
    ],
)
def test_errors_name_the_key(change, cause):
    with pytest.raises(InputError, match=cause):
        load_config("demo", [change])


def test_paths_are_relative_to_the_config_and_those_of_set_to_the_shell(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    for name in ("sub/mask.npy", "it's: #1.npy"):
        (tmp_path / name).touch()
    path = write_config(tmp_path / "sub", mask={"file": "mask.npy"})
    monkeypatch.chdir(tmp_path)
    assert load_config(path).mask.file == tmp_path / "sub/mask.npy"
    assert load_config(path, ["mask.file=it's: #1.npy"]).mask.file == tmp_path / "it's: #1.npy"


def test_parts_inherit_the_model_but_not_the_work():
    config = load_config(
        "paper", ["seed=7", "parts.masked.mask.holes=3", "parts.masked.instrument.ell_knee=null"]
    )
    masked, unmasked = config.parts["masked"], config.parts["unmasked"]
    assert (masked.seed, masked.mask.holes, masked.instrument.ell_knee) == (7, 3, None)
    assert (unmasked.mask.border_deg, unmasked.grid.pixel_arcmin, unmasked.ensemble) == (0, 3, None)
    assert list(load_config("paper", ["parts.masked=null"]).parts) == ["unmasked", "restart"]


def test_tab_indents_letter_case_and_thousands(tmp_path):
    text = "fields: qu\ninstrument:\n\tnoise_uk_arcmin: 1\n  ell_max: 3,000\nalso: [Quadratic]\n"
    (tmp_path / "c.yaml").write_text(text + "maximizer:\n\tmethod: LBFGS\n")
    config = load_config(tmp_path / "c.yaml")
    assert (config.fields, config.instrument.ell_max) == ("QU", 3000)
    assert (config.also, config.maximizer.method) == (("quadratic",), "lbfgs")


NUMBERED = """
fields: QU
instrument: {ell_max: 900}
channels:
  040: {frequency_ghz: 40, instrument: {noise_uk_arcmin: 1}}
  150: {frequency_ghz: 150, instrument: {noise_uk_arcmin: 2, beam_fwhm_arcmin: 3, ell_max: 3000}}
"""


@pytest.fixture
def numbered(tmp_path):
    (tmp_path / "run.yaml").write_text(NUMBERED)
    return tmp_path / "run.yaml"


@pytest.mark.parametrize(("typed", "name"), [("150", "150"), ("040", "40"), ("40", "40")])
def test_a_channel_whose_name_is_a_number_keeps_its_other_settings(numbered, typed, name):
    before, after = (
        load_config(numbered),
        load_config(numbered, [f"channels.{typed}.frequency_ghz=145"]),
    )
    assert list(after.channels) == ["40", "150"] and after.channels[name].frequency_ghz == 145
    assert after.channels[name].instrument == before.channels[name].instrument
    assert name not in load_config(numbered, [f"channels.{typed}=null"]).channels


@pytest.mark.parametrize(
    "change",
    [
        "channels.f151=null",
        "channels.f151.instrument.ell_max=null",
        "parts.other=null",
        "parameters.priors.r=null",
        "instrument.noise_uk_arcmin=5",
    ],
)
def test_a_change_that_does_nothing_says_so(numbered, caplog, change):
    assert load_config(numbered, [change]) == load_config(numbered)
    assert f"--set {change} does nothing" in caplog.text


def test_spectra_must_reach_as_far_as_any_channel(numbered, cli):
    lines = cli("spectra", "demo").splitlines()
    numbered.with_name("short.txt").write_text("\n".join(lines[:1500]))
    assert load_config(numbered).highest_ell == 3000
    said = cli("spectra", numbered, "--set", "theory.unlensed=short.txt", status=2)
    assert "short.txt ends at ℓ = 1500, but the data are used up to 3000" in said


def test_a_plugin_can_still_ask_the_top_level_for_the_first_channel(numbered):
    with pytest.warns(DeprecationWarning):
        assert load_config(numbered).instrument.noise_uk_arcmin == 1


@pytest.mark.parametrize(
    "change", ["channels={f-90: {}}", "plugins=[my/plugin]", "workflow.account='a b'"]
)
def test_a_bad_name_is_explained_in_words(change):
    with pytest.raises(InputError) as error:
        load_config("demo", [change])
    assert change[:7] in str(error.value) and not set("^$\\[") & set(str(error.value))


@pytest.mark.parametrize("preset", ["paper", "foregrounds", "band-powers"])
def test_the_settings_of_a_config_load_as_that_config(preset, tmp_path):
    config = load_config(preset)
    (tmp_path / "again.yaml").write_text(json.dumps(settings_of(config)))
    assert load_config(tmp_path / "again.yaml") == config


def test_tiles_keep_a_choice_that_is_the_default_elsewhere(tmp_path):
    (tmp_path / "sky.fits").touch()
    data = {"file": "sky.fits", "patches": "auto"}
    config = load_config(write_config(tmp_path, data=data, maximizer={"mean_field": "keep"}))
    (tmp_path / "again.yaml").write_text(json.dumps(settings_of(config)))
    assert load_config(tmp_path / "again.yaml").maximizer == config.maximizer
