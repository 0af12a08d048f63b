"""An answer on a kink along one coordinate lies exactly on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import Status, minimize, minimize_batch
from jaxbfgs._objective.function import make_objective
from jaxbfgs._objective.layout import leaves_and_layout

rng = np.random.default_rng(0)
C, INF = np.array([0.1, -0.7, 1e-3]), np.inf


@pytest.mark.core
@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: jnp.linalg.norm(x, 1), [0, 0, 0]),
        (lambda x: jnp.abs(3 * (C - x) / 7).max(), C),
        (lambda x: jnp.maximum(x[1:], 0.3).sum() + jax.nn.relu(-x[0]), [0, 0.3, 0.3]),
        (lambda x: jnp.clip(x, -0.9, 0.7).sum(), [0.7, -0.9, 0.7]),
        (lambda x: jnp.where(x[np.array([2, 0])] > 0.2, 1, 0) @ x[:2], [0.2, INF, 0.2]),
        (lambda x: jnp.maximum(0.3 * (C - x[1]), -0.7 * (C - x[1])).sum(), [INF, -0.7, INF]),
        (lambda x: jnp.abs(jnp.concatenate([x[:1], 2 * x[2:] - 1])).sum(), [0, INF, 0.5]),
        (lambda x: jnp.maximum(x[0], x[1]) + jnp.abs(x[2]), [INF, INF, 0]),
        (
            lambda x: jax.lax.switch(jnp.argmin(C), [jnp.sum, lambda x: jnp.abs(x - 1).sum()], x),
            [1, 1, 1],
        ),
        (lambda x: jnp.abs(C @ x) + jnp.abs(x[0] - x[1]) + jnp.abs(x**2 - 1).sum(), None),
    ],
)
def test_the_nearest_kink_of_each_coordinate_is_found(fun, expected):
    x = np.array([0.5, -0.5, 2.0])
    objective = make_objective(fun, leaves_and_layout(x, "x")[1], ())
    assert objective.has_breakpoints == (expected is not None)
    if expected is not None:
        np.testing.assert_array_equal(jax.jit(type(objective).breakpoints)(objective, x), expected)


X = np.linalg.qr(rng.normal(size=(30, 8)))[0]
Y, LEVELS = X @ np.arange(-3.0, 5.0) + 0.1 * rng.normal(size=30), np.array([0.5, 1.5, 2.5, 9.0])


def lasso(b, level):
    return jnp.sum((Y.astype(b.dtype) - X.astype(b.dtype) @ b) ** 2) / 2 + level * jnp.abs(b).sum()


def shrunk(level):
    """With orthonormal columns, the lasso has a closed form."""
    return np.sign(X.T @ Y) * np.maximum(np.abs(X.T @ Y) - level, 0)


@pytest.mark.parametrize(("dtype", "engine"), [(np.float64, "auto"), (np.float32, "pool")])
def test_a_lasso_path_has_the_zeros_of_its_closed_form(dtype, engine):
    x0, levels = np.ones(8, dtype), LEVELS.astype(dtype)
    results = minimize_batch(lasso, x0, (levels,), in_axes=0, engine=engine)
    assert results.success.all()
    np.testing.assert_array_equal(results.x == 0, shrunk(LEVELS[:, None]) == 0)
    np.testing.assert_allclose(
        results.fun, jax.vmap(lasso)(results.x, levels), 10 * np.finfo(dtype).eps
    )


def test_the_value_is_no_worse_and_each_evaluation_counts():
    result = minimize(lasso, np.ones(8), (1.5,), history=jaxbfgs.Record(evaluations=999))
    values = result.history.evaluations
    assert np.isfinite(values).sum() == result.nfev and result.fun <= np.nanmin(values) * (
        1 + 1e-15
    )
    np.testing.assert_array_equal(result.x == 0, shrunk(1.5) == 0)
    short = minimize(lasso, np.ones(8), (1.5,), maxfev=result.nfev - 1)
    assert short.nfev == result.nfev - 1 and short.fun >= result.fun


def test_a_small_coefficient_is_not_taken_for_zero_and_a_far_kink_is_left_alone():
    def fun(x):
        return (x[0] - 1e-6 - 0.5) ** 2 + jnp.abs(x[:2]).sum() + jax.nn.relu(x[2] - 9) + 1

    result = minimize(fun, np.ones(3), tol=0)
    assert result.status == Status.STATIONARY and result.x[1] == 0 and result.x[2] < 8.99
    assert result.x[0] == pytest.approx(1e-6, rel=0.1)


def test_bounds_hold_and_the_papers_algorithm_is_left_as_it_is():
    result = minimize(lasso, np.ones(8), (1.5,), bounds=jaxbfgs.Bounds(upper=1))
    np.testing.assert_array_equal(result.x == 0, shrunk(1.5) == 0)
    assert result.success and result.x.max() == 1
    plain = minimize(lasso, np.ones(8), (1.5,), method=jaxbfgs.BFGS(safeguards=False))
    assert plain.success and (plain.x != 0).all()
