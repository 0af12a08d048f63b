"""Many unknowns: what is reached, what is proved, and what the proof may cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import Status, problems
from jaxbfgs._api.task import default_iterations
from jaxbfgs._batch.fusion import fits_one_kernel
from jaxbfgs._host import stepping


def gap(result, p):
    return (result.fun - p.f_opt) / (1 + abs(p.f_opt))


def test_bfgs_proves_a_lasso_in_few_pivots(monkeypatch):
    p, pivots, prepared = problems.lasso(150), [], stepping._prepared

    def watched(driver, name, *key):
        def finish(runtime, task, run):
            pivots.append(run.reviews.pivots)
            return prepared(driver, name, *key)(runtime, task, run)

        return finish if name == "finish" else prepared(driver, name, *key)

    monkeypatch.setattr(stepping, "_prepared", watched)
    result = jaxbfgs.minimize(p.fun, p.x0, p.args)
    assert result.status == Status.STATIONARY and gap(result, p) < 1e-9
    assert 0 < pivots[0] < 3 * 150


@pytest.mark.slow
def test_the_limited_hybrid_crosses_kinks_in_any_units_where_lbfgs_jams():
    p = problems.lasso(400)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, 400)

    def solve(method, units):
        def fun(x):
            return p.fun(x * units, *p.args)

        return jaxbfgs.minimize(fun, p.x0, method=method, maxfev=8000)

    assert (
        gap(solve("limited-hybrid", units**0), p) < 1e-7 < 1e-4 < gap(solve("lbfgs", units**0), p)
    )
    assert gap(solve("limited-hybrid", units), p) < 1e-6


def test_the_limited_hybrid_stays_inside_a_domain():
    def fun(x):  # NaN below zero; each term is least at its kink, where the logarithm has slope -1
        return jnp.sum(2 * jnp.abs(x[1:] - x[:-1]) + 3 * jnp.abs(x[1:] - 1) - jnp.log(x[1:]))

    start = np.random.default_rng(0).uniform(0.01, 30, 400)
    result = jaxbfgs.minimize(fun, start, method="limited-hybrid", maxfev=9000)
    assert 0 <= result.fun < 1e-3


def test_limits_grow_with_the_size_and_fit_their_counters():
    budgets = [default_iterations(n) for n in (10, 450, 1000, 10**4, 10**5)]
    assert (np.diff(budgets) > 0).all() and budgets[1] == 100_000
    assert 40 * default_iterations(10**9) < 2**31


def test_a_matrix_that_cannot_fit_is_refused_with_the_method_to_use():
    with pytest.raises(ValueError, match=r"1,000,000 numbers.*limited-hybrid"):
        jaxbfgs.minimize(lambda x: pytest.fail("traced"), np.zeros(10**6))


def test_a_long_inner_product_is_kept_out_of_a_single_kernel():
    short, long = (jax.make_jaxpr(lambda x: x @ x)(np.ones(n)).jaxpr for n in (4095, 4096))
    assert fits_one_kernel(short) and not fits_one_kernel(long)
