"""Programs and files from earlier versions keep working. `released/` holds what those wrote."""

import enum
import functools
import inspect
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs

RELEASED = Path(__file__).with_name("released")
INTERFACE = json.loads((RELEASED / "interface.json").read_text())
pytestmark = pytest.mark.core


def load(name):
    return pickle.loads((RELEASED / name).read_bytes())


@pytest.mark.parametrize("name", INTERFACE)
def test_a_name_keeps_its_parameters_and_needs_no_new_one(name):
    public = functools.reduce(getattr, name.split("."), jaxbfgs)
    if isinstance(public, enum.EnumType):
        assert {f"{member.name}={member.value}" for member in public} >= set(INTERFACE[name])
        return
    parameters = {
        f"{'*' if each.kind is each.KEYWORD_ONLY else place}:{each.name}": each
        for place, each in enumerate(inspect.signature(public).parameters.values())
        if each.kind is not each.VAR_KEYWORD
    }
    assert parameters.keys() >= set(INTERFACE[name])
    added = parameters.keys() - INTERFACE[name]
    assert all(parameters[each].default is not inspect.Parameter.empty for each in added)


def test_pickled_results_open_whole():
    result, separation = load("results-v1.pickle")
    assert result.best() is result and "STATIONARY" in repr(result) and result.nfev == 37
    assert result.x == pytest.approx([3, 3]) and result.history.nfev.tolist() == [1, 3, 4, 5]
    assert jax.tree.map(np.copy, result).violation == 0 and result.multipliers == ()
    assert "SEPARATED" in separation.summary() and (separation.points @ separation.normal > 0).all()


def test_a_pickled_constrained_result_and_a_design_open_whole():
    result, found = load("results-v2.pickle")
    assert result.success and result.feasible and result.x == pytest.approx([0.5, 0.5])
    assert len(result.multipliers) == 1 and result.active is None and result.derivative is None
    assert "violation" in repr(jax.tree.map(np.copy, result))
    assert found.success and found.abscissa < 0 < found.norm and found.status.name in repr(found)


def test_other_pickled_objects_open_and_work():
    stored = load("objects-v1.pickle")
    assert isinstance(stored["descent"], jaxbfgs.Descent) and stored["descent"].step == -1
    assert isinstance(stored["search"], jaxbfgs.LineSearchResult) and stored["search"].step == 0.25
    assert stored["summary"].startswith("1 trial") and stored["record"] == jaxbfgs.Record(3, 7)
    assert all(function is getattr(jaxbfgs, function.__name__) for function in stored["functions"])
    assert jaxbfgs.separate(stored["set"]).separated
    for method in stored["methods"]:
        assert method == getattr(jaxbfgs, type(method).__name__)(**vars(method))
    assert np.abs(jaxbfgs.minimize(jnp.abs, 0.3, method=stored["methods"][0]).x) < 1e-8
