"""Each use of JAX's internals is made to fail. The answers stay right, and one warning says so."""

import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import minimize, minimize_batch
from jaxbfgs._batch import compiler, fusion, lanes, vector_loop
from jaxbfgs._host import stepping, translation
from jaxbfgs._numerics import caches
from jaxbfgs._objective import graph, host_arrays, jaxprs, snapshot

pytestmark = pytest.mark.core
STARTS = np.array([[3.0, -2.0], [0.5, 0.0]])
CHECKS = [
    jaxprs.jaxprs_replay,
    snapshot.snapshots_tell_apart,
    translation.jaxprs_translate,
    host_arrays.copies_are_forgotten,
    vector_loop._vector_loops_work,
]


@pytest.fixture(autouse=True)
def warnings(caplog):
    """The messages so far. No compiled code is shared with another test."""
    jax.clear_caches()
    caches.warn_of_slow_path.cache_clear()
    with caplog.at_level(logging.WARNING, "jaxbfgs"):
        yield lambda: [each.getMessage() for each in caplog.records if each.name == "jaxbfgs"]
    jax.clear_caches()


def fail(monkeypatch, check):
    def renamed():
        raise AttributeError("JAX has changed")

    monkeypatch.setattr(check, "check", renamed)
    monkeypatch.setattr(check, "passes", None)


def refuse(*_, **__):
    raise jax.errors.JaxRuntimeError("refused")


def distance(x, centre=1.0):
    return jnp.abs(x - centre).sum()


def solve_batch():
    results = minimize_batch(distance, STARTS)
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1, 1e-7)


def test_this_release_of_jax_takes_no_slow_path(warnings):
    solve_batch()
    assert all(check() for check in CHECKS) and warnings() == []


def eager():
    seen = []
    result = minimize(distance, [0.0], (2.0,), callback=seen.append)
    assert result.success and abs(result.x[0] - 2) < 1e-7 and len(seen) == result.nit
    assert jaxbfgs.value_and_subgradient(distance)([1.0], [-1.0])[1] == -1


def groups_under_a_constraint():
    rows = jaxbfgs.Ragged([[1.0, 2.0, 9.0], [4.0, 5.0, 6.0, 8.0, 9.0]])
    cap = jaxbfgs.Constraint(lambda m, y: 2 * m, upper=11)
    results = minimize_batch(distance, 0.0, (rows,), constraints=[cap])
    assert results.success.all()
    np.testing.assert_allclose(results.x, [2, 5.5], 1e-7)


def derivative():
    def shrunk(c):
        return minimize(lambda x: ((x - c) ** 2).sum() / 2 + jnp.abs(x).sum(), np.ones(2)).x

    np.testing.assert_allclose(jax.jacrev(shrunk)(np.array([3, 0.5])), np.diag([1, 0]), atol=1e-5)


@pytest.mark.parametrize(
    "work",
    [
        eager,
        *(pytest.param(f, marks=pytest.mark.slow) for f in (groups_under_a_constraint, derivative)),
    ],
)
def test_jaxprs_cannot_be_replayed(work, monkeypatch, warnings):
    fail(monkeypatch, jaxprs.jaxprs_replay)
    monkeypatch.setattr(jaxprs, "opened", None)  # so every replay would raise
    work()
    assert len(warnings()) == 1 and jax.__version__ in warnings()[0]


def test_jaxprs_cannot_be_translated(monkeypatch, warnings):
    fail(monkeypatch, translation.jaxprs_translate)
    monkeypatch.setattr(stepping, "on_host", None)
    eager()
    assert len(warnings()) == 1


def test_jaxprs_cannot_be_compared(monkeypatch, warnings):
    fail(monkeypatch, snapshot.snapshots_tell_apart)
    monkeypatch.setattr(graph, "Snapshot", None)
    found = [minimize(lambda x, c=centre: distance(x, c), 0.0).x for centre in (1.0, 3.0)]
    assert found == pytest.approx([1, 3]) and len(warnings()) == 1


def test_old_copies_of_arrays_cannot_be_forgotten(monkeypatch, warnings):
    fail(monkeypatch, host_arrays.copies_are_forgotten)
    centre = np.ones(1)
    with jax.enable_x64(False):
        holder = jax.jit(lambda x: distance(x, centre))
        holder(0.0)
        centre += 2
        assert minimize(lambda x: distance(x, centre), [0.0]).x == pytest.approx(3)
    assert len(warnings()) == 1


BREAKS = {
    "a later release": lambda patch: patch.setattr(vector_loop, "_TESTED", False),
    "wrong vectors": lambda patch: fail(patch, vector_loop._vector_loops_work),
    "vectors refused": lambda patch: patch.setattr(lanes, "compile_vector_loops", refuse),
}


@pytest.mark.skipif(not vector_loop._IS_WIDE, reason="this processor never uses vector loops")
@pytest.mark.slow
@pytest.mark.parametrize("cause", BREAKS)
def test_there_are_no_vector_loops(cause, monkeypatch, warnings, widths):
    BREAKS[cause](monkeypatch)
    solve_batch()
    assert widths == [1] and len(warnings()) == 1


@pytest.mark.slow
def test_the_attribute_for_one_kernel_is_gone(monkeypatch, warnings):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    solve_batch()
    assert len(warnings()) == 1 and "one kernel" in warnings()[0]


@pytest.mark.slow
def test_the_solver_is_traced_to_a_new_operation(monkeypatch, warnings):
    monkeypatch.setattr(fusion, "_SAFE", fusion._SAFE - {"rsqrt"})
    solve_batch()
    assert len(warnings()) == 1 and "rsqrt" in warnings()[0]


def test_a_compiler_option_is_gone(optimized, warnings):
    for _ in range(2):
        double = compiler.compile_lowered(jax.jit(lambda x: 2 * x).lower(1.0), {"xla_gone": True})
        assert double(3.0) == 6
    assert len(warnings()) == 1
