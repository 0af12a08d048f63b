"""What every method promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import Status
from jaxbfgs._methods import METHODS

ALL = {
    **METHODS,
    "broyden": jaxbfgs.Broyden(phi=0.3),
    "own": jaxbfgs.QuasiNewton(jaxbfgs.updates.bfgs_inverse),
    "exact": jaxbfgs.BFGS(line_search=jaxbfgs.ExactSearch()),
}
MAIN = "bfgs", "lbfgs", "shor"
# How many of the two trials in raw units, smooth and kinked, a method must solve in 500 iterations.
SOLVED_IN_RAW_UNITS = {"steepest-descent": 0, "newton": 1, "bundle": 1}


def fun(p, centre, kink, offset=0.0):
    """With an offset, the first unknown is in a small unit and is entangled with the last."""
    w = p["w"].at[0].divide(1 + offset)
    away = jnp.append(w, p["b"] + offset * w[0]) - centre
    return jnp.sum(jnp.arange(1, 4, dtype=away.dtype) * away**2) + kink * jnp.abs(away).max(), away


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in MAIN else pytest.mark.slow) for name in ALL]
)
def test_contract(name, strict):
    """One compilation: float32 pytrees under jit and vmap, with budgets, NaN and raw units."""
    centre = np.array([1, 2, 3, 1, 1, np.nan, 1, 1], np.float32)
    kink = np.array([0, 1, 1, 1, 1, 0, 0, 1], np.float32)
    offset = np.array([0, 0, 0, 0, 0, 0, 300, 300], np.float32)
    maxiter, maxfev = (
        np.array([500, 500, 2, 500, 0, 500, 500, 500]),
        np.array([5000, 5000, 5000, 4, 5000, 5000, 5000, 5000]),
    )
    x0 = {"w": jnp.array([-1, 0.5], jnp.float32), "b": jnp.float32(0.2)}

    def solve(centre, kink, offset, maxiter, maxfev):
        options = {"method": ALL[name], "maxiter": maxiter, "maxfev": maxfev, "history": 4}
        return jaxbfgs.minimize(fun, x0, (centre, kink, offset), has_aux=True, **options)

    found = jax.device_get(jax.jit(jax.vmap(solve))(centre, kink, offset, maxiter, maxfev))
    assert found.status[0] == Status.STATIONARY and found.fun[0] < 1e-5
    assert found.status[1] == Status.STATIONARY and found.fun[1] < 1e-4
    assert found.status[2:6].tolist() == [
        Status.MAX_ITER,
        Status.MAX_EVALS,
        Status.MAX_ITER,
        Status.NONFINITE,
    ]
    assert found.nit[[2, 4]].tolist() == [2, 0] and found.nfev[3:6].tolist() == [4, 1, 1]
    solved = SOLVED_IN_RAW_UNITS.get(name, 2)
    assert found.success[6 : 6 + solved].all() and (found.fun[6:][found.success[6:]] < 1e-3).all()
    assert found.x["w"].dtype == found.x["b"].dtype == found.fun.dtype == np.float32
    assert (found.fun[:5] <= found.history.fun[:5, 0]).all()
    np.testing.assert_allclose(found.aux[:5, 2], found.x["b"][:5] - centre[:5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "gradient-sampling"])
def test_lock_step_solves_what_the_sequence_does(name):
    centres, x0 = np.linspace(-2, 2, 70), {"w": np.zeros((70, 2)), "b": np.ones(70)}
    centres[3] = np.nan
    budgets = np.where(np.arange(70) == 5, 7, 10**5)
    options = {"method": name, "in_axes": (0, None), "has_aux": True, "maxfev": budgets}
    solved = ~np.isin(np.arange(70), [3, 5])
    for engine in ("sequence", "pool"):
        found = jaxbfgs.minimize_batch(fun, x0, (centres, 1.0), engine=engine, **options)
        found = jax.device_get(found)
        assert found.status[[3, 5]].tolist() == [Status.NONFINITE, Status.MAX_EVALS]
        assert found.success[solved].all() and found.nfev[5] == 7
        np.testing.assert_allclose(found.x["b"][solved], centres[solved], atol=1e-8)
