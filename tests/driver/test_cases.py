"""Small inputs on which BFGS libraries fail their users, in single and in batched calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxbfgs import Status, minimize, minimize_batch


def single(fun, x0, args=(), **options):
    return minimize(fun, x0, args, **options)


def batched(fun, x0, args=(), **options):
    return minimize_batch(fun, jax.tree.map(lambda a: np.stack([a, a]), x0), args, **options).best()


pytestmark = pytest.mark.parametrize("solve", [single, batched])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def scalar(x, which):
    relu = jax.nn.relu
    funs = [
        jnp.abs,
        lambda x: x**2 + jnp.exp(x),
        lambda x: 100 * x - jnp.log(x),
        lambda x: relu(x) - relu(-x) + x**2,
        lambda x: -jnp.abs(x) + x**2 + 0.0 * x,
    ]
    return jax.lax.switch(which, funs, x)


def planar(x, which):
    relu = jax.nn.relu
    funs = [
        rosenbrock,
        lambda x: x @ x - 2,
        jnp.linalg.norm,
        lambda x: jnp.linalg.norm(x) + 0.5 * jnp.sum((x - np.array([3, 4])) ** 2),
        lambda x: jnp.abs(x[0]) + 0.1 * (x[1] - 1) ** 2,
        lambda x: relu(x[0]) - relu(-x[0]) + x[0] ** 2 + (x[1] - 1) ** 2,
        lambda x: -x[0],
        lambda x: jnp.maximum(2 * jnp.abs(x[0]) + x[1], 3 * x[1]),
        lambda x: relu(x.sum()),
    ]
    return jax.lax.switch(which, funs, x)


@pytest.mark.parametrize(
    ("fun", "which", "x0", "answer", "atol"),
    [
        pytest.param(scalar, 0, 1.1, 0, 1e-8, id="best point kept"),
        pytest.param(scalar, 0, 0.0, 0, 0, id="starts at the minimizer, on a kink"),
        pytest.param(scalar, 1, 0.0, -0.3517337, 1e-6, id="success at the optimum"),
        pytest.param(scalar, 2, 1.0, 0.01, 1e-7, id="NaN outside the domain"),
        pytest.param(scalar, 3, 0.0, -0.5, 1e-6, id="false zero"),
        pytest.param(scalar, 4, 0.0, 0.5, 1e-6, id="starts on a concave kink"),
        pytest.param(planar, 0, [-1.2, 1], [1, 1], 1e-6, id="Rosenbrock"),
        pytest.param(planar, 0, [1.0, 1], [1, 1], 0, id="starts at the minimizer, smooth"),
        pytest.param(planar, 1, [1.0, 1], [0, 0], 1e-6, id="f is zero"),
        pytest.param(planar, 2, [1.0, 0], [0, 0], 1e-8, id="lands on a NaN gradient"),
        pytest.param(planar, 2, [0.0, 0], [0, 0], 0, id="NaN gradient at the minimizer"),
        pytest.param(planar, 3, [0.0, 0], [2.4, 3.2], 1e-5, id="starts on a NaN gradient"),
        pytest.param(planar, 4, [0.0, 0], [0, 1], 1e-4, id="minus the gradient is uphill"),
        pytest.param(planar, 5, [0.0, 0], [-0.5, 1], 1e-6, id="false zero all the way"),
        pytest.param(planar, 8, [-1.0, 0], [-1, 0], 0, id="flat"),
    ],
)
def test_known_answer(solve, fun, which, x0, answer, atol):
    result = solve(fun, np.array(x0), (which,))
    assert result.status == Status.STATIONARY and result.success and result.stationarity <= 1e-8
    np.testing.assert_allclose(result.x, answer, atol=atol, rtol=0)
    assert np.isfinite(result.jac).all() and "Stationary" in result.message


@pytest.mark.parametrize(("which", "x0"), [(6, [1.0, 0]), (7, [9.0, 7]), (7, [0.0, 0])])
def test_unbounded(solve, which, x0):
    result = solve(planar, np.array(x0), (which,))
    assert result.status == Status.UNBOUNDED and not result.success and np.isfinite(result.x).all()


def test_a_false_zero_is_no_evidence_when_the_budget_ends(solve):
    result = solve(scalar, np.array(0.0), (3,), maxfev=1)
    assert result.status == Status.MAX_EVALS and result.stationarity == np.inf


def scaled(x, scale):
    return scale * jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize("scale", [1e8, 1e-8, 1e30, 1e-30])
def test_units_of_f_do_not_matter(solve, scale):
    result = solve(scaled, np.zeros(3), (scale,))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_aux_belongs_to_the_answer(solve):
    def fun(c):
        residuals = np.array([1, 2, 7]) - c
        return jnp.abs(residuals).sum(), residuals

    result = solve(fun, np.array(0.0), has_aux=True)
    assert result.x == pytest.approx(2, abs=1e-8)
    np.testing.assert_array_equal(result.aux, np.array([1, 2, 7]) - result.x)


def test_new_data_and_options_compile_once(solve, compilations):
    def fun(x, m):
        return (x - m) ** 2

    solve(fun, np.array(0.0), (0.5,), tol=1e-7, f_target=-1, maxiter=99)
    with compilations() as seen:
        found = [
            jax.device_get(solve(fun, np.array(0.0), (float(m),), tol=1e-9 * (m + 1)).x)
            for m in range(10)
        ]
    assert seen == []
    np.testing.assert_allclose(found, range(10), atol=1e-6)


def test_float32_stays_float32_with_one_trace_for_each_call(solve):
    traces = []

    def fun(x):
        traces.append(x.dtype)
        return rosenbrock(x) * np.float64(1)

    result = solve(fun, np.array([-1.2, 1], np.float32))
    assert result.success and traces == [np.float32]
    assert result.x.dtype == result.fun.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_complex(solve):
    result = solve(lambda z: jnp.abs(z - (1 + 2j)), 0j)
    assert result.success and abs(result.x - (1 + 2j)) < 1e-8


def test_model_parameters(solve):
    x0 = {"layer": {"w": np.zeros((2, 3)), "b": 0, "unused": None}}
    result = solve(lambda p: jnp.abs(ravel_pytree(p)[0] - 1).sum(), x0)
    assert result.success and jax.tree.structure(result.x) == jax.tree.structure(x0)
    assert result.x["layer"]["w"].shape == (2, 3)
    np.testing.assert_allclose(ravel_pytree(result.x)[0], 1, atol=1e-8)


def test_one_trial_does_not_spoil_the_others(solve):
    centres = np.random.default_rng(0).normal(size=(1000, 3))
    centres[7] = np.nan

    def fun(x, centre):
        return jnp.linalg.norm(x - centre)

    if solve is single:
        results = jax.vmap(lambda centre: minimize(fun, np.zeros(3), (centre,)))(centres)
    else:
        results = minimize_batch(fun, np.zeros((1000, 3)), (centres,), in_axes=(0,))
    assert results.status[7] == Status.NONFINITE and results.success.sum() == 999
    assert np.nanmax(results.fun) < 1e-8 and results.best().fun == np.nanmin(results.fun)
    assert "NONFINITE       1 (0.1%)" in results.summary() and "NaN" in results.message[7]
