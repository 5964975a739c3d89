"""What a release has offered must go on working, be documented, and refuse bad arguments."""

import ast
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import lensing_core as lc
from lensing_core import extend
from lensing_core.cli.main import _parser
from lensing_core.config.keys import keys_at
from lensing_core.config.loading import load_config
from lensing_core.solve import tuning
from tests.support import ROOT, make_model

LINES = [line.split() for line in Path(__file__).with_name("released.txt").read_text().splitlines()]


def released(kind):
    return [(words[1], words[2:]) for words in LINES if words[0] == kind]


def arguments(function):
    for name, argument in inspect.signature(function).parameters.items():
        star = "*" if argument.kind == argument.KEYWORD_ONLY else ""
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        if name != "self":
            yield star + name + default.replace("<factory>", "…")


def test_released_python_names_keep_their_arguments_and_defaults():
    for name, old in released("python"):
        found = reduce(getattr, name.split("."), lc)
        if not old:
            continue
        new = list(arguments(found))
        in_order = [argument for argument in old if argument[0] != "*"]
        assert new[: len(in_order)] == in_order and set(old) <= set(new), name
        assert all("=" in argument for argument in set(new) - set(old)), name


def test_released_commands_keys_and_presets_remain():
    commands = next(action for action in _parser()._actions if action.choices).choices
    for name, flags in released("command"):
        known = {
            s for action in commands[name]._actions for s in action.option_strings or [action.dest]
        }
        assert set(flags) <= known, name
    for key, _ in released("key"):
        *section, name = key.split(".")
        assert name in keys_at(section), key
    for name, _ in released("preset"):
        assert all(channel.grid for channel in load_config(name).serving("large_scales").values())


def test_every_public_name_is_in_the_reference_and_documents_its_arguments():
    page = (ROOT / "docs/api.md").read_text()
    for module in (lc, extend):
        for name in module.__all__:
            assert f"::: {module.__name__}.{name}\n" in page
            found = getattr(module, name)
            if name in ("InputError", "NumericalError", "RunError", "Run", "Worker", "Planner"):
                continue  # users do not make these
            names = (
                [f.name for f in fields(found)]
                if is_dataclass(found)
                else inspect.signature(found).parameters
            )
            assert [n for n in names if not re.search(rf"\b{n}\b", found.__doc__)] == [], name


MODEL = make_model((8, 10), pixel=10.0)
GRID, MAPS, PHI, WRONG = MODEL.grid, np.ones((2, 8, 10)), np.zeros((8, 10)), np.zeros((10, 8))
BAD_CALLS = [
    "lc.to_teb(GRID, WRONG)",
    "lc.to_teb(GRID, np.ones((4, 8, 10)))",
    "lc.to_teb(GRID, MAPS + 0j)",
    "lc.to_teb((8, 10), MAPS)",
    "lc.convergence(GRID, WRONG)",
    "lc.convergence(GRID, np.ones(10))",
    "lc.convergence(GRID, None)",
    "lc.Grid(8, 3)",
    "lc.Grid((8, 8), '3')",
    "lc.Grid((8, np.nan), 3)",
    "lc.make_mask(GRID, border_deg=-1)",
    "lc.make_mask(GRID, holes=1.5)",
    "lc.Instrument(noise_uk_arcmin=1, beam=np.ones((2, 9)))",
    "lc.Instrument(noise_uk_arcmin=1, ell_knee=-5)",
    "lc.Instrument(noise_spectra=np.ones(9))",
    "lc.Theory(np.ones((4, 9)), np.ones((4, 9)), np.ones((4, 9)))",
    "lc.Theory(np.ones((3, 9)), np.ones(9), np.ones((4, 9)))",
    "lc.Model(GRID, ['Q', 'U'], MODEL.instrument)",
    "lc.Model(GRID, 'QU', {'noise_uk_arcmin': 1})",
    "lc.Model(GRID, 'QU', MODEL.instrument, mask=WRONG)",
    "lc.Model(GRID, 'QU', lc.Instrument(inverse_variance=WRONG))",
    "lc.Cooling(np.ones(3), np.ones((5, 4)))",
    "lc.simulate(MODEL, seed=-1)",
    "lc.simulate(GRID)",
    "lc.fill_in(MODEL, WRONG)",
    "lc.fill_in(MODEL, PHI)",
    "lc.maximize(MODEL, WRONG)",
    "lc.maximize(MODEL, MAPS, start=WRONG)",
    "lc.maximize(MODEL, MAPS, threads=1.5)",
    "lc.maximize(MODEL, MAPS, steps=2.5)",
    "lc.calibrate(MODEL, iterations=0)",
    "lc.maximize_marginal(MODEL, WRONG)",
    "lc.quadratic_estimate(MODEL, WRONG)",
    "lc.quadratic_estimate(MODEL, MAPS, simulations=1)",
    "lc.estimate_parameters(MODEL, WRONG, ['r'])",
    "lc.estimate_parameters(MODEL, MAPS, 'r')",
    "lc.estimate_parameters(MODEL, MAPS, bands={'EB': [1, 900]})",
    "lc.estimate_parameters(MODEL, MAPS, ['r'], priors={'r': 1})",
    "lc.estimate_parameters(MODEL, MAPS, ['r'], iterations=0)",
    "lc.Instrument(noise_uk_arcmin=1, polarization_angle_deg=np.nan)",
    "lc.wiener_filter(MODEL, MAPS, WRONG)",
    "lc.wiener_filter(MODEL, MAPS, PHI, tolerance=0)",
    "lc.delense(MODEL, MAPS, WRONG, MAPS)",
    "lc.delense(MODEL, MAPS, PHI, PHI)",
    "lc.LenseFlow(GRID, WRONG)",
    "lc.LenseFlow(GRID, PHI).adjoint(WRONG)",
    "lc.LenseFlow(GRID, PHI).phi_gradient(MAPS, PHI)",
    "lc.PowerLens(GRID, PHI).lense(WRONG)",
    "lc.PowerLens(GRID, PHI, order=-1)",
    "lc.Jacobian(GRID, MAPS, PHI).adjoint(MAPS, WRONG)",
    "lc.Posterior(MODEL, MAPS).terms(MAPS, WRONG)",
    "lc.Posterior(MODEL, MAPS).gradient(PHI, PHI)",
    "lc.Posterior(MODEL, MAPS).hessian_product(MAPS, PHI, MAPS, WRONG)",
]


@pytest.mark.parametrize("call", BAD_CALLS)
def test_bad_arguments_are_refused_in_our_own_words(call):
    with pytest.raises(lc.InputError) as caught:
        eval(call)
    assert not isinstance(caught.value, lc.NumericalError)


def test_a_numerical_failure_has_its_own_type_and_is_still_an_input_error(monkeypatch):
    monkeypatch.setattr("lensing_core.solve.cg.FILTERING", tuning.Filtering(most_steps=1))
    model = make_model(fields="T", border=0.2)
    sky = lc.simulate(model)
    with pytest.raises(lc.NumericalError, match="did not reach") as caught:
        lc.wiener_filter(model, sky.data, sky.phi)
    assert isinstance(caught.value, lc.InputError)


def test_only_the_public_front_takes_a_model():
    """All else takes a sky, a channel, or a setup of those."""
    for path in (ROOT / "lensing_core").rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            functions = [part for part in ast.walk(node) if isinstance(part, ast.arguments)]
            if any(re.search(r": Model\b", ast.unparse(arguments)) for arguments in functions):
                assert node.name in (*lc.__all__, *extend.__all__, "setup_of"), path
