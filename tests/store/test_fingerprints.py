import pytest
from pydantic import Field, create_model

from lensing_core.config import sections
from lensing_core.solve.search import DEFAULT_ITERATIONS
from lensing_core.store.baseline import BASELINE
from lensing_core.store.fingerprints import digest


def test_a_changed_default_changes_the_fingerprint(monkeypatch):
    today = digest(sections.MaximizerSection())
    tomorrow = create_model(
        "MaximizerSection", __base__=sections.MaximizerSection, tolerance=(float, 0.1)
    )
    assert digest(tomorrow()) == digest(sections.MaximizerSection(tolerance=0.1)) != today
    assert digest(tomorrow(tolerance=0.5)) == today
    monkeypatch.setitem(DEFAULT_ITERATIONS, "lbfgs", 100)
    assert digest(sections.MaximizerSection()) != today


def test_a_new_setting_that_is_off_changes_nothing():
    tomorrow = create_model(
        "MaskSection", __base__=sections.MaskSection, new=(int | None, Field(None))
    )
    assert digest(tomorrow(holes=2)) == digest(sections.MaskSection(holes=2))


@pytest.mark.parametrize("name", BASELINE)
def test_every_default_has_its_baseline(name):
    fields = getattr(sections, name).model_fields
    defaults = {
        key
        for key, field in fields.items()
        if not field.is_required() and field.default is not None
    }
    assert defaults == BASELINE[name].keys()
