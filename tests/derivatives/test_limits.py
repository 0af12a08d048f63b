"""Bounds and constraints that are near, needless or about to be left; and the reason for a NaN."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax.scipy.special import xlogy

import jaxbfgs
from jaxbfgs import Bounds, Constraint, Derivative, minimize

SCORES = np.array([1, 0.2, -0.5, 0.7])


def softmax(s, temperature):
    def fun(p):
        return temperature * xlogy(p, p).sum() - s @ p

    return minimize(
        fun, np.full(4, 0.25), bounds=Bounds(0, 1), constraints=[Constraint(jnp.sum, 1, 1)]
    ).x


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.08, 0.05, 0.02, 0.005])
def test_every_entry_of_a_cold_softmax_is_right_on_its_own_scale(temperature):
    p = np.exp((SCORES - 1) / temperature)
    products = np.outer(p, p) * (1 - np.eye(4)) / p.sum() ** 2  # so that nothing cancels
    expected = (np.diag(products.sum(1)) - products) / temperature
    np.testing.assert_allclose(jax.jacrev(softmax)(SCORES, temperature), expected, rtol=1e-4)


def vertex(limits, cost=(-1.0, -2.0), x0=(0.0, 0.0), **options):
    """``x + y <= limits[0]``, and the unknowns below the other two."""
    total = Constraint(jnp.sum, upper=limits[0])
    box, cost = Bounds(-9, limits[1:]), np.array(cost)
    return minimize(lambda x: cost @ x, np.array(x0), bounds=box, constraints=[total], **options)


@hypothesis.given(st.floats(-3, 1), st.floats(-3, 1))
@hypothesis.settings(max_examples=5)
def test_a_degenerate_vertex_has_a_derivative_only_where_it_stays_one(x, y):
    def solution(limits):
        return vertex(limits, x0=(x, y)).x

    limits = np.array([2.0, 1, 1])
    assert np.isnan(jax.jacrev(solution)(limits)).all()
    assert np.isnan(jax.jvp(solution, (limits,), (np.array([1.0, 0, 0]),))[1]).all()
    together = jax.jvp(solution, (limits,), (np.array([5.0, 2, 3]),))[1]
    np.testing.assert_allclose(together, [2, 3], rtol=1e-6)


@pytest.mark.parametrize(("total", "slope"), [(2 - 1e-7, 1), (2 + 1e-7, 0)])
def test_a_limit_that_is_only_near_is_inactive(total, slope):
    found = jax.jacrev(lambda limits: vertex(limits).x)(np.array([total, 1, 1]))
    np.testing.assert_allclose(found[:, 0], [slope, 0], atol=1e-6)


@pytest.mark.slow
def test_limits_that_coincide_move_by_their_mean():
    def solution(t):
        twins = Constraint(lambda x: jnp.stack([x[1], 3 * x[1] - 2 * t[3]]), upper=t[2:])
        box = Bounds([t[0], None], [t[1], None])
        result = minimize(
            lambda x: jnp.sum((x - 2) ** 2) / 2, np.ones(2), bounds=box, constraints=[twins]
        )
        return jnp.r_[result.x, result.fun]

    expected = [[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5], [-0.5] * 4]
    np.testing.assert_allclose(jax.jacrev(solution)(np.ones(4)), expected, atol=1e-6)


@pytest.mark.slow
def test_a_bound_with_no_multiplier_gives_the_derivative_of_one_side():
    def solution(a):
        return minimize(lambda x: jnp.sum((x - a) ** 2), np.ones(3), bounds=Bounds(0)).x

    found = np.diag(jax.jacrev(solution)(np.array([0.0, 1, -1])))
    assert min(np.abs(found - [side, 1, 0]).max() for side in (0, 1)) < 1e-6


@pytest.mark.parametrize(
    ("total", "options", "reason", "advice"),
    [
        (1.5, {}, Derivative.EXISTS, "has a derivative"),
        (2.0, {}, Derivative.DEGENERATE, "redundant"),
        (1.5, {"cost": (-1.0, -1.0)}, Derivative.NOT_UNIQUE, "ridge"),
        (1.5, {"maxiter": 0}, Derivative.UNSOLVED, "message"),
    ],
)
def test_the_reason_is_told_with_or_without_a_derivative(total, options, reason, advice):
    def solution(limits):
        result = vertex(limits, examine=True, **options)
        return result.x[0], result

    limits = np.array([total, 1, 1])
    slopes, result = jax.grad(solution, has_aux=True)(limits)
    assert result.derivative == solution(limits)[1].derivative == reason
    assert advice in result.derivative_message
    assert np.isfinite(slopes).all() == (reason == Derivative.EXISTS)


@pytest.mark.slow
def test_each_trial_has_its_own_reason():
    def fun(x, rows):
        return jnp.abs(x - rows[0]) * rows[1] + (x - 1) ** 4 * rows[2]

    groups = jaxbfgs.Ragged(
        [np.array([2.0, 1, 0]), np.array([0.0, 0, 1]), np.zeros(3), np.zeros(0)]
    )
    results = jaxbfgs.minimize_batch(fun, np.zeros(4), (groups,), examine=True)
    names = [Derivative(code).name for code in results.derivative.tolist()]
    assert names == ["EXISTS", "NO_CURVATURE", "NOT_UNIQUE", "UNSOLVED"]
    assert "not unique" in results[2].derivative_message


def test_examine_is_off_by_default_and_must_be_a_flag():
    result = minimize(jnp.abs, 1.0)
    assert result.derivative is None and "examine=True" in result.derivative_message
    with pytest.raises(TypeError, match="examine must be True or False"):
        minimize(jnp.abs, 1.0, examine="yes")
