"""Eager runs. Most have two unknowns and two entries of constraints, so that they share a trace."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbfgs
from jaxbfgs import Bounds, Constraint, Status, problems

INF, ROOT = np.inf, 0.5**0.5


def solve(fun, x0, g, lower, upper, bounds=(None, None), **options):
    def both(x, *args):
        return jnp.broadcast_to(jnp.asarray(g(x, *args)), (2,))

    if np.ndim(lower) == 0:  # a single constraint: the second entry has no limits
        lower, upper = [lower, None], [upper, None]
    constraints = [Constraint(both, lower, upper)]
    return jaxbfgs.minimize(fun, x0, bounds=Bounds(*bounds), constraints=constraints, **options)


def square(x):
    return x @ x


def entropy(x):
    return (x * jnp.log(x)).sum()


# The problem, and then its minimizer and its first multiplier by hand.
KNOWN = {
    "upper limit": ((jnp.sum, [3, 0], square, None, 1), [-ROOT, -ROOT], ROOT),
    "lower limit": ((square, [0, 0], jnp.sum, 1, 4), [0.5, 0.5], -1),
    "inactive": ((lambda x: square(x - 0.1), [3, 2], square, None, 1), [0.1, 0.1], 0),
    "no slope at the start": ((jnp.sum, [0, 0], square, 1, 1), [-ROOT, -ROOT], ROOT),
    "start at the maximum": ((jnp.sum, [ROOT, ROOT], square, 1, 1), [-ROOT, -ROOT], ROOT),
    "NaN slope at the start": ((jnp.sum, [0, 0], jnp.linalg.norm, None, 1), [-ROOT] * 2, 2 * ROOT),
    "far start": ((jnp.sum, [3e7, 1e7], square, 1, 1), [-ROOT, -ROOT], ROOT),
    "far answer": ((square, [1, 0], jnp.sum, 1e6, 1e6), [5e5, 5e5], -1e6),
    "cubic": ((lambda x: x[1] ** 2 - x[0] ** 3, [0.5, 1], lambda x: x[0], None, 1), [1, 0], 3),
    "vertex": ((lambda x: 2 * x[0] + x[1], [1, 1], lambda x: abs(x).sum(), 0, 1), [-1, 0], 2),
    "no value at the start": (
        (lambda x: (x - jnp.log(x)).sum(), [-1, 3], lambda x: x, [2, 2], [INF, INF]),
        [2, 2],
        -0.5,
    ),
    "no value on a bound": ((entropy, [1, 0], jnp.sum, 1, 1, (0, None)), [0.5] * 2, np.log(2) - 1),
}


@pytest.mark.parametrize(("problem", "x", "multiplier"), KNOWN.values(), ids=KNOWN)
def test_minimizers_and_multipliers_are_the_known_ones(problem, x, multiplier):
    result = solve(*problem)
    assert result.status == Status.STATIONARY and result.feasible and result.violation < 1e-8
    assert result.fun == pytest.approx(float(problem[0](np.array(x, float))), rel=1e-8, abs=1e-8)
    np.testing.assert_allclose(result.x, x, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(result.multipliers[0], [multiplier, result.multipliers[0][1]], 1e-3)
    np.testing.assert_allclose(result.jac, jax.grad(problem[0])(result.x), rtol=1e-12)


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        ((jnp.sum, [1, 2], lambda x: square(x) + 1, None, 0), 1),
        ((square, [1e3, 0], lambda x: x[0], [1 + 1e-7, None], [None, 1]), 5e-8),
        ((lambda x: x[1], [1, 2], lambda x: x[0], [1, None], [None, 0]), 0.5),
        ((jnp.sum, [1.7e9] * 2, lambda x: x[1] - x[0], [61, None], [None, 60], (1.7e9, None)), 0.5),
        ((jnp.sum, [1.5, 1.5], square, 1, 1, (1, 2)), 1),
    ],
    ids=["alone", "barely", "unbounded objective", "timestamps", "by the bounds"],
)
def test_an_infeasible_problem_ends_at_its_least_violation(problem, least):
    result = solve(*problem)
    assert result.status == Status.INFEASIBLE == 7 and not result.success and not result.feasible
    assert result.violation == pytest.approx(least, rel=1e-4)
    assert "No feasible point" in result.message and "violation" in repr(result)


def test_a_corner_in_which_the_objective_traps_the_run_is_not_called_infeasible():
    result = solve(jnp.sum, [1, 2], square, 1, 1, (-0.6, None))
    assert result.success and sorted(result.x.tolist()) == pytest.approx([-0.6, 0.8])


def test_limits_that_agree_only_to_rounding_are_feasible():
    result = solve(square, [0, 0], jnp.sum, 0.3, 0.3, ([0.1, 0.2], None))
    assert result.success and result.x.tolist() == [0.1, 0.2] and 0 < result.violation < 1e-16


@pytest.mark.parametrize("lower", [None, 1])
def test_unbounded_needs_feasible_points(lower):
    result = solve(lambda x: -x[0], [0, 1], lambda x: x[0] - 0.3 * x[1], lower, 1)
    assert result.status == Status.UNBOUNDED and result.feasible and result.fun < -1e20


def test_only_a_feasible_point_reaches_the_target():
    reached, missed = (solve(jnp.sum, [-3, -3], square, None, 1, f_target=f) for f in (-1, -2))
    assert reached.status == Status.TARGET_REACHED and reached.fun <= -1 and reached.feasible
    assert square(reached.x) < 1 + 1e-12  # the start, at 18, has a lower value
    assert missed.status == Status.STATIONARY and missed.fun == pytest.approx(-2 * ROOT)


@pytest.mark.core
@pytest.mark.parametrize("ties", [None, "direction"])
def test_each_evaluation_is_within_bounds_and_x_is_the_best_of_them(ties):
    seen, reported = [], []

    def rosenbrock(x):
        seen.append(x)
        kink = x[0] ** 2 - x[1]
        slope = 8 * np.sign(kink) * np.array([2 * x[0], -1]) - [2 * (1 - x[0]), 0]
        return 8 * abs(kink) + (1 - x[0]) ** 2, slope

    fun, box, feasible = jaxbfgs.from_callback(rosenbrock), ([0.1, 0.3], [0.6, 2]), []
    for maxfev in (1, 2, 12, 40, None):
        seen.clear()
        options = {"maxfev": maxfev, "ties": ties, "callback": reported.append}
        result = solve(fun, [-3, 5], square, None, 0.45, box, **options)
        points = np.array(seen)
        assert (points >= box[0]).all() and (points <= box[1]).all()
        assert points[0].tolist() == [0.1, 2] and (points == np.array(result.x)).all(1).any()
        assert result.nfev <= (maxfev or INF) and (ties or result.nfev == len(points))
        excess = (points**2).sum(axis=1) - 0.45
        feasible.append(bool(result.feasible))
        if result.feasible:
            assert result.fun <= min(rosenbrock(x)[0] for x in points[excess <= 0]) + 1e-14
        else:
            assert result.violation == pytest.approx(excess.min())
    # The stopping test follows the last iteration, and its probes may gain part of the tolerance.
    assert not feasible[0] and result.success and 0 <= reported[-1].fun - result.fun < 1e-8
    assert result.fun == pytest.approx((1 - ((0.7**0.5) - 0.5) ** 0.5) ** 2, abs=1e-8)


def test_the_history_shows_the_objective_at_points_within_bounds():
    def fun(x):
        return square(x - 3), {"twice": 2 * x}

    record = jaxbfgs.Record(400, 2000)
    result = solve(fun, [-1, 9], jnp.sum, None, 1, (0, [0.2, 5]), history=record, has_aux=True)
    history, rows = result.history, slice(result.nit + 1)
    x = np.array(history.x[rows])
    assert x[0].tolist() == [0, 5] and x.min() >= 0 and x[:, 0].max() == 0.2
    assert result.success and 0 <= 0.2 - result.x[0] < 1e-8
    np.testing.assert_allclose(history.fun[rows], ((x - 3) ** 2).sum(axis=1))
    assert np.isfinite(history.evaluations).sum() == result.nfev and history.evaluations[0] == 13
    assert result.aux["twice"].tolist() == (2 * result.x).tolist()


@hypothesis.settings(max_examples=20)
@hypothesis.given(st.integers(0, 2**31))
def test_a_minimax_fit_in_any_units_matches_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    A, y, G = rng.normal(size=(6, 2)), 3 * rng.normal(size=6), rng.normal(size=(2, 2))
    ux, uc, uf = (10 ** rng.uniform(-6, 6, size) for size in (2, 2, None))
    shift, upper = 10 ** rng.uniform(0, 4, 2), rng.normal(size=2)
    rows = np.c_[np.r_[A, -A, G], [-1] * 12 + [0, 0]]
    exact = scipy.optimize.linprog(
        [0, 0, 1], rows, np.r_[y, -y, upper], bounds=[(-1, 1)] * 2 + [(0, None)]
    )
    result = solve(
        lambda z: uf * jnp.abs(A @ (z / ux - shift) - y).max(),
        ux * (shift + rng.normal(size=2)),
        lambda z: uc * (G @ (z / ux - shift)),
        [None, None],
        uc * upper,
        (ux * (shift - 1), ux * (shift + 1)),
    )
    assert result.status == (Status.STATIONARY if exact.success else Status.INFEASIBLE)
    if exact.success:
        assert result.fun / uf == pytest.approx(exact.fun, rel=1e-7)
        duals = -exact.ineqlin.marginals[-2:]
        np.testing.assert_allclose(result.multipliers[0] * uc / uf, duals, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("method", ["factored-bfgs", "lbfgs", "shor", "hybrid"])
def test_each_method_takes_a_kink_on_a_bound_and_a_constraint(method):
    def fun(x):
        return jnp.abs(x[0] - 2) + jnp.maximum(x[1], 3 * x[1] + 1)

    result = solve(fun, [0, 3], square, None, 1, (None, [0.6, None]), method=method)
    assert result.success and result.fun == pytest.approx(0.6, abs=1e-8)
    assert 0 <= 0.6 - result.x[0] < 4e-8  # the value rises by a quarter of this
    free = solve(fun, [0, 3], square, None, 1, (None, [0.8, None]), method=method)
    assert free.success and free.fun == pytest.approx(2 - 2**0.5, abs=1e-8)


def test_many_active_bounds_cost_lbfgs_no_more_than_a_smooth_problem():
    p = problems.get("nonnegative-least-squares", 150)
    result = jaxbfgs.minimize(p.fun, p.x0, p.args, bounds=p.bounds, method="lbfgs")
    exact = scipy.optimize.nnls(*p.args)[0]
    assert result.success and result.nfev < 150 and ((result.x == 0) == (exact == 0)).all()
    np.testing.assert_allclose(result.x, exact, atol=1e-6)


def test_pytrees_fixed_unknowns_and_narrow_leaves():
    x0 = {"free": np.zeros(2), "rest": (np.float32(0), np.zeros((1, 2)), np.complex128(0))}
    bounds = Bounds(
        {"free": None, "rest": (None, [[1, 7]], None)}, {"free": None, "rest": (0.1, 7, None)}
    )

    def fun(x):
        return sum((jnp.abs(leaf - 3) ** 2).sum() for leaf in jax.tree.leaves(x))

    result = jaxbfgs.minimize(fun, x0, bounds=bounds)
    narrow, matrix, complex_ = result.x["rest"]
    assert result.success and result.multipliers == () and matrix[0, 1] == 7
    assert float(narrow) <= 0.1 < float(np.nextafter(narrow, np.float32(1)))
    np.testing.assert_allclose([*result.x["free"], matrix[0, 0], complex_], 3, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hs13", "hs106", "cvar-limit", "nearest-semidefinite"])
def test_hard_problems_of_the_collection(name):
    p = problems.get(name)
    result = jaxbfgs.minimize(p.fun, p.x0, p.args, bounds=p.bounds, constraints=p.constraints)
    assert result.success and result.violation < 1e-6
    assert abs(result.fun - p.f_opt) < 1e-7 * (1 + abs(p.f_opt))
