"""Picking trials, tabling them, running them again and going on with them."""

import pickle
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxbfgs
from jaxbfgs import Ragged, Status, minimize, minimize_batch, random_trials

rng = np.random.default_rng(0)
KEY, X = jax.random.key(3), rng.normal([1, 50, 0], [0, 10, 1], (60, 3))
YS = X @ [1, 0.1, -2] + rng.standard_t(3, (5, 60))


def absolute(b, y, X=X):
    return jnp.abs(y - X @ b).sum()


def least(y, X=X):
    zeros = np.zeros(X.shape[1])
    return -scipy.optimize.linprog(-y, A_eq=X.T, b_eq=zeros, bounds=(-1, 1)).fun


def fits(x0=None, ys=YS, **options):
    return minimize_batch(absolute, x0, (ys,), in_axes=0, keep_hess_inv=True, **options)


@pytest.fixture(scope="module")
def results():
    return fits(np.zeros(3))


@pytest.mark.parametrize(
    "index",
    [1, -1, jnp.int32(2), slice(1, None, 2), [3, 0], [], np.arange(5) > 2, pd.Series([4, 4])],
    ids=str,
)
def test_an_index_picks_from_every_field_as_numpy_does(results, index):
    places = np.arange(5)[np.asarray(index, int) if isinstance(index, list) else index]
    picked = pickle.loads(pickle.dumps(results[index]))
    chex.assert_trees_all_equal(picked, jax.tree.map(lambda a: np.asarray(a)[places], results))
    assert isinstance(results[index].x, jax.Array) and picked and repr(picked)


def test_results_iterate_and_take_a_traced_index_but_no_bad_one(results):
    assert [each.fun for each in results] == results.fun.tolist() and len(results) == 5
    assert jax.jit(lambda r: r[jnp.argmin(r.fun)])(results).fun == results.best().fun
    for index in (5, [0, -6], np.ones(4, bool), "x", 1.0, (0, 0), None, ..., True):
        with pytest.raises(IndexError, match="for 5 trials"):
            results[index]
    with pytest.raises(TypeError, match="one run"):
        results[0][0]


def test_the_table_names_the_parameters(results, monkeypatch):
    table = results.to_frame()
    assert " ".join(table) == "x[0] x[1] x[2] fun status success stationarity nit nfev"
    assert (table.status == "STATIONARY").all() and (table["x[1]"] == results.x[:, 1]).all()
    assert results[2].to_frame(["a", "b", "c"]).c.tolist() == [results.x[2, 2]]
    with pytest.raises(ValueError, match="3 different entries"):
        results.to_frame(["a", "b", "fun"])

    def columns(x, **fields):
        return " ".join(jaxbfgs.Result(**vars(results[0]) | {"x": x} | fields).to_frame())

    one = np.float64(1)
    assert columns({"a": one, "net": [{"w": np.ones((1, 2))}]}).startswith(
        "a net[0].w[0,0] net[0].w[0,1] f"
    )
    assert columns({"a": one, "fun": one}).startswith("x.a x.fun fun ")
    limited = {"feasible": np.True_, "violation": one, "multipliers": (np.ones(1),)}
    found = columns(one, aux={"r": np.ones(9), "s": one}, **limited)
    assert found.endswith("feasible violation multipliers[0][0] aux.s")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        results.to_frame()


