import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbfgs

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 3)), RNG.normal(size=30)


def l1(b, X, y):
    assert type(b) is np.ndarray and b.dtype == np.float64
    return np.abs(X @ b - y).sum(), X.T @ np.sign(X @ b - y)


def solve(fun=l1, x0=(0, 0, 0), args=(X, Y), jac=True, **rest):
    return scipy.optimize.minimize(fun, x0, args, jac=jac, method=jaxbfgs.scipy_method, **rest)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"fun": lambda *a: l1(*a)[0], "jac": lambda *a: list(l1(*a)[1])},
        {"fun": lambda b, X, y: jnp.abs(X @ b - y).sum(), "jac": None},
        {"fun": jax.value_and_grad(lambda b, X, y: jnp.abs(X @ b - y).sum())},
        {"options": {"method": "lbfgs"}, "hess": np.eye},
    ],
    ids=["both", "jac", "autodiff", "jax inside", "lbfgs"],
)
def test_an_l1_fit_agrees_with_its_dual_program(given, x64):
    optimum = -scipy.optimize.linprog(-Y, A_eq=X.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
    with jax.enable_x64(x64):
        result = solve(**given)
        assert jax.enable_x64.value == x64
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success is True
    assert (
        type(result.x) is np.ndarray and result.x.dtype == np.float64 and result.x.flags.writeable
    )
    assert abs(result.fun - optimum) < 1e-7 and "Stationary" in result.message


def test_options_and_both_forms_of_callback():
    points = []
    result = solve(callback=points.append, options={"maxiter": 3})
    assert result.status == jaxbfgs.Status.MAX_ITER and len(points) == result.nit == 3
    np.testing.assert_array_equal(points[-1], result.x)
    assert solve(tol=1e-2).nfev < solve().nfev

    def stop(intermediate_result):
        assert intermediate_result.fun == l1(intermediate_result.x, X, Y)[0]
        raise StopIteration

    assert solve(callback=stop).status == jaxbfgs.Status.STOPPED
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxitr"):
        assert solve(options={"maxitr": 1, "future": None}).success


def test_the_function_may_raise_and_may_write_to_its_argument():
    def spoils(b, *args):
        found = l1(b, *args)
        b[:] = np.nan
        return found

    assert jaxbfgs.scipy_method(spoils, np.zeros(3), (X, Y), jac=True).fun == solve().fun
    with pytest.raises(ZeroDivisionError):
        solve(lambda *_: 1 / 0)


def test_it_serves_as_the_local_solver_of_basinhopping():
    def wells(x):
        return abs(x[0] ** 2 - 1) + 0.1 * x[0], [2 * x[0] * np.sign(x[0] ** 2 - 1) + 0.1]

    local = {"method": jaxbfgs.scipy_method, "jac": True}
    result = scipy.optimize.basinhopping(wells, 1.0, 10, stepsize=2, minimizer_kwargs=local, rng=0)
    assert abs(result.fun + 0.1) < 1e-7


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fun": lambda b, *_: np.abs(np.asarray(b)).sum(), "jac": None}, "jac=True"),
        ({"fun": lambda b, *_: max(b[0], 0.0), "jac": "2-point"}, "jac=True"),
        ({"fun": lambda b, *_: b.fill(0), "jac": None}, "jac=True"),
        ({"fun": lambda *_: (0.0, np.zeros(2))}, "jac 3 like x0"),
        ({"bounds": [(0, 1)] * 2}, "3 pairs"),
        ({"constraints": {"type": "eq", "fun": np.linalg.norm}}, "a function as jac"),
        ({"constraints": {"type": "eq", "fun": np.linalg.norm, "jac": np.diag}}, "must have shape"),
        ({"options": {"method": "newton"}}, "needs a JAX function"),
        ({"options": {"maxiter": True}}, "maxiter must be"),
    ],
)
def test_it_says_what_it_needs(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**given)


def test_numpy_constraints_and_bounds_give_slsqps_answer():
    seen = []

    def distance(b, centre):
        seen.append(b)
        return np.sum((b - centre) ** 2), 2 * (b - centre)

    def slack(b, radius):
        return radius - np.linalg.norm(b)

    ball = {"type": "ineq", "fun": slack, "jac": lambda b, _: -b / np.linalg.norm(b), "args": (2,)}
    given = {
        "args": (np.array([3.0, -1, 2]),),
        "jac": True,
        "bounds": [(None, None), (0, None), (0, 5)],
        "constraints": [ball, scipy.optimize.LinearConstraint([1, 0, -1], 0.2, 0.2)],
    }
    ours = scipy.optimize.minimize(distance, [1, -4, 9], method=jaxbfgs.scipy_method, **given)
    assert np.min(seen, axis=0)[1:].min() >= 0 and np.max(seen, axis=0)[2] <= 5
    theirs = scipy.optimize.minimize(distance, [1, 0, 1], method="SLSQP", tol=1e-12, **given)
    assert ours.success and ours.maxcv == ours.violation < 1e-9
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)
    # SLSQP lists the equalities first, and its signs are the opposite of ours.
    np.testing.assert_allclose(np.hstack(ours.multipliers), -theirs.multipliers[::-1], atol=1e-5)
