"""Small trials in lock-step on a CPU: when they run so, and that a trial owes nothing to the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxbfgs import Record, Status, minimize_batch
from jaxbfgs._batch.lanes import LANES

pytestmark = pytest.mark.core
STARTS = np.random.default_rng(0).normal(size=(3 * LANES + 5, 3))


def mixed(x):
    """Its runs take probes, flat directions and restarts."""
    return jnp.minimum(jnp.abs(x[0] - 2), 2.0) + jnp.abs(x[1] - x[2] ** 2) + x[2] ** 2


def assert_same_bits(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def rows(results, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {}),
        (np.float32, {"history": Record(30, 50), "keep_hess_inv": True}),
        (np.float64, {"method": "shor", "keep_hess_inv": True}),
    ],
)
def test_a_trial_has_the_same_bits_whatever_its_lane_and_its_neighbours(dtype, options, widths):
    starts = STARTS.astype(dtype)
    starts[7::9] = np.finfo(dtype).max
    found = minimize_batch(mixed, starts, **options)
    assert np.all(found.status[7::9] == Status.NONFINITE)
    values = np.delete(found.fun, np.s_[7::9])  # the plateau at 2 is a local minimum too
    assert (
        np.sum(found.success) == len(values) and np.max(np.minimum(values, abs(values - 2))) < 1e-3
    )
    for index in (slice(None, None, -1), slice(3, 4), slice(5, None, 7)):
        assert_same_bits(rows(found, index), minimize_batch(mixed, starts[index], **options))
    assert set(widths) == {LANES}


def test_the_first_iterations_and_their_history_are_those_of_a_sequence(widths):
    options = {"history": Record(4, 9), "maxiter": 6}
    found, expected = (
        minimize_batch(mixed, STARTS, engine=e, **options) for e in ("auto", "sequence")
    )
    assert widths == [LANES, 1]
    for a, b in zip(*map(jax.tree.leaves, (found.history, expected.history)), strict=True):
        np.testing.assert_allclose(a, b, 1e-6, 1e-6)


def test_each_trial_reads_its_own_data_and_budget(widths):
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(7, 3)), rng.normal(size=(len(STARTS), 7))
    budgets = np.where(np.arange(len(b)) % 5, 2000, 3)

    def loss(x, b):
        return jnp.abs(A @ x - b).sum(), A[0] @ x - b[0]

    found = minimize_batch(loss, STARTS, (b,), in_axes=0, maxfev=budgets, has_aux=True)
    assert widths == [LANES] and np.all(found.nfev[::5] == 3)
    np.testing.assert_array_equal(found.success, budgets > 3)
    np.testing.assert_allclose(found.aux, found.x @ A[0] - b[:, 0], atol=1e-12)
    for i in range(1, len(b), 5):
        dual = linprog(b[i], A_eq=A.T, b_eq=np.zeros(3), bounds=(-1, 1))
        np.testing.assert_allclose(found.fun[i], -dual.fun, 1e-7)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sort(jnp.abs(x))[-2:].sum(),
        lambda x: jnp.abs(np.random.default_rng(0).normal(size=(900, 3)) @ x).mean(),
    ],
    ids=["an operation that has no vector form", "too many operations"],
)
def test_other_objectives_run_in_sequence(fun, widths):
    assert np.max(minimize_batch(fun, STARTS).fun) < 1e-7 and widths == [1]


@pytest.mark.slow
def test_a_batch_in_which_one_trial_may_be_very_long_runs_in_sequence(widths):
    for maxiter in (10**6, [50, 50, 10**6], [50, 50, 5000]):
        assert np.max(minimize_batch(mixed, STARTS[:3], maxiter=np.array(maxiter)).fun) < 1e-3
    assert widths == [1, 1, LANES]