def wells(p, centre):
    return jnp.abs(p["a"] ** 2 - centre[0] ** 2) + jnp.abs(p["b"] - p["a"] * centre[1])


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("engine", ["auto", "sequence"])
def test_a_trial_runs_alone_with_the_same_bits_and_its_inputs_can_be_had(engine):
    like = {"a": 0.0, "b": 0.0}
    draws = {"sampler": lambda key: jax.random.normal(key, (2,)), "hess_inv0": "wishart"}

    def run(**options):
        return random_trials(KEY, wells, like, 200, engine=engine, **draws, **options)

    results = run()
    for only in (137, [199, 3]):
        chex.assert_trees_all_equal(run(only=only), results[only])
    recorded, (x0, data, H) = (
        run(only=137, history=99),
        jaxbfgs.trial_inputs(KEY, like, 137, **draws),
    )
    assert run(only=137, maxiter=4).fun == pytest.approx(float(recorded.history.fun[4]), rel=1e-9)
    assert jax.tree.map(lambda rows: rows[0], recorded.history.x) == x0
    again = minimize(wells, x0, data, hess_inv0=H, history=99)
    np.testing.assert_allclose(again.history.fun[:4], recorded.history.fun[:4], rtol=1e-9)


def test_only_picks_the_data_and_the_options_of_its_trials(results):
    chex.assert_trees_all_equal(fits(np.zeros(3), only=results.fun > 60), results[results.fun > 60])
    for only, error in ((5, IndexError), ([], ValueError), ([[0]], ValueError)):
        with pytest.raises(error, match="only must"):
            fits(np.zeros(3), only=only)


def test_one_start_serves_all_data_sets(results):
    np.testing.assert_allclose(results.fun, list(map(least, YS)), rtol=1e-8)
    chex.assert_trees_all_equal(fits(np.zeros((5, 3))), results)
    # With as many trials as unknowns, the function shows that x0 is one start.
    chex.assert_trees_all_equal(fits(np.zeros(3), YS[:3]), results[:3])
    with pytest.raises(ValueError, match="shared_x0=True"):
        fits(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="nothing that differs"):
        minimize_batch(jnp.sum, np.zeros(3), shared_x0=True)


@pytest.mark.slow
def test_where_both_readings_work_x0_has_a_start_for_each_trial():
    def shape(**options):
        def run(centres):
            fun = lambda x, c: jnp.sum((x - c) ** 2)  # noqa: E731
            return minimize_batch(fun, np.zeros(3), (centres,), in_axes=0, **options).x

        return jax.eval_shape(run, np.eye(3)).shape

    assert shape() == (3,) and shape(shared_x0=True) == (3, 3)


def test_a_warm_start_goes_on_at_about_the_cost_that_was_left():
    wide = np.hstack([X, rng.normal(size=(60, 9))])

    def run(x0=None, **options):
        return minimize_batch(absolute, x0, (YS, wide), in_axes=(0, None), **options)

    whole, half = (run(np.zeros(12), maxiter=n, keep_hess_inv=True) for n in (9999, 70))
    rest = run(warm_start=half)
    assert (half.status == Status.MAX_ITER).all() and rest.success.all() and rest.hess_inv.ndim == 3
    np.testing.assert_allclose(rest.fun, [least(y, wide) for y in YS], rtol=1e-8)
    assert (half.nfev + rest.nfev).sum() < 1.2 * whole.nfev.sum()
    alone = minimize(absolute, args=(YS[1], wide), warm_start=half[1], history=1)
    assert alone.success and alone.fun == pytest.approx(least(YS[1], wide), rel=1e-8)
    (first, second), step = alone.history.x, alone.history.step[1]
    np.testing.assert_allclose(second - first, -step * half[1].hess_inv @ half[1].jac, rtol=1e-6)


def test_a_warm_start_from_a_kink_solves_other_data_and_needs_no_usable_matrix(results):
    moved = fits(ys=YS[::-1] * 3, warm_start=results)
    assert moved.success.all()
    np.testing.assert_allclose(moved.fun, 3 * results.fun[::-1], rtol=1e-8)
    matrices = np.array([np.nan, 0, -1, np.inf, np.nan])[:, None, None] * np.ones((3, 3))
    spoiled = jaxbfgs.Result(**vars(results) | {"x": np.zeros((5, 3)), "hess_inv": matrices})
    chex.assert_trees_all_equal(fits(warm_start=spoiled).nfev, results.nfev)


