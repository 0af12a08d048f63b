import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbfgs
from jaxbfgs import analysis, plots, problems

PAPER = jaxbfgs.BFGS(line_search=jaxbfgs.WeakWolfe(0.0, 0.5), safeguards=False)


def wells(x):
    return jnp.abs(x[0] ** 2 - 1) + jnp.abs(x[1])


@pytest.fixture(scope="module")
def results():
    record = jaxbfgs.Record(200, spectrum=True)
    return jaxbfgs.random_trials(
        jax.random.key(0), wells, 2, 50, history=record, keep_hess_inv=True
    )


def test_the_rate_ignores_the_first_half_the_last_tenth_and_the_padding():
    k = np.arange(101)
    fun = np.where((k < 50) | (k > 90), 1.0, 0.8**k) + 3
    rows = np.r_[fun, [np.nan] * 9], np.r_[2 * k + 1, [0] * 9]
    history = jaxbfgs.History(None, *(np.stack([row, row]) for row in rows), None, None, None)
    np.testing.assert_allclose(
        analysis.convergence_rate(history, 3, per="iteration"), [0.8, 0.8], rtol=1e-6
    )
    np.testing.assert_allclose(analysis.convergence_rate(history, 3), [0.8**0.5] * 2, rtol=1e-6)


def test_distinct_minima(results):
    groups = analysis.distinct_minima(results)
    assert sorted(groups.x[:, 0].round(6)) == [-1, 1] and groups.trials.sum() == 50
    np.testing.assert_allclose(groups.x[groups.labels], results.x, atol=1e-6)
    assert analysis.distinct_minima(results, x_tol=None).trials.tolist() == [50]


def test_spaces_of_a_sharp_minimum_and_of_a_smooth_one(results):
    assert analysis.uv_spaces(np.diag([1e-12, 3e-12])).v.shape == (2, 2)
    assert analysis.uv_spaces(np.diag([0.1, 2.0])).v.shape == (2, 0)
    assert analysis.uv_spaces(results.best(), threshold=1e-4).u.shape == (2, 0)


@pytest.mark.slow
def test_nine_eigenvalues_meet_and_the_v_space_has_dimension_44(data):
    p = problems.eigenvalue_product(data("cov63.txt"))
    result = jaxbfgs.minimize(p.fun, p.x0, p.args, method=PAPER, tol=0)
    V = np.reshape(result.x, (20, 20))
    V = V / np.linalg.norm(V, axis=1, keepdims=True)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(p.args[0] * (V @ V.T))[::-1][5:14], 0.50662367, atol=2e-8
    )
    assert analysis.uv_spaces(result).v.shape == (400, 44)


def test_plots_draw_the_results_on_labelled_axes(results):
    best, axes = results.best(), iter(Figure().subplots(6))
    drawn = [
        plots.convergence(best, per="iteration", label="$a_$", ax=next(axes)),
        plots.convergence(results, ax=next(axes)),
        plots.final_values(results, ax=next(axes)),
        plots.iteration_histogram(results, ax=next(axes)),
        plots.contours(wells, results, ax=next(axes)),
        plots.spectrum(best, ax=next(axes)),
    ]
    drawn[0].figure.draw_without_rendering()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in drawn)
    np.testing.assert_array_equal(drawn[0].lines[0].get_ydata(), best.history.fun[: best.nit + 1])
    assert drawn[1].lines[0].get_ydata()[0] == pytest.approx(np.median(results.history.fun[:, 0]))
    np.testing.assert_array_equal(drawn[2].lines[0].get_ydata(), np.sort(results.fun))
    assert sum(bar.get_height() for bar in drawn[3].patches) == len(drawn[4].lines) == 50
    np.testing.assert_allclose(
        [line.get_ydata()[best.nit] for line in drawn[5].lines],
        np.linalg.eigvalsh(best.hess_inv),
        rtol=1e-6,
    )


def outcome(nfev, success, fun=0.0):
    nfev = np.array(nfev)
    fun = np.broadcast_to(fun, nfev.shape)
    return types.SimpleNamespace(nit=nfev, nfev=nfev, success=success, fun=fun, feasible=None)


def test_a_profile_counts_the_trials_solved_within_each_factor():
    first = outcome([10, 20, 1, 5], [True, True, False, False], [0, 0, 1, 0])
    second = outcome([40, 10, 30, 5], [True, True, True, False], [0, 0, 0, np.nan])
    named = {"$a_$": first, "b": second}
    ax = plots.performance_profile(named, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 0.25], [2, 0.5], [8, 0.5]],
        [[1, 0.5], [4, 0.75], [8, 0.75]],
    ]
    by_value = plots.performance_profile(named, 0.0, ax=Figure().subplots())
    assert by_value.lines[0].get_ydata().tolist() == [0.5, 0.75, 0.75]
    with pytest.raises(ValueError, match="same trials"):
        plots.performance_profile({"a": first, "b": outcome([1], [True])})


def test_histograms_share_their_bins_and_survive_an_outlier():
    named = {"a": outcome([*range(10, 40), 10**6], None), "b": outcome(range(30, 70), None)}
    at_once, in_turn = Figure().subplots(2)
    plots.iteration_histogram(named, ax=at_once)
    for label, results in named.items():
        plots.iteration_histogram(results, label=label, ax=in_turn)
    for ax in (at_once, in_turn):
        first, second = ([(bar.get_x(), bar.get_width()) for bar in each] for each in ax.containers)
        assert first == second and first[0][1] < 10 and "1,000,000" in ax.get_xlabel()
        assert [each.datavalues.sum() for each in ax.containers] == [31, 40]
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
        assert len({each[0].get_facecolor() for each in ax.containers}) == 2


def test_the_steps_of_separations_are_drawn():
    starts = np.eye(3)[:2]
    found = jaxbfgs.separate_batch(
        jaxbfgs.sets.Ball(np.zeros(3)), "bfgs", start=starts, tol=0, maxiter=5, history=9
    )
    steps = np.asarray(found.history.step_norm)[:, :6]
    (line,) = plots.convergence(found, ax=Figure().subplots()).lines
    np.testing.assert_allclose(line.get_ydata(), np.median(steps / steps[:, :1], axis=0))
    (line,) = plots.performance_profile({"bfgs": found}, ax=Figure().subplots()).lines
    assert not line.get_ydata().any()  # both are undecided
