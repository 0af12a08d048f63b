import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxbfgs
from jaxbfgs import Status, WeakWolfe, find_descent, minimize, problems
from jaxbfgs._methods.sr1 import trust_region_step

seeds = st.integers(0, 2**32 - 1)


def quadratic(x, A):
    return 0.5 * x @ A @ x


def definite(rng, n=4):
    X = rng.normal(size=(n, n))
    return X @ X.T + 0.1 * np.eye(n)


def textbook(fun, x, update, c2, iterations):
    """Lewis and Overton's loop in NumPy, with the update of H given as a formula."""
    both, H, path = jax.jit(jax.value_and_grad(fun)), np.eye(x.size), [x]
    for _ in range(iterations):
        (f, g), low, high, t = jax.device_get(both(x)), 0, np.inf, 1.0
        p = -H @ g
        while True:
            value, slope = jax.device_get(both(x + t * p))
            if value < f and slope @ p > c2 * g @ p:
                break
            low, high = (t, high) if value < f else (low, t)
            t = (low + high) / 2 if high < np.inf else 2 * t
        x, H = x + t * p, update(H, t * p, slope - g)
        path.append(x)
    return path


def bfgs(H, s, y):
    V = np.eye(s.size) - np.outer(s, y) / (s @ y)
    return V @ H @ V.T + np.outer(s, s) / (s @ y)


def dfp(H, s, y):
    return H + np.outer(s, s) / (s @ y) - np.outer(H @ y, H @ y) / (y @ H @ y)


def shor(H, s, y):
    return H - 0.75 * np.outer(H @ y, H @ y) / (y @ H @ y)


@pytest.mark.parametrize(
    ("kind", "options", "update", "c2"),
    [
        (jaxbfgs.BFGS, {}, bfgs, 0.5),
        (jaxbfgs.FactoredBFGS, {}, bfgs, 0.5),
        (jaxbfgs.LBFGS, {"memory": None}, bfgs, 0.5),
        (jaxbfgs.DFP, {}, dfp, 0.5),
        (jaxbfgs.Shor, {"beta": 0.5}, shor, 0.0),
        (jaxbfgs.SteepestDescent, {}, lambda H, s, y: H, 0.5),
    ],
)
def test_without_safeguards_a_method_is_the_textbooks(kind, options, update, c2):
    p = problems.partly_smooth(4, graded=True)
    method = kind(line_search=WeakWolfe(0.0, c2), safeguards=False, **options)
    found = minimize(p.fun, p.x0, p.args, method=method, maxiter=12, history=12)
    np.testing.assert_allclose(
        found.history.x, textbook(lambda x: p.fun(x, *p.args), p.x0, update, c2, 12), atol=1e-9
    )


def test_sr1_recovers_the_inverse_hessian_of_a_quadratic():
    A = definite(np.random.default_rng(0))
    found = minimize(quadratic, np.ones(4), (A,), method="sr1")
    assert found.success
    np.testing.assert_allclose(found.hess_inv @ A, np.eye(4), atol=1e-5)


@given(seeds, st.booleans())
def test_trust_region_step_meets_the_conditions_of_more_and_sorensen(seed, hard):
    rng = np.random.default_rng(seed)
    B, g, radius = np.diag(np.sort(rng.normal(size=4))), rng.normal(size=4), rng.uniform(0.1, 10)
    g[0] *= not hard
    s = np.asarray(jax.jit(trust_region_step)(B, g, radius))
    shift = -s @ (g + B @ s) / (s @ s)
    np.testing.assert_allclose(B @ s + shift * s, -g, atol=1e-8)
    assert shift >= max(-B[0, 0], 0) - 1e-8 and np.linalg.norm(s) <= radius * (1 + 1e-9)
    assert abs(shift * (np.linalg.norm(s) - radius)) < 1e-8


def test_newton_is_repelled_by_a_saddle():
    found = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.01], method="newton")
    assert found.success and found.nit < 15
    np.testing.assert_allclose(found.x, [0, 1], atol=1e-7)


@pytest.mark.slow
def test_newton_leaves_a_kink_along_which_it_would_creep():
    """Its search must fail there, so that the probes descend. Creeping, no start arrives."""
    p = problems.get("chained-cb3-2", 10)
    starts = np.random.default_rng(0).normal(size=(32, 10))
    found = jaxbfgs.minimize_batch(p.fun, starts, p.args, method="newton", maxiter=1000)
    assert np.mean(found.fun < p.f_opt * (1 + 1e-6)) > 0.2


def test_lbfgs_holds_no_square_matrix():
    weights = np.linspace(1, 10, 60_000)
    found = minimize(
        lambda x, w: jnp.sum(w * (x - 1) ** 2), np.zeros(weights.size), (weights,), method="lbfgs"
    )
    assert found.success and found.fun < 1e-8 and found.hess_inv is None