@pytest.mark.slow
def test_short_warm_runs_in_a_scan_add_up_to_a_whole_one(results):
    def more(carry, _):
        return minimize(absolute, args=(YS[0],), warm_start=carry, maxiter=10), carry.fun

    first = minimize(absolute, np.zeros(3), (YS[0],), maxiter=10)
    last, values = jax.lax.scan(more, first, length=12)
    assert values[0] > 1.001 * last.fun and last.fun == pytest.approx(least(YS[0]), rel=1e-8)


def test_a_warm_start_that_does_not_fit_is_refused(results):
    for call, error, message in [
        (lambda: fits(warm_start=np.zeros(3)), TypeError, "must be the Result"),
        (lambda: fits(np.zeros(4), warm_start=results), ValueError, "the same unknowns"),
        (lambda: fits(warm_start=results[:2]), ValueError, "has 2 trials, but this call has 5"),
        (lambda: minimize(absolute, warm_start=results), ValueError, "is a batch"),
        (lambda: minimize(absolute), ValueError, "or a warm_start"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_groups_get_the_fits_of_linear_programs_and_bad_ones_a_status(compilations):
    sizes = [60, 0, 9, 31, 17, 4]
    Xs, ys = [X[:n] for n in sizes], [pd.Series(YS[0, :n], dtype="Float64") for n in sizes]
    ys[4][5] = pd.NA

    def fit(**options):
        return minimize_batch(absolute, np.ones(3), (Ragged(ys), Ragged(Xs)), **options)

    results = fit()
    assert results.to_frame().status[[1, 4]].tolist() == ["EMPTY", "NONFINITE"]
    assert (
        np.isnan(results.fun[1]) and (results.x[1] == 1).all() and "no rows" in results[1].message
    )
    assert results.success.tolist() == [True, False, True, True, False, True]
    expected = [least(YS[0, :n], X[:n]) for n in (60, 9, 31, 4)]
    np.testing.assert_allclose(results[results.success].fun, expected, rtol=1e-8)
    with compilations() as seen:
        assert fit(only=3).fun == results[3].fun
    assert not seen


@pytest.mark.slow
def test_a_constraint_sees_its_group_and_the_answer_has_a_derivative():
    groups = Ragged([[1.0, 2.0, 9.0], [], [4.0, 5.0, 6.0, 8.0, 9.0]])
    above = jaxbfgs.Constraint(lambda m, y: m - y.mean(), lower=0)
    results = minimize_batch(lambda m, y: jnp.abs(y - m).sum(), 0.0, groups, constraints=[above])
    np.testing.assert_allclose(results.x, [4, 0, 6.4])

    def means(y):
        data = Ragged([y[:2], y[2:]])
        return minimize_batch(lambda m, y: jnp.mean((y - m) ** 2), 0.0, data).x @ jnp.array(
            [2.0, 6.0]
        )

    np.testing.assert_allclose(jax.grad(means)(jnp.arange(5.0)), [1, 1, 2, 2, 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ragged({"a": [1.0]}), "its values"),
        (lambda: Ragged([1.0, 2.0]), "Group 0"),
        (lambda: Ragged([[1.0], [2.0, None]]), "NaN for a missing value"),
        (lambda: Ragged([[], []]), "no rows"),
        (lambda: Ragged([X, X[:, :2]]), "group 1 has"),
        (lambda: minimize(absolute, X[0], Ragged(YS)), "use minimize_batch"),
        (lambda: minimize_batch(absolute, X[0], (Ragged(YS), Ragged([X]))), "has 1 groups"),
        (lambda: minimize_batch(absolute, X[:2], ([X[:9], X[:5]],), in_axes=0), "in Ragged"),
        (
            lambda: minimize_batch(lambda m, y: (m, y), 0.0, Ragged([[1], [1, 2]]), has_aux=True),
            "aux",
        ),
    ],
)
def test_mistakes_with_groups_name_their_cure(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
