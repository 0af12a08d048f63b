import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs import Status, _minimize, minimize
from jaxbfgs._batch import repeats

SHIFT = np.array([10.0, 20.0])


def distance(x, a, b):
    return jnp.abs(x - a - 2 * b - SHIFT).sum()


def test_a_repeated_call_skips_the_checks_and_takes_the_new_values(monkeypatch):
    a, b, start = map(jnp.asarray, np.random.default_rng(0).normal(size=(3, 2)))
    first = minimize(distance, start, (a, b))
    monkeypatch.setattr(_minimize, "make_objective", None)
    np.testing.assert_array_equal(minimize(distance, start, (a, b)).x, first.x)
    np.testing.assert_allclose(
        minimize(distance, a, (b, start)).x, b + 2 * start + SHIFT, atol=1e-6
    )


def test_one_array_in_several_places_is_told_apart_later():
    fixed = jnp.array([1.0, 2.0])

    def fun(x, a):
        return jnp.abs(x - a - 3 * fixed).sum()

    other, third = jnp.array([5.0, 7.0]), jnp.array([-1.0, 0.5])
    for start, a in ((other, other), (other, fixed), (third, other), (other, third)):
        np.testing.assert_allclose(minimize(fun, start, (a,)).x, a + 3 * fixed, atol=1e-6)


def test_converted_and_checked_inputs_are_not_taken_for_constants():
    data = np.zeros(2), np.ones(2)
    for start in ([1, 2], [3, 4], np.array([5, 6]), np.array([7, 8])):
        np.testing.assert_array_equal(minimize(distance, start, data, maxiter=0).x, start)
    start = np.full(2, 0.5)
    minimize(distance, start, data, hess_inv0=np.eye(2))
    with pytest.raises(ValueError, match="positive definite"):
        minimize(distance, start, data, hess_inv0=-np.eye(2))


def test_a_constant_of_the_function_is_not_taken_for_a_converted_input():
    centre, matrix = jnp.array([1, 2]), jnp.diag(jnp.array([1.0, 3.0]))

    def fun(x):
        return jnp.abs(matrix @ x - centre).sum()

    for start in (centre, jnp.array([5, 7])):
        np.testing.assert_allclose(minimize(fun, start).x, [1, 2 / 3], atol=1e-7)
    for metric in (matrix, jnp.eye(2)):
        found = minimize(fun, jnp.zeros(2), hess_inv0=metric)
        np.testing.assert_allclose(found.x, [1, 2 / 3], atol=1e-7)
    assert minimize(fun, np.ma.array([0.5, 0.5])).success


def test_options_and_tracing_make_a_call_another_one():
    start, data = np.full(2, 0.5), (np.zeros(2), np.ones(2))
    assert minimize(distance, start, data).status == Status.STATIONARY
    assert minimize(distance, start, data, maxiter=1).status == Status.MAX_ITER
    minimize(distance, start, data, history=0)
    with pytest.raises(ValueError, match=r"history|iterations"):
        minimize(distance, start, data, history=0.0)
    mapped = jax.vmap(lambda a: minimize(distance, start, (a, data[1])).x)(np.eye(2))
    np.testing.assert_allclose(mapped, np.eye(2) + 2 + SHIFT, atol=1e-6)


def test_old_calls_are_forgotten():
    start, data = np.full(2, 0.5), (np.zeros(2), np.ones(2))
    for maxfev in range(1, 2 * repeats._CAPACITY):
        assert minimize(distance, start, data, maxfev=maxfev).nfev <= maxfev
    assert len(repeats._plans) == repeats._CAPACITY