def test_a_large_smooth_problem_is_not_restarted_while_its_gradient_falls():
    weights, starts = np.linspace(1, 10, 20_000), np.random.default_rng(0).normal(size=(5, 20_000))
    found = jaxbfgs.minimize_batch(
        lambda x, w: jnp.sum(w * (x - 1) ** 2), starts, (weights,), method="lbfgs"
    )
    # Conjugate gradients need about 50 iterations to gain 14 digits at this condition number.
    assert found.success.all() and found.nfev.max() < 100


def test_a_first_matrix_far_too_small_is_enlarged(data):
    table = data("stackloss")
    p, starts = problems.l1_regression(table[:, 1:], table[:, 0]), np.zeros((3, 4))
    matrices = np.array([1e-8, 1e-4, 1])[:, None, None] * np.eye(4)
    found = jaxbfgs.minimize_batch(p.fun, starts, p.args, hess_inv0=matrices)
    assert found.success.all() and found.nit.max() < 2 * found.nit[-1]


@given(st.floats(0.01, 5), st.floats(-3, 2))
def test_theorem_4_2(x, exponent):
    found = find_descent(jnp.cosh, x, hess_inv0=10.0**exponent)
    assert found.found and np.cosh(x + found.step) < np.cosh(x)


@given(seeds)
def test_theorems_4_6_and_4_7(seed):
    rng = np.random.default_rng(seed)
    A, H, x = definite(rng), 10 * definite(rng), rng.normal(size=4)
    found = find_descent(quadratic, x, (A,), hess_inv0=H)
    assert found.found and quadratic(x + found.step, A) < quadratic(x, A)
    method = jaxbfgs.LinesearchFreeBFGS(safeguards=False)
    result = minimize(quadratic, x, (A,), method=method, hess_inv0=H, f_target=1e-20, tol=0)
    assert result.status == Status.TARGET_REACHED and result.nfev == result.nit + 1


def test_find_descent_on_a_kink_and_at_a_minimizer():
    def fun(x):
        return jnp.abs(x[0]) + 0.1 * (x[1] - 1) ** 2

    starts = jnp.array([[0.0, 0.0], [0.0, 1.0]])
    found = jax.jit(jax.vmap(lambda x: find_descent(fun, x)))(starts)
    assert found.found.tolist() == [True, False] and found.nit[0] > 0
    assert fun(found.step[0]) < fun(starts[0]) and np.abs(found.step[1]).max() < 1e-8


def any_of(funs):
    """One function for many, so that the large hybrid solver compiles once."""
    return lambda x, which: jax.lax.switch(which, funs, x)


def test_hybrid_solves_haaralas_problems():
    suite = [problems.get(name, 50) for name in problems.HAARALA]
    fun = any_of([lambda x, p=p: p.fun(x, *p.args) for p in suite])
    starts, optima = np.stack([p.x0 for p in suite]), np.array([p.f_opt for p in suite])
    found = jaxbfgs.minimize_batch(fun, starts, (np.arange(10),), in_axes=(0,), method="hybrid")
    assert (np.abs(found.fun - optima) <= 1e-6 * (1 + np.abs(optima))).all()


def epigraph(residuals, x0):
    """The least largest residual, by SLSQP."""

    def slack(z):
        return jnp.concatenate([z[-1] - residuals(z[:-1]), z[-1] + residuals(z[:-1])])

    constraint = {"type": "ineq", "fun": jax.jit(slack), "jac": jax.jit(jax.jacfwd(slack))}
    start, options = np.append(x0, np.abs(residuals(x0)).max()), {"ftol": 1e-15, "maxiter": 2000}
    z = scipy.optimize.minimize(
        lambda z: z[-1], start, method="SLSQP", constraints=constraint, options=options
    ).x
    return np.abs(residuals(z[:-1])).max()


@pytest.mark.slow
def test_hybrid_on_minimax_fits_and_past_a_crawl_of_bfgs():
    t, u = np.linspace(-1, 1, 21), np.linspace(1, 10, 41)
    fits = [
        lambda x: (x[0] + x[1] * t) / (1 + t * (x[2] + t * (x[3] + t * x[4]))) - np.exp(t),
        lambda x: x[0] * jnp.exp(-x[1] * u) + x[2] * jnp.exp(-x[3] * u) + x[4] - 1 / u,
    ]

    def crawl(x):  # the minimizer lies at the end of a long curved kink
        return 0.25 * (x[0] - 1) ** 2 + 50 * jnp.abs(x[1] - 2 * x[0] ** 2 + 1) + jnp.sum(x[2:] ** 2)

    starts = np.array([[0.5, 0, 0, 0, 0], [1, 1, 0.3, 0.2, 0], [-1, 1, 0, 0, 0]])
    fun = any_of([*(lambda x, fit=fit: jnp.abs(fit(x)).max() for fit in fits), crawl])
    # On so steep a curved kink the gap of a success can be 100 tol (docs/accuracy.md, Limits).
    options = {"in_axes": (0,), "method": "hybrid", "tol": 1e-10}
    found = jaxbfgs.minimize_batch(fun, starts, (np.arange(3),), **options)
    optima = [*map(epigraph, fits, starts), 0]
    np.testing.assert_allclose(found.fun, optima, atol=1e-6)
