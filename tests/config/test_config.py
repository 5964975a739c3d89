import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensing_core import InputError
from lensing_core.config.keys import keys_at
from lensing_core.config.loading import load_config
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
