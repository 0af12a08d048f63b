import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbfgs import Record, Status, minimize, problems

ROSENBROCK = problems.nonsmooth_rosenbrock()


def recorded(**options):
    return jax.device_get(
        minimize(
            ROSENBROCK.fun, ROSENBROCK.x0, ROSENBROCK.args, history=Record(400, 900), **options
        )
    )


def test_history_tells_the_whole_run():
    result = recorded()
    history, rows = result.history, result.nit + 1
    assert result.success and history.nfev[0] == 1 and (history.x[0] == ROSENBROCK.x0).all()
    assert (np.diff(history.fun[:rows]) <= 0).all() and np.isnan(history.fun[rows:]).all()
    np.testing.assert_allclose(
        ROSENBROCK.fun(history.x[:rows].T, 8.0), history.fun[:rows], atol=1e-14
    )
    np.testing.assert_array_equal(history.evaluations[history.nfev[:rows] - 1], history.fun[:rows])
    assert np.isfinite(history.evaluations).sum() == result.nfev
    assert result.fun == np.nanmin(history.evaluations)


@given(st.floats(0, 0.9))
def test_the_budget_of_evaluations_is_exact(share):
    maxfev = 1 + int(share * recorded().nfev)
    result = recorded(maxfev=maxfev)
    assert result.status == Status.MAX_EVALS and result.nfev == maxfev
    assert result.fun == np.nanmin(result.history.evaluations) and result.stationarity > 1e-8


@given(st.floats(-12, 1))
def test_the_first_value_at_the_target_ends_the_run(exponent):
    result = recorded(f_target=10.0**exponent)
    assert result.status == Status.TARGET_REACHED and result.success
    assert np.flatnonzero(result.history.evaluations <= 10.0**exponent).tolist() == [
        result.nfev - 1
    ]
    assert result.history.fun[result.nit] == result.fun


def test_tolerances_trade_accuracy_for_work():
    loose, usual, endless = (recorded(tol=tol) for tol in (1e-3, None, 0))
    assert loose.nfev < usual.nfev < endless.nfev
    assert loose.fun < 1e-3 and usual.fun < 1e-8 and endless.fun < 1e-12


def fit(x, A, y, units):
    return units[0] * jnp.abs(y - A @ x / units[1]).sum()


@given(st.integers(0, 2**32 - 1), st.integers(-8, 8), st.integers(-6, 6))
def test_l1_fits_from_a_degenerate_start_match_linear_programming(seed, f_exponent, x_exponent):
    rng = np.random.default_rng(seed)
    p = problems.l1_regression(
        rng.integers(-3, 4, (25, 4)), rng.integers(-1, 3, 25)
    )  # many y are 0
    result = minimize(fit, p.x0, (*p.args, 10.0 ** np.array([f_exponent, x_exponent])))
    assert result.success and result.fun / 10.0**f_exponent == pytest.approx(p.f_opt, rel=1e-8)


def test_lasso_from_zero_matches_soft_thresholding():
    y = np.random.default_rng(0).normal(size=30)
    result = minimize(lambda x: 0.5 * jnp.sum((x - y) ** 2) + jnp.abs(x).sum(), np.zeros(30))
    assert result.success
    np.testing.assert_allclose(result.x, np.sign(y) * np.maximum(np.abs(y) - 1, 0), atol=1e-4)


def test_a_minimum_on_the_edge_of_the_domain_is_not_called_stationary():
    result = minimize(lambda x: jnp.where(x >= 1, x, jnp.nan), 3.0)
    assert result.status == Status.STALLED and result.x == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_closures_over_traced_values_and_static_arguments():
    def fun(x, kind, squared):
        return {"abs": jnp.abs}[kind](x) ** (2 if squared else 1)

    solve = jax.jit(lambda centre: minimize(lambda x, *a: fun(x - centre, *a), 0, ("abs", False)).x)
    assert solve(3.0) == pytest.approx(3, abs=1e-8)


def test_stop_gradient_gives_the_envelope_derivative():
    def fun(x, c):
        return (x - c) ** 2 + c * x

    def least(c):
        return fun(minimize(fun, 0.0, (jax.lax.stop_gradient(c),)).x, c)

    assert jax.grad(least)(2.0) == pytest.approx(3, abs=1e-6)  # the minimum is 3 c^2 / 4
