import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import minimize, minimize_batch
from jaxbfgs._batch import choice, run


def distance(x):
    return jnp.abs(x - 2).sum()


@pytest.mark.core
def test_the_precision_of_products_is_the_one_in_force():
    def precision(x):
        (product,) = jax.make_jaxpr(jnp.dot)(x, x).eqns
        return distance(x) + (product.params["precision"] is not None)

    for setting, least in ((None, 0), ("highest", 1), (None, 0)):
        with jax.default_matmul_precision(setting):
            assert abs(minimize(precision, [0.0, 0.0]).fun - least) < 1e-7


def test_a_history_is_no_error_under_debug_nans():
    jax.config.update("jax_debug_nans", True)  # for all threads
    try:
        one = minimize(distance, [0.0], history=100)
        best = minimize_batch(distance, np.zeros((3, 1)), history=100).best()
    finally:
        jax.config.update("jax_debug_nans", False)
    for result in (one, best):
        assert result.success and np.isnan(result.history.fun[-1])


def test_a_batch_calls_back_about_once_for_each_evaluation():
    calls = []

    def fun(x):
        jax.debug.callback(calls.append, x)
        return distance(x)

    results = minimize_batch(fun, np.array([[0.0], [1.0], [5.0]]))
    jax.effects_barrier()
    assert results.nfev.sum() <= len(calls) <= 1.2 * results.nfev.sum()


def test_the_pool_counts_what_reverse_mode_keeps(monkeypatch):
    def simulation(x):
        end = jax.lax.scan(lambda u, _: (jnp.sin(u) * x[0], None), jnp.ones(1000), length=2000)[0]
        return end.sum()

    def refuse(program, batch, trials, width, *rest):
        raise InterruptedError(width)

    monkeypatch.setattr(run, "run_on_cpu", refuse)
    with pytest.raises(InterruptedError) as caught:
        minimize_batch(simulation, np.ones((32, 1)), engine="pool")
    (width,) = caught.value.args
    gradient = jax.jit(jax.vmap(jax.grad(simulation))).lower(np.ones((width, 1))).compile()
    assert (
        choice._CPU_BYTES / 8 < gradient.memory_analysis().temp_size_in_bytes <= choice._CPU_BYTES
    )


@pytest.mark.parametrize("option", ["maxiter", "maxfev", "tol", "f_target", "history"])
def test_a_flag_is_no_number(option):
    minimize(distance, [0.0], **{option: 0 if option == "tol" else 1})
    with pytest.raises(ValueError, match=option):
        minimize(distance, [0.0], **{option: option != "tol"})


def test_an_oracle_gets_its_arguments_unchanged():
    args = np.array([True, False]), np.int64(2**40), {"z": np.array([[1 + 2j]])}

    def oracle(x, *given):
        jax.tree.map(np.testing.assert_array_equal, given, args)
        return np.abs(x - 2).sum(), np.sign(x - 2)

    assert minimize(jaxbfgs.from_callback(oracle), [0.0], args).success


def test_numpy_may_raise_on_every_floating_point_event():
    with jax.enable_x64(False), np.errstate(all="raise"):
        assert minimize(distance, [0.5], bounds=jaxbfgs.Bounds(0, 1)).x == pytest.approx([1])


@pytest.mark.core
def test_transfers_may_be_disallowed():
    with jax.transfer_guard("disallow"):
        one, many = minimize(distance, [0.0]), minimize_batch(distance, np.zeros((3, 1)))
    np.testing.assert_allclose(np.append(one.x, many.x), 2)
