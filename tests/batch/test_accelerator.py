"""The programs that a GPU would get, traced and run on the CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.optimize import nnls

from benchmarks import ledger, raw_data
from benchmarks.gpu import cases, check, costs
from benchmarks.gpu.counting import PROBLEMS, as_on_gpu, counted
from jaxbfgs import Constraint, as_optax, minimize, minimize_batch
from jaxbfgs._batch import chunks
from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._host import stepping
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.jaxprs import equations

LANES, ROWS, COLUMNS = 37, 101, 13  # no other array has these sizes
SHARED = (None, None)


def fit(x, A, b):
    return jnp.abs(A @ jnp.resize(x, COLUMNS) - b).max()


def guarded(x, A, b):
    return lax.cond(x[0] < 9, lambda: fit(x, A, b), lambda: x @ x)


def update(loss, x, A, b):
    optimizer = as_optax()
    return optimizer.update(x, optimizer.init(x), x, value=x[0], grad=x, value_fn=loss, A=A, b=b)


PATHS = {
    "branch": cases.batch(guarded, SHARED),
    "ties": cases.batch(fit, SHARED, ties="direction"),
    "constraint": cases.batch(fit, SHARED, constraints=[Constraint(fit, upper=3)]),
    "grad": jax.grad(lambda x, A, b: cases.batch(fit, SHARED)(x, A, b)[0].sum(), 2),
    "vmap": jax.vmap(lambda x, *data: minimize(guarded, x, data).x, (0, *SHARED)),
    "optax": jax.vmap(functools.partial(update, fit), (0, *SHARED)),
    "optax with a branch": jax.vmap(functools.partial(update, guarded), (0, *SHARED)),
}


def is_copied(function):
    inputs = np.ones((LANES, 2)), np.ones((ROWS, COLUMNS)), np.ones(ROWS)
    with as_on_gpu():
        jaxpr = jax.make_jaxpr(function)(*inputs).jaxpr
    shapes = (set(getattr(v.aval, "shape", ())) for each in equations(jaxpr) for v in each.outvars)
    return any(shape >= {LANES, ROWS, COLUMNS} for shape in shapes)


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_no_shared_array_gains_a_lane_axis(path):
    assert not is_copied(PATHS[path])


@pytest.mark.core
def test_a_branch_copies_shared_data_unless_it_is_rewritten():
    assert is_copied(jax.vmap(guarded, (0, *SHARED)))
    assert not is_copied(jax.vmap(for_lanes(guarded), (0, *SHARED)))


@pytest.mark.core
@pytest.mark.parametrize("selects", [True, False])
def test_rewritten_branches_compute_the_same_and_call_nothing_that_is_not_taken(selects):
    def refuse(x):
        raise AssertionError("called")

    def function(x, fails):
        def turn(x, k):
            branches = jnp.sin, lambda x: jnp.sort(x) * 2, lambda x: x
            return lax.switch(jnp.int32(x[0] * 3) + k, branches, x), x

        x = lax.cond(
            fails, lambda: jax.pure_callback(refuse, x, x, vmap_method="sequential"), lambda: x
        )
        return lax.scan(turn, x, jnp.arange(3, dtype=jnp.int32))

    x = np.random.default_rng(0).normal(size=(20, 3))
    found, expected = (
        jax.vmap(each, (0, None))(x, False) for each in (for_lanes(function, selects), function)
    )
    jax.tree.map(np.testing.assert_allclose, found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "conditions", "passes"),
    [("tilted norm, n=8", 73, 279), ("three kinks in a bowl, n=8", 512, 657)],
)
def test_the_control_flow_stays_within_the_ledgers_margin(name, conditions, passes):
    """The recorded counts are the worst of five batches."""
    fun, size = PROBLEMS[name]
    starts = np.random.default_rng(0).normal(size=(256, size))
    (values, success), counts = counted(cases.batch(fun), starts)
    assert np.all(success) and np.max(values) < 1e-7
    assert 0 < counts.conditions <= ledger.FACTOR * conditions + ledger.SLACK
    assert 0 < counts.passes <= ledger.FACTOR * passes + ledger.SLACK


def test_the_counts_are_those_of_a_known_program():
    def function(x):
        x = lax.while_loop(lambda x: x < 5, lambda x: lax.cond(x > 9, jnp.sin, jnp.ceil, x + 1), x)
        return lax.fori_loop(0, 3, lambda _, x: 2 * x, x)

    value, counts = counted(jax.jit(function), 0.0)
    assert (value, counts.conditions, counts.passes) == (40, 6 + 5, 5 + 3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_the_iterations_of_one_run_seldom_wait_for_the_host(method):
    def solve(x0):
        return minimize(lambda x: 8 * jnp.linalg.norm(x) + 7 * x[0], x0, method=method, maxiter=30)

    found, counts = counted(solve, np.linspace(1, 2, 8))
    assert found.nit == 30 and counts.conditions < found.nfev / 2


def test_an_eager_run_is_stepped_from_the_host_only_for_a_callback(monkeypatch):
    made, evaluator = [], stepping.Evaluator
    monkeypatch.setattr(stepping, "Evaluator", lambda *args: made.append(1) or evaluator(*args))
    with as_on_gpu():
        assert abs(minimize(lambda x: jnp.abs(x - 2), 0.5).x - 2) < 1e-7 and not made
        assert minimize(lambda x: jnp.abs(x - 2), 0.5, callback=lambda _: None).success and made


def test_a_batch_too_large_for_the_device_runs_in_chunks_that_stay_on_it(monkeypatch):
    seen, kernel_for = [], chunks.batch_kernel

    def noted(program, width, signature):
        def run(batch, count):
            seen.append((width, int(count), all(isinstance(a, jax.Array) for a in batch.given)))
            return kernel_for(program, width, signature).compiled(batch, count)

        return type("Kernel", (), {"compiled": staticmethod(run)})

    monkeypatch.setattr(chunks, "batch_kernel", noted)
    monkeypatch.delattr(chunks, "Outputs")  # the arrays on the host
    centres = jnp.linspace(-3, 3, 300)
    with as_on_gpu(room=2**16):
        found = minimize_batch(lambda x, c: jnp.abs(x - c), jnp.ones(300), (centres,), in_axes=0)
    np.testing.assert_allclose(found.x, centres, atol=1e-7)
    widths, counts, stayed = zip(*seen, strict=True)
    assert len(counts) > 1 and sum(counts) == 300 and widths[0] < counts[0] and all(stayed)


def test_ten_thousand_trials_get_few_more_lanes(monkeypatch):
    def stop(program, width, signature):
        raise LookupError(width)

    monkeypatch.setattr(chunks, "batch_kernel", stop)
    with as_on_gpu(), pytest.raises(LookupError, match="10240"):
        minimize_batch(jnp.abs, np.ones(10_000))


def test_the_default_device_decides_over_the_backend():
    with as_on_gpu():
        assert not on_cpu()
        for device in "cpu", jax.devices()[0]:
            with jax.default_device(device):
                assert on_cpu()


@pytest.mark.slow
@pytest.mark.parametrize("products", [None, "tensorfloat32"])
def test_short_products_lead_to_no_false_success(products):
    gaps, success = costs.raw_fits(raw_data.FLOAT32, 100, products)
    assert not np.any(success & (gaps > raw_data.FLOAT32.false))
    # Only a user's own choice leaves the products short.
    assert np.all(success & (gaps < raw_data.FLOAT32.solved)) == (products is None)


@jax.jit
def weights_in_lock_step(points):
    with as_on_gpu():
        return jax.vmap(lambda each: hull.shortest_weights(each, jnp.ones(12, bool)))(points)


@settings(max_examples=20)
@given(st.integers(0, 2**31), st.floats(0, 3))
def test_the_pivots_without_an_inner_loop_find_the_shortest_vector(seed, offset):
    stack = np.random.default_rng(seed).normal(size=(8, 12, 5)) + offset
    for points, weights in zip(stack, np.asarray(weights_in_lock_step(stack)), strict=True):
        best = nnls(np.vstack([points.T, np.ones(12)]), np.eye(6)[-1])[0]
        np.testing.assert_allclose(weights @ points, best @ points / best.sum(), atol=1e-9)


def test_the_check_for_owners_fails_without_a_gpu(monkeypatch, capsys):
    monkeypatch.setattr(check, "_fresh", lambda function: function())
    assert check.main([]) == 2 and "no GPU" in capsys.readouterr().err


def test_the_check_for_owners_passes_a_right_outcome_and_names_each_fault():
    with as_on_gpu():
        right = check.measure(("medians of each trial's own data", "float64"), 10, "ours")
    assert check.faults(right, right, 1e-6, "cpu") == []
    spoiled = np.arange(10) < 2
    for change, faults in [
        ({"errors": right.errors + spoiled}, ["2 false successes", "solves fewer than the CPU"]),
        ({"success": ~spoiled}, ["proves fewer than the CPU"]),
        ({"platforms": {"gpu"}}, ["the results left the device"]),
    ]:
        assert check.faults(right._replace(**change), right, 1e-6, "cpu") == faults
