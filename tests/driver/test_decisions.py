"""One test for each row of the manual's table of decisions, and the log that shows them."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs import Bounds, Status, minimize, minimize_batch, problems
from jaxbfgs._driver.decision import REASONS, Decision

BY_LINE = {f"decision: {reason}": decision for decision, reason in REASONS.items()}


def logged(fun, x0, **options):
    lines = []
    result = minimize(fun, x0, log=lines.append, **options)
    return result, [BY_LINE[line] for line in lines if line.startswith("decision")], lines


def sharp(x):
    return jnp.abs(x - jnp.array([1.0, 2.0])).sum()


def test_the_manual_has_a_row_for_each_decision_in_the_order_of_precedence():
    page = (Path(__file__).parents[2] / "docs" / "accuracy.md").read_text("utf-8")
    assert re.findall(r"(?m)^\| .* \| `((?:go on|stop|restart|start again).*)` \|$", page) == [
        *REASONS.values()
    ]


def test_a_test_waits_near_a_smooth_minimum():
    result, made, _ = logged(lambda x: jnp.sum((x - 1) ** 4 + (x - 1) ** 2), [3.0, -2.0, 0.5])
    assert made[0] == Decision.WAIT and result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_gradients_that_cancel_end_the_run():
    result, made, _ = logged(sharp, [0.3, -0.7])
    assert made[-1] == Decision.STATIONARY and result.status == Status.STATIONARY
    assert Decision.CONFIRM not in made and result.fun < 1e-8


def test_a_descent_that_only_the_range_of_x_ends_is_unbounded():
    result, made, _ = logged(lambda x: -jnp.log(1 + x @ x), np.float32([1.0]))
    assert made[-1] == Decision.UNBOUNDED and result.status == Status.UNBOUNDED


def test_a_budget_ends_a_test_that_has_no_proof():
    def fun(x):  # the first search fails on the kink, and one gradient proves nothing
        return jnp.maximum(x[0] + x[1], -2 * x[0] - x[1]) + jnp.abs(x[1] - 1)

    full = logged(fun, [0.0, 0.0], method="steepest-descent")[2]
    first = next(i for i, line in enumerate(full) if line.startswith("decision"))
    spent = int(next(line for line in full[first:] if line.startswith("iteration")).split()[-1])
    result, made, _ = logged(fun, [0.0, 0.0], method="steepest-descent", maxfev=spent - 1)
    assert made == [Decision.LIMIT] and result.status == Status.MAX_EVALS
    assert result.nfev == spent - 1


def test_restarts_that_gain_nothing_end_the_run():
    result, made, _ = logged(lambda x: jnp.where(x[0] < 0, 5.0, x[0]), [1.0])
    assert made[-3:] == [Decision.RESTART, Decision.RESTART, Decision.STALLED]
    assert result.status == Status.STALLED and result.fun < 1e-8


def test_a_saddle_is_left_by_a_run_from_beside_it():
    def fun(x):  # it rises in most directions from zero, and its least value is -1/4
        u, v = x[0] + x[1], x[0] - x[1]
        return 1e4 * u**2 - v**2 + v**4

    result, made, _ = logged(fun, [0.0, 0.0])
    assert made[0] == Decision.CONFIRM and result.success
    assert result.fun == pytest.approx(-0.25, abs=1e-8)


def test_a_convex_function_needs_no_run_from_beside_the_answer():
    def fun(x):  # by symmetry the run stays in a plane
        return jnp.linalg.norm(x[::2]) + x @ x

    start = np.random.default_rng(0).normal(size=16)
    (usual, before, _), (result, made, _) = logged(fun, start), logged(fun, start, convex=True)
    assert Decision.CONFIRM in before and Decision.CONFIRM not in made
    assert result.success and result.fun < 1e-8 and result.nfev < usual.nfev


def test_the_word_that_a_function_is_convex_is_taken_for_each_trial():
    def fun(x):
        return 1e4 * (x[0] + x[1]) ** 2 - (x[0] - x[1]) ** 2 + (x[0] - x[1]) ** 4

    results = minimize_batch(fun, np.zeros((2, 2)), convex=np.array([True, False]))
    np.testing.assert_allclose(results.fun, [0, -0.25], atol=1e-8)
    with pytest.raises(TypeError, match="convex must be True or False; got 'no'"):
        minimize(fun, [0.0, 0.0], convex="no")


def test_a_plateau_is_left_from_the_lower_point():
    result, made, _ = logged(lambda x: jnp.minimum(jnp.abs(x[0] - 9), 8.0), [0.0])
    assert made[0] == Decision.DESCEND and result.success and result.fun < 1e-8


def test_a_method_that_fails_on_a_kink_restarts():
    def fun(x):
        return 8 * jnp.abs(x[1] - x[0]) + (1 - x[0]) ** 2

    result, made, _ = logged(fun, [-1.0, 2.0], method="steepest-descent")
    assert made[0] == Decision.RESTART and result.success and result.fun < 1e-6


def test_a_method_that_still_gains_goes_on():
    p = problems.nonsmooth_chebyshev_rosenbrock_2(3)  # a loose tolerance makes the tests early
    runs = [logged(p.fun, x0, tol=1e-2) for x0 in np.random.default_rng(0).normal(size=(20, 3))]
    going = [(lines, result) for result, made, lines in runs if Decision.GO_ON in made]
    assert going
    for lines, result in going:  # the next line is a step of the method, and no restart
        following = lines[lines.index(f"decision: {REASONS[Decision.GO_ON]}") + 1]
        assert result.success and " step 0 " not in following


@pytest.mark.parametrize("options", [{}, {"bounds": Bounds(lower=-5)}], ids=["free", "bounded"])
def test_the_log_has_a_line_for_each_iteration_and_changes_nothing(options, capsys):
    quiet = minimize(sharp, [0.3, -0.7], history=500, **options)
    result = minimize(sharp, [0.3, -0.7], history=500, log=True, **options)
    *lines, last = capsys.readouterr().out.splitlines()
    np.testing.assert_array_equal(result.history.x, quiet.history.x)
    rows = np.array([re.findall(r"-?\d\S*", a) for a in lines if a.startswith("iter")], float)
    count, history = int(result.nit), result.history
    np.testing.assert_array_equal(rows[:, 0], np.arange(count) + 1)
    assert np.all(rows[:, 1] <= history.fun[1 : count + 1] * (1 + 1e-11))  # the best so far
    np.testing.assert_allclose(rows[:, 2], history.step[1 : count + 1], rtol=5e-3)
    np.testing.assert_array_equal(rows[:, 3], history.nfev[1 : count + 1])
    assert lines[-1] == f"decision: {REASONS[Decision.STATIONARY]}"
    assert last == f"STATIONARY: {result.message}"


def test_a_log_that_cannot_be_written_is_refused():
    with pytest.raises(TypeError, match="log must be True, False or a function"):
        minimize(sharp, [0.0, 0.0], log="run.txt")
    with pytest.raises(TypeError, match="log needs an eager call"):
        jax.jit(lambda x0: minimize(sharp, x0, log=True))(jnp.zeros(2))
