"""Success must be true: on raw data, and at walls, saddles and plateaus."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import raw_data
from jaxbfgs import Status, minimize, minimize_batch

relu, sigmoid = jax.nn.relu, jax.nn.sigmoid
Y = np.arange(10.0)
DESIGN = np.column_stack([np.ones(20), np.linspace(0, 1, 20)])
NOISE = np.random.default_rng(0).normal(size=20)
SQUARES = np.linalg.lstsq(DESIGN, NOISE)[1][0]
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def line(x, start, step):
    y = Y.astype(x.dtype)
    return x[0] + x[1] * (start + step * y) - y


def saturated(x, level, most):
    sigma = most * sigmoid(x[2])
    return jnp.sum(jnp.log(sigma) + 0.5 * ((level + NOISE - DESIGN @ x[:2]) / sigma) ** 2)


def double_well(x, bowl, kink):
    return (x[0] ** 2 - 1) ** 2 + bowl * (x[1] - 1) ** 2 + kink * jnp.abs(x[2] - 1)


FUNS = {
    "squares": lambda x, a, b: jnp.sum(line(x, a, b) ** 2),
    "magnitudes": lambda x, a, b: jnp.abs(line(x, a, b)).sum(),
    "wall": lambda x, a, b: jnp.where(x[0] < 1, (x[0] - 2) ** 2 + (x[1] - 1) ** 2, a),
    "penalty": lambda x, a, b: (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + a * relu(x[0] + x[1] - 1),
    "idle penalty": lambda x, a, b: jnp.abs(x[0] - 5) + jnp.abs(x[1] - x[0]) + a * relu(-x[0]),
    "likelihood": lambda x, a, b: 5 * (jnp.log(x[1]) + 0.5 * ((a - x[0]) / x[1]) ** 2),
    "wells": lambda x, a, b: a * jnp.sum(((x[:2] / b) ** 2 - 1) ** 2),
    "one well": double_well,
    "turned well": lambda x, a, b: double_well(TURN @ x, a, b),
    "product": lambda x, a, b: (x[0] * x[1] - a) ** 2 + b * x[2] ** 2,
    "inflection": lambda x, a, b: a * x[0] ** 3 + x[0] ** 4 + 27 / 256,
    "saturated": saturated,
    "plateau": lambda x, a, b: (sigmoid(x[0] + a) - b) ** 2 + (x[1] - 1) ** 2,
    "units": lambda x, a, b: jnp.abs(a * x[0] - 1) + (b * x[1] - 1) ** 2,
    "collinear": lambda x, a, b: jnp.sum((NOISE - DESIGN @ x[:2] - x[2] * DESIGN[:, 0]) ** 2),
}


def any_of(x, which, a, b):
    return jax.lax.switch(which, list(FUNS.values()), x, a, b)


def solve(name, a, b=0, x0=(0, 0, 0)):
    """Every case shares one compiled solver."""
    args = list(FUNS).index(name), float(a), float(b)
    return jax.device_get(minimize(any_of, np.array(x0, float), args, maxfev=20_000))


@pytest.mark.parametrize(
    ("name", "a", "b", "x0"),
    [
        ("squares", 1.7e9, 86400, (0, 0, 0)),
        ("squares", 1e6, 1, (0, 0, 0)),
        ("squares", 1.7e12, 1000, (0, 0, 0)),
        ("magnitudes", 1.7e9, 60, (0, 0, 0)),
        ("magnitudes", 20240101, 1, (0, 0, 0)),
        ("idle penalty", 1e6, 0, (-1, 0, 0)),
        ("idle penalty", 1e16, 0, (-1, 0, 0)),
        ("wells", 1, 1, (0, 0.5, 0)),
        ("wells", 1, 1, (0, 0, 0)),
        ("wells", 1e6, 1e-6, (0, 0, 0)),
        ("wells", 1, 1e6, (0, 0, 0)),
        ("one well", 1e4, 0, (0, 1, 0)),
        ("one well", 100, 100, (0, 0, 0)),
        ("turned well", 100, 1, (0, 0, 0)),
        ("product", 1, 100, (0, 0, 0)),
        ("product", -1, 100, (0, 0, 0)),
        ("inflection", 1, 0, (0, 0, 0)),
        ("inflection", -1, 0, (0, 0, 0)),
        ("plateau", 50, 0.7, (0, 0, 0)),
        ("plateau", -500, 0.3, (0, 0, 0)),
        ("plateau", -50, 0.7, (0, 0, 0)),
    ],
)
def test_the_least_value_of_zero_is_found_and_proved(name, a, b, x0):
    result = solve(name, a, b, x0)
    assert result.status == Status.STATIONARY and result.fun < 1e-6


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_each_unknown_may_have_its_own_unit(first, second):
    result = solve("units", 10.0**first, 10.0**second)
    assert result.success and result.fun < 1e-8


@pytest.mark.parametrize("height", [20, 1000, 1e30, np.inf])
def test_a_constant_wall_is_no_evidence(height):
    result = solve("wall", height, x0=(0.5, -3, 0))
    assert not result.success or result.fun == pytest.approx(1)


@pytest.mark.parametrize("weight", [1e2, 1e6, 1e10, 1e15, 1e18])
def test_a_steep_penalty_does_not_hide_the_slope_along_it(weight):
    result = solve("penalty", weight, x0=(3, 3, 0))
    assert result.fun == pytest.approx(2, rel=1e-8) or (not result.success and weight > 1e10)


@pytest.mark.slow
@pytest.mark.parametrize("value", [3, 0, 1e6])
def test_a_likelihood_without_a_maximum(value):
    assert not solve("likelihood", value, x0=(0, 1, 0)).success


@pytest.mark.parametrize("most", [3, 100])
@pytest.mark.parametrize("level", [100, 1e4, 1e6])
def test_a_saturated_parameter_comes_back(level, most):
    result = solve("saturated", level, most)
    assert result.success and result.fun == pytest.approx(10 * np.log(SQUARES / 20) + 10, rel=1e-7)


@pytest.mark.parametrize("name", ["squares", "magnitudes", "units", "product"])
def test_a_start_at_the_answer_is_a_success(name):
    first = solve(name, 3, 7)
    again = solve(name, 3, 7, first.x)
    assert again.success and again.fun <= first.fun < 1e-8


@pytest.mark.parametrize("unit", [1e-10, 1e-30])
def test_small_values_do_not_make_a_saddle_a_minimum(unit):
    result = solve("wells", unit, 1)
    assert result.success and result.fun < 1e-8 * unit


def test_a_free_direction_is_not_followed():
    result = solve("collinear", 0)
    assert result.success and result.fun == pytest.approx(SQUARES) and np.abs(result.x).max() < 10
    assert solve("units", 1, 1, x0=(0, 0, 7)).x[2] == pytest.approx(7, abs=1e-9)


@pytest.mark.parametrize("start", [1e4, 1e6, 1e8])
def test_jac_is_the_gradient_at_x(start):
    result = solve("squares", start, 1)
    t = start + Y.astype(np.longdouble)
    residuals = result.x[0] + result.x[1] * t - Y
    exact = 2 * np.array([residuals.sum(), residuals @ t])
    # Each of ten residuals is rounded once, at the size of the intercept.
    rounding = 2 * 10 * np.spacing(start) * np.array([1, start])
    assert (np.abs(result.jac[:2] - exact) <= rounding).all()


def test_jac_is_a_subgradient_where_autodiffs_is_none():
    def fun(x):  # this is |x|
        return 5 * x - 4 * (relu(x) - relu(-x)) + 2 * relu(-x)

    result = minimize(fun, 0.0)
    assert jax.grad(fun)(0.0) == 5 and result.success and result.x == 0 and abs(result.jac) <= 1


def test_years_in_float32():
    result = minimize(FUNS["squares"], np.zeros(2, np.float32), (2000, 1))
    assert result.success and result.fun < 1e-5 and result.fun.dtype == np.float32


def test_float32_inside_a_float64_run():
    A, y = np.float32(DESIGN), np.float32(NOISE)
    result = minimize(lambda x: jnp.sum((A @ x.astype(np.float32) - y) ** 2), np.zeros(2))
    assert result.success and result.fun == pytest.approx(SQUARES, rel=1e-6)


def test_a_late_cast_does_not_excuse_a_hidden_slope():
    def fun(x, start):
        return jnp.abs(line(x, start, 1).astype(np.float32)).sum()

    results = minimize_batch(fun, np.zeros((3, 2)), (np.array([1e3, 1e6, 1e9]),), in_axes=0)
    assert results.success[0] and (results.fun[results.success] < 1e-2).all()


@pytest.mark.parametrize("precision", [raw_data.FLOAT64, raw_data.FLOAT32], ids=["64", "32"])
@pytest.mark.parametrize("convex", [False, True])
@settings(max_examples=3)
@given(st.integers(0, 2**32 - 1))
def test_raw_fits_match_independent_solvers(precision, convex, seed):
    fits = raw_data.generate(seed, 100, 4, precision)
    results = minimize_batch(
        raw_data.loss, np.zeros((100, 4), precision.dtype), tuple(fits), in_axes=0, convex=convex
    )
    gaps, success = raw_data.gaps(fits, results.x, raw_data.optima(fits)), np.array(results.success)
    solved = np.abs(gaps) < precision.solved
    assert not (success & (gaps > precision.false)).any()
    assert solved.mean() >= 0.98 and success[solved].mean() >= 0.95


@pytest.mark.slow
def test_lbfgs_withholds_success_where_it_cannot_afford_the_proof():
    size, rng = 1000, np.random.default_rng(0)  # it keeps 131 gradients, and a proof may need 1,001
    Z, y = rng.normal(size=(1500, size)), rng.normal(size=1500)
    Z[:, 0] = 1
    least = np.linalg.lstsq(Z, y)[1][0]
    fit = functools.partial(minimize, lambda b, X: jnp.sum((X @ b - y) ** 2), np.zeros(size))
    for offset, unit in [(0, 1), (0, 1e6), (1e4, 1), (1e7, 1e-3)]:
        X = Z.copy()
        X[:, 1] = unit * (offset + X[:, 1])
        result = fit((X,), method="lbfgs", maxfev=1500)
        assert result.success or (offset, unit) != (0, 1)
        assert not result.success or result.fun == pytest.approx(least, rel=1e-6)
