import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import Status, minimize, problems
from jaxbfgs._host import control
from jaxbfgs._methods import METHODS

ROSENBROCK, START = problems.nonsmooth_rosenbrock(), np.array([-1.2, 1.0])


def solve(**options):
    return minimize(ROSENBROCK.fun, START, ROSENBROCK.args, **options)


def assert_same_bits(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("method", ["bfgs", "hybrid"])
def test_only_the_objective_is_compiled(method, compilations):
    jax.clear_caches()
    with compilations() as seen:
        assert solve(method=method).success
        assert minimize(lambda x: jnp.abs(x - 1).max(), START, method=method).success
    assert seen == ["jit(evaluate)"] * 3  # the last finds the second function's breakpoints


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "shor"])
def test_the_host_takes_the_steps_of_the_compiled_solver(method):
    def run(x0):
        return minimize(problems.rosenbrock(3).fun, x0, method=method, maxiter=8, history=8)

    x0 = np.array([-1.2, 1.0, 0.3])
    for ours, compiled in zip(*map(jax.tree.leaves, (run(x0), jax.jit(run)(x0))), strict=True):
        assert ours.dtype == compiled.dtype
        np.testing.assert_allclose(ours, compiled, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "gradient-sampling"])
def test_the_callback_sees_every_iteration_and_changes_nothing(method):
    seen = []
    result = solve(method=method, maxiter=60, callback=seen.append)
    assert [each.nit for each in seen] == list(range(1, int(result.nit) + 1))
    assert np.all(np.diff([each.fun for each in seen]) <= 0) and seen[-1].nfev <= result.nfev
    np.testing.assert_allclose(ROSENBROCK.fun(seen[5].x, *ROSENBROCK.args), seen[5].fun, atol=1e-14)
    assert_same_bits(result, solve(method=method, maxiter=60))


def test_a_run_that_moves_to_compiled_code_gives_the_same_bits_however_it_is_watched(
    monkeypatch, compilations
):
    monkeypatch.setattr(control, "_COMPILATION", 10)
    with compilations() as seen:
        result = solve()
    assert result.success and result.fun < 1e-8 and any("evaluate" not in name for name in seen)
    assert_same_bits(result, solve())
    assert_same_bits(result, solve(callback=lambda _: None))


def test_stop_iteration_ends_the_run_at_the_best_point():
    seen = []

    def stop(iteration):
        seen.append(iteration)
        if iteration.nit == 4:
            raise StopIteration

    def fun(params):
        return ROSENBROCK.fun(params["x"], *ROSENBROCK.args), 2 * params["x"]

    result = minimize(fun, {"x": START}, has_aux=True, callback=stop)
    assert result.status == Status.STOPPED == 8 and not result.success and result.nit == 4
    assert "StopIteration" in result.message and "STOPPED" in result.summary()
    assert_same_bits(
        (result.x, result.fun, result.aux), (seen[-1].x, seen[-1].fun, 2 * result.x["x"])
    )
    assert pickle.loads(pickle.dumps(result)).status == Status.STOPPED


def test_an_error_in_the_callback_is_the_callers():
    with pytest.raises(ZeroDivisionError):
        solve(callback=lambda iteration: 1 / 0)
    with pytest.raises(TypeError, match="callback must be a function"):
        solve(callback=True)
    with pytest.raises(TypeError, match="callback needs an eager call"):
        jax.jit(lambda x: minimize(jnp.abs, x, callback=print))(1.0)


def test_the_bar_shows_only_if_asked_for(capsys):
    result = solve(progress=True)
    assert f"{result.nit}/" in capsys.readouterr().err
    solve()
    assert capsys.readouterr().err == ""


def test_a_call_on_constants_inside_jit_and_one_with_jit_disabled():
    np.testing.assert_array_equal(jax.jit(lambda: solve().x)(), solve().x)
    with jax.disable_jit():
        assert minimize(lambda x: (x - 1) ** 2, 0.0).success


def test_the_result_shares_no_memory_with_the_start():
    x0 = np.ones(64)
    result = minimize(jnp.sum, x0, maxiter=0)
    x0[:] = 7
    assert (result.x == 1).all()


def test_results_print_as_a_few_lines():
    text = repr(solve(history=100))
    assert "STATIONARY" in text and "nfev" in text and len(text.splitlines()) <= 10
    wide = minimize(lambda p: sum(jnp.sum(a**2) for a in p), [np.ones((3, 4))] * 9, maxiter=1)
    assert "MAX_ITER" in str(wide) and "and 5 more" in str(wide) and len(str(wide)) < 600
    many = jax.tree.map(lambda leaf: np.stack([leaf] * 1000), solve())
    assert "STATIONARY      1,000" in repr(many) and len(repr(many).splitlines()) <= 12
    assert "Result(x=" in repr(jax.tree.map(np.shape, many)) + repr(jaxbfgs.Result(*[None] * 11))
