"""What the linearized constraints buy: few evaluations, exact limits, multipliers and warm starts."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbfgs
from jaxbfgs import Bounds, Constraint, Status, problems
from jaxbfgs._batch import scheduler
from tests.constraints.test_answers import ROOT, solve, square

SIMPLEX = {"bounds": Bounds(0), "constraints": Constraint(lambda x, *_: x.sum(), 1, 1)}


@pytest.mark.parametrize("name", ["hs43", "hs71", "hs100"])
def test_a_smooth_problem_takes_about_as_many_evaluations_as_slsqp(name):
    p = problems.get(name)
    result = jaxbfgs.minimize(p.fun, p.x0, p.args, bounds=p.bounds, constraints=p.constraints)
    assert result.success and result.fun == pytest.approx(p.f_opt, rel=1e-8)
    assert result.nfev <= 3 * {"hs43": 12, "hs71": 5, "hs100": 20}[name]  # SLSQP's, at its defaults


@pytest.mark.parametrize("start", [[0.1, 0.6], [0.2, 0.2], [0.9, 0.9]])
def test_an_objective_need_have_no_value_beyond_a_linear_constraint(start):
    def fun(x):
        return (x[0] - 1) ** 2 + 2 * (x[1] - 0.6) ** 2 + (1 - x[0] - x[1]) ** 1.5

    result = solve(fun, start, jnp.sum, None, 1, (0, 1))
    assert result.success and result.fun == pytest.approx(0.24, abs=1e-8)
    np.testing.assert_allclose(result.x, [0.6, 0.4], atol=1e-6)


@hypothesis.settings(max_examples=12)
@hypothesis.given(st.integers(0, 2**31), st.sampled_from([1, 2]))
def test_linear_constraints_hold_at_every_evaluation_once_they_hold(seed, power):
    rng, seen = np.random.default_rng(seed), []
    A, y, G = rng.normal(size=(9, 4)), 3 * rng.normal(size=9), rng.normal(size=(3, 4))
    inside = rng.uniform(-0.5, 0.5, 4)
    upper = G @ inside + [0, 0.1, 0.3]
    lower = [upper[0], -np.inf, upper[2] - 1]

    def fit(x):
        seen.append(x)
        r = A @ x - y
        return (np.abs(r) ** power).sum(), power * A.T @ (np.abs(r) ** (power - 1) * np.sign(r))

    rows = Constraint(
        lambda x: jnp.append(G @ x, square(x - inside)), [*lower, None], [*upper, 0.5]
    )
    start = 2 * rng.normal(size=4)
    result = jaxbfgs.minimize(
        jaxbfgs.from_callback(fit), start, bounds=Bounds(-1, 1), constraints=rows
    )
    values = np.array(seen[1:]) @ G.T
    assert result.success and np.abs(seen).max() <= 1
    assert np.abs(values[:, 0] - upper[0]).max() < 1e-11
    assert (values[:, 1:] <= upper[1:]).all() and (values[:, 2] >= lower[2]).all()


def test_linear_constraints_also_hold_in_the_search_for_a_feasible_point():
    seen = []
    fun = jaxbfgs.from_callback(lambda x: (seen.append(x) or x @ x, 2 * x))
    result = solve(fun, [3, -5], lambda x: jnp.array([x.sum(), square(x)]), [2, None], [2, 1])
    assert result.status == Status.INFEASIBLE and result.violation == pytest.approx(1)
    assert np.abs(np.sum(seen[1:], axis=1) - 2).max() < 1e-12 and len(seen) == result.nfev


def _cvar(weights, returns, _):
    return jax.lax.top_k(-returns @ weights, 10)[0].mean()


def _least_cvar(returns, least):
    """The linear program of Rockafellar and Uryasev."""
    count, n = returns.shape
    rows = np.c_[-returns, -np.ones(count), -np.eye(count)]
    rows = np.r_[rows, [np.r_[-returns.mean(axis=0), np.zeros(count + 1)]]]
    cost, budget = np.r_[np.zeros(n), 1, np.full(count, 0.1)], [[1] * n + [0] * (count + 1)]
    limits = [(0, None)] * n + [(None, None)] + [(0, None)] * count
    return scipy.optimize.linprog(cost, rows, np.r_[np.zeros(count), -least], budget, [1], limits)


def test_a_frontier_has_exact_zeros_and_the_linear_programs_multipliers():
    rng = np.random.default_rng(0)
    returns = 0.01 * (rng.normal(size=(100, 20)) + rng.normal(size=(100, 1))) + np.linspace(
        0, 0.01, 20
    )
    floor = Constraint(lambda x, returns, least: (returns @ x).mean() - least, lower=0)
    options = SIMPLEX | {"constraints": [SIMPLEX["constraints"], floor]}
    for least in (0.0, 0.009):
        exact = _least_cvar(returns, least)
        result = jaxbfgs.minimize(_cvar, np.full(20, 0.05), (returns, least), **options)
        assert result.success and result.fun == pytest.approx(exact.fun, abs=1e-9)
        assert ((result.x == 0) == (exact.x[:20] == 0)).all()
        assert (result.active.lower == (result.x == 0)).all() and not result.active.upper.any()
        assert [bool(each) for each in result.active.constraints] == [True, least > 0]
        duals = -exact.eqlin.marginals[0], exact.ineqlin.marginals[-1]
        np.testing.assert_allclose(result.multipliers, duals, rtol=1e-5)
    again = jaxbfgs.minimize(_cvar, None, (returns, least), warm_start=result, **options)
    assert again.success and again.nfev < result.nfev / 2


def test_a_chain_of_quadratic_programs_is_cheaper_from_warm_starts():
    rng = np.random.default_rng(0)
    A, gains = rng.normal(size=(40, 20)), rng.uniform(size=20)

    def risk(x, appetite):
        return square(A @ x) - appetite * gains @ x

    last, counts = jaxbfgs.minimize(risk, np.full(20, 0.05), (5.0,), **SIMPLEX), []
    for appetite in (5.5, 6.0, 6.5):
        fresh = jaxbfgs.minimize(risk, np.full(20, 0.05), (appetite,), **SIMPLEX)
        near = jaxbfgs.minimize(risk, last.x, (appetite,), **SIMPLEX)
        last = jaxbfgs.minimize(risk, None, (appetite,), warm_start=last, **SIMPLEX)
        # The conditions of Karush, Kuhn and Tucker.
        slopes = np.array(jax.grad(risk)(last.x, appetite) + last.multipliers[0])
        assert last.success and slopes.min() > -1e-6 and np.abs(slopes[last.x > 0]).max() < 1e-6
        counts.append([last.nfev, near.nfev, fresh.nfev])
    warm, *others = np.sum(counts, axis=0)
    assert warm < min(others)


@pytest.mark.parametrize(("unit", "tol"), [(1, 1e-12), (1e8, None)])
def test_the_multipliers_of_a_vertex_are_exact(unit, tol):
    def rows(x):
        return jnp.array([unit * (x[0] + x[1]), x[0] - x[1]])

    result = solve(square, [1, 2], rows, [unit, 1], [unit, 1], tol=tol)
    np.testing.assert_allclose(result.multipliers[0], [-1 / unit, -1], rtol=1e-10)


def test_a_tiny_start_is_not_taken_for_the_scale():
    tiny, zero = (solve(jnp.sum, start, square, None, 1) for start in ([1e-10, 2e-10], [0, 0]))
    assert tiny.success and tiny.fun == pytest.approx(-2 * ROOT) and tiny.nfev <= 2 * zero.nfev


@pytest.mark.parametrize("lower", [None, 0])
def test_unbounded_along_a_curved_constraint(lower):
    result = solve(lambda x: -x[0], [0.3, 0.7], lambda x: x[0] ** 2 - x[1], lower, 0)
    assert result.status == Status.UNBOUNDED and result.feasible and result.fun < -1e10


def test_an_inequality_with_large_terms_holds_in_float32():
    p = problems.get("hs106")  # its terms reach 1e6, so that a rounding is 0.1
    with jax.enable_x64(False):
        result = jaxbfgs.minimize(p.fun, p.x0, bounds=p.bounds, constraints=p.constraints)
    assert result.success and result.fun == pytest.approx(p.f_opt, rel=1e-4)
    assert all((c.fun(np.array(result.x, float)) >= c.lower).all() for c in p.constraints)


@pytest.mark.parametrize("constraints", [(), Constraint(lambda x: x["a"].sum() + x["b"], upper=9)])
def test_a_kink_ends_exactly_on_its_bounds_and_active_is_like_x(constraints):
    def fun(x):
        return jnp.abs(x["a"] - jnp.array([2, -2, 0.1])).sum() + jnp.abs(x["b"] - x["a"][0])

    start, bounds = {"a": np.zeros(3), "b": 0.3}, Bounds(-1, {"a": 0.7, "b": None})
    result = jaxbfgs.minimize(fun, start, bounds=bounds, constraints=constraints)
    lower, upper, others = jax.tree.map(lambda a: a.tolist(), result.active)
    assert result.success and result.x["a"][:2].tolist() == [0.7, -1]
    assert lower == {"a": [False, True, False], "b": False} and not any(others)
    assert upper == {"a": [True, False, False], "b": False}


def test_constraints_that_conflict_at_their_kinks_end_infeasible():
    rng = np.random.default_rng(0)
    A, y, G = rng.normal(size=(32, 16)), 3 * rng.normal(size=32), rng.normal(size=(4, 16))
    least = scipy.optimize.linprog(np.ones(32), A_eq=np.c_[G, -G], b_eq=np.ones(4)).fun
    rows = [
        Constraint(lambda x: G @ x, 1, 1),
        Constraint(lambda x: jnp.abs(x).sum(), upper=least / 2),
    ]
    result = jaxbfgs.minimize(
        lambda x: square(A @ x - y), np.zeros(16), constraints=rows, maxfev=5000
    )
    assert result.status == Status.INFEASIBLE and result.violation == pytest.approx(least / 2, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("junk", [np.nan, 7.0])
def test_a_trial_reads_nothing_that_its_slot_held_before(junk, monkeypatch):
    centres, init = np.random.default_rng(0).normal(size=(40, 3)), scheduler.Scheduler.__init__

    def run(centres):
        return jaxbfgs.minimize_batch(
            lambda x, c: square(x - c),
            0 * centres,
            (centres,),
            in_axes=0,
            keep_hess_inv=True,
            **SIMPLEX,
        )

    def spoiled(self, *args):
        init(self, *args)
        self.arrays = [jnp.full_like(a, junk if a.dtype.kind == "f" else 1) for a in self.arrays]

    expected = run(centres)
    monkeypatch.setattr(scheduler.Scheduler, "__init__", spoiled)
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, b[::-1]), expected, run(centres[::-1])
    )


def test_many_constraints_on_few_unknowns():
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    polygon = Constraint(lambda x: normals @ x, upper=1)
    result = jaxbfgs.minimize(lambda x: square(x - 3 * normals[7]), [0.0, 0.0], constraints=polygon)
    assert result.success and result.fun == pytest.approx(4) and result.nfev < 30
    assert np.flatnonzero(result.active.constraints[0]).tolist() == [7]


@pytest.mark.core
@pytest.mark.parametrize("power", [2, 1], ids=["smooth", "kinked"])
def test_a_batch_in_stages_and_its_warm_start(power):
    centres = np.random.default_rng(0).normal(size=(40, 3))

    def fun(x, centre):
        return square(x - centre) if power == 2 else jnp.abs(x - centre).sum()

    first = jaxbfgs.minimize_batch(
        fun, 0 * centres, (centres,), in_axes=0, keep_hess_inv=True, **SIMPLEX
    )
    # Any weight that the positive parts lack or exceed costs as much in the 1-norm.
    least = np.maximum(-centres, 0).sum(1) + np.abs(np.maximum(centres, 0).sum(1) - 1)
    slopes = 2 * (first.x - centres) + first.multipliers[0][:, None]
    assert first.success.all() and (first.active.lower == (first.x == 0)).all()
    if power == 1:
        np.testing.assert_allclose(first.fun, least, atol=1e-7)
        return
    assert slopes.min() > -1e-7 and np.abs(slopes * first.x).max() < 1e-7
    again = jaxbfgs.minimize_batch(fun, None, (centres,), in_axes=0, warm_start=first, **SIMPLEX)
    assert again.success.all() and np.allclose(again.x, first.x, atol=1e-6)
