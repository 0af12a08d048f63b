"""Where a derivative does not exist, or nearly does not. Most cases share one compiled objective."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import jaxbfgs

NAN = np.nan


def mixed(x, p):
    """Squares, one-sided squares, fourth powers and absolute values of affine functions."""
    r = p["A"] @ x - p["b"]
    return p["w"] @ jnp.abs(r) + p["v"] @ r**2 + p["u"] @ jnp.maximum(r, 0) ** 2 + p["q"] @ r**4


def derivatives(terms, x0=(0.3, 0.2), **options):
    """In each term's b and w, of x and then of the value. A term is (kind, weight, row, b)."""
    p = {"A": np.zeros((6, 2)), **{key: np.zeros(6) for key in "bwvuq"}}
    for i, (kind, weight, row, b) in enumerate(terms):
        p[kind][i], p["A"][i], p["b"][i] = weight, row, b

    def solution(b, w):
        result = jaxbfgs.minimize(mixed, np.array(x0), (p | {"b": b, "w": w},), **options)
        return jnp.r_[result.x, result.fun]

    return [
        np.asarray(each)[:, : len(terms)] for each in jax.jacrev(solution, (0, 1))(p["b"], p["w"])
    ]


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5, equal_nan=True)


X, Y, SUM = (1, 0), (0, 1), (1, 1)
PINNED = ("v", 1, Y, 5)


@hypothesis.given(st.floats(-3, 3), st.floats(-3, 3), st.floats(0.01, 2), st.integers(-6, 6))
@hypothesis.settings(max_examples=20)
def test_soft_thresholding_passes_a_change_on_or_swallows_it(a, b, w, exponent):
    hypothesis.assume(min(abs(abs(a) - w), abs(abs(b) - w)) > 1e-4)
    unit = 10.0**exponent
    terms = [("v", 0.5, (unit, 0), a), ("v", 0.5, Y, b), ("w", w, (unit, 0), 0), ("w", w, Y, 0)]
    in_b, _ = derivatives(terms, (0.3 / unit, 0.2))
    close(in_b[:2, :2] * [[unit], [1]], np.diag(np.abs([a, b]) > w))
    close(in_b[2, :2], np.clip([a, b], -w, w))


@pytest.mark.parametrize(
    ("beyond", "allowed"), [(-1e-4, [0]), (-1e-8, [0, 1]), (0, [0, 1]), (1e-8, [0, 1]), (1e-4, [1])]
)
def test_where_the_active_set_changes_the_derivative_is_that_of_one_side(beyond, allowed):
    in_b, _ = derivatives([("v", 0.5, X, 1 + beyond), ("w", 1, X, 0), PINNED])
    assert np.abs(in_b[0, 0] - np.array(allowed)).min() < 1e-5
    close(in_b[2, 0], 1 + min(beyond, 0))


@pytest.mark.parametrize("start", [0.0, 2.0, 3.0])
def test_a_median_of_an_even_number_has_no_derivative_but_its_value_has(start):
    in_b, in_w = derivatives([*(("w", 1, X, site) for site in (1, 2, 4, 7)), PINNED], (start, 0))
    assert np.isnan(in_b[:2]).all()
    close(in_b[2], [-1, -1, 1, 1, 0])
    assert np.isnan(in_w[2, :4]).all()  # any weight would tilt the interval


@pytest.mark.parametrize(
    ("terms", "of_value"),
    [
        ([("v", 1, X, 1), ("v", 1, X, 3)], [-2, 2]),
        ([("v", 1, (1, 3), 1), ("v", 1, (1, 3), 0)], [1, -1]),
        ([("v", 0.5, SUM, 3), ("w", 1, X, 0), ("w", 1, Y, 0)], [1, -1, -1]),
        ([("u", 1, X, -1), PINNED], [0, 0]),
    ],
    ids=["unused", "collinear", "lasso with equal columns", "flat on one side"],
)
def test_a_minimizer_that_is_not_unique_gives_nan_and_the_value_its_derivative(terms, of_value):
    in_b, _ = derivatives(terms)
    assert np.isnan(in_b[:2]).all()
    close(in_b[2], of_value)


def test_a_minimum_without_curvature_gives_nan():
    in_b, _ = derivatives([("q", 1, X, 1), ("v", 0, X, 0), PINNED])
    assert np.isnan(in_b[:2]).all()
    close(in_b[2], 0)


def test_only_the_parameters_that_would_part_needless_kinks_get_nan():
    in_b, in_w = derivatives([("w", 1, X, 1), ("w", 1, Y, 2), ("w", 1, SUM, 3), ("w", 0.1, X, 9)])
    close(in_b, [[NAN, NAN, NAN, 0], [NAN, NAN, NAN, 0], [NAN, NAN, NAN, 0.1]])
    close(in_w, [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 8]])


def test_a_weak_kink_still_holds_the_minimizer():
    close(derivatives([("w", 1e-4, X, 2.00001), ("v", 1, X, 2), PINNED])[0][0], [1, 0, 0])


@pytest.mark.parametrize("x0", [(1.0, 2.0), (1 + 1e-11, 2.0)])
@pytest.mark.parametrize("kind", "wv")
def test_a_start_at_the_answer_shows_no_scale_and_needs_none(kind, x0):
    close(derivatives([(kind, 1, X, 1), (kind, 1, SUM, 3)], x0)[0], [[1, 0], [-1, 1], [0, 0]])


def test_a_loose_tolerance_does_not_loosen_the_derivative():
    terms = [("w", 8, (1, -1), 0), ("v", 1, X, 2), ("v", 3, Y, 0)]
    close(derivatives(terms, tol=1e-3)[0][:2], [[0.75, 0.25, 0.75], [-0.25, 0.25, 0.75]])


@pytest.mark.parametrize("options", [{"maxiter": 2}, {"f_target": 10.0}])
def test_a_run_without_a_certificate_gives_nan(options):
    assert np.isnan(derivatives([("w", 8, (1, -1), 0), ("v", 1, X, 2), PINNED], **options)).all()


def test_a_hessian_that_autodiff_gets_wrong_gives_nan():
    def fun(x, t):
        held = jax.lax.stop_gradient(x)
        return jnp.exp(held) * (x - held + 1) + x**2 / 2 - t * x

    assert np.isnan(jax.jvp(lambda t: jaxbfgs.minimize(fun, 0.3, (t,)).x, (1.0,), (1.0,))[1])
