import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import Bounds, Constraint, Status


def distance(x, centre, budget):
    return ((x - centre) ** 2).sum()


BUDGET = Constraint(lambda x, centre, budget: x.sum() - budget, 0, 0)


def on_simplex(centre, budget):
    """The projection, by sorting."""
    sums = np.sort(centre)[:, ::-1].cumsum(axis=1) - budget[:, None]
    threshold = (sums / np.arange(1, centre.shape[1] + 1)).max(axis=1)
    return np.maximum(centre - threshold[:, None], 0), 2 * threshold


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize(
    ("dtype", "options", "atol"),
    [(np.float64, {"mesh": True}, 1e-4), (np.float32, {"engine": "pool"}, 1e-2)],
    ids=["mesh", "pool in float32"],
)
def test_limits_that_differ_by_trial(dtype, options, atol, strict):
    rng = np.random.default_rng(0)
    centre, budget = rng.normal(size=(60, 3)).astype(dtype), rng.uniform(-0.5, 3, 60).astype(dtype)
    if "mesh" in options:
        options = {"mesh": jax.sharding.Mesh(jax.devices(), "trials")}
    results = jaxbfgs.minimize_batch(
        distance,
        0 * centre,
        (centre, budget),
        in_axes=0,
        bounds=Bounds(0),
        constraints=BUDGET,
        **options,
    )
    (x, multiplier), possible = on_simplex(centre, budget), budget > 0
    assert results.x.dtype == results.violation.dtype == results.multipliers[0].dtype == dtype
    assert (results.status == np.where(possible, 0, Status.INFEASIBLE).astype(np.int32)).all()
    np.testing.assert_allclose(results.x, x, atol=atol)
    np.testing.assert_allclose(
        results.multipliers[0][possible], multiplier[possible], atol=10 * atol
    )
    np.testing.assert_allclose(results.violation, np.maximum(-budget, 0), atol=atol**2)
    assert f"feasible          {possible.sum()} " in results.summary()

    # An infeasible trial with the lowest value does not win; among such alone, the least violation does.
    fun, violation = np.array(results.fun), np.array(results.violation)
    lured = jax.tree.map(lambda leaf: leaf[fun >= fun[~possible].min()], results)
    assert lured.best().feasible and lured.best().fun > lured.fun.min()
    hopeless = jax.tree.map(lambda leaf: leaf[~possible], results)
    assert hopeless.best().violation == violation[~possible].min()
    again = pickle.loads(pickle.dumps(jax.device_get(results)))
    assert (again.violation == violation).all() and len(again.multipliers) == 1


@pytest.mark.slow
@pytest.mark.core
def test_traced_limits_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def solve(lower, radius):
        ball = Constraint(lambda x: jnp.abs(x).max(), upper=radius)
        return jaxbfgs.minimize(
            jnp.sum, jnp.ones(2), bounds=Bounds([lower, None], 5), constraints=[ball]
        )

    results = solve(np.array([0.5, -9, 6, np.nan]), np.array([1.0, 2, 9, 9]))
    np.testing.assert_allclose(results.x[:2], [[0.5, -1], [-2, -2]], atol=1e-7)
    np.testing.assert_allclose(results.multipliers[0][:2], [1, 2], atol=1e-6)
    assert results.status.tolist() == [0, 0, Status.INFEASIBLE, Status.NONFINITE]
    assert results.feasible.tolist() == [True, True, False, False]


def test_random_trials_with_bounds_for_each():
    upper = np.linspace(-1, 1, 40).reshape(20, 2)
    results = jaxbfgs.random_trials(
        jax.random.key(0), lambda x: jnp.abs(x).sum(), 2, 20, bounds=Bounds(upper=upper)
    )
    assert results.success.all() and (results.x <= upper).all()
    np.testing.assert_allclose(results.x, np.minimum(upper, 0), atol=1e-8)


def test_a_kinked_constraint_has_its_multiplier_in_every_trial():
    """It comes from the stored samples, which a stage must load to combine them."""
    rng = np.random.default_rng(0)
    centre, budget = rng.normal(size=(40, 24)), rng.uniform(2, 10, 40)
    ball = Constraint(lambda x, centre, budget: jnp.abs(x).sum() - budget, upper=0)
    results = jaxbfgs.minimize_batch(
        distance, 0 * centre, (centre, budget), in_axes=0, constraints=[ball]
    )
    assert results.success.all()
    np.testing.assert_allclose(
        results.multipliers[0], on_simplex(np.abs(centre), budget)[1], rtol=0.02
    )
