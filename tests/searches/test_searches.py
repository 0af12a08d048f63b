import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbfgs
from jaxbfgs import BFGS, ExactSearch, Status, WeakWolfe, line_search, problems

PAPER = BFGS(line_search=WeakWolfe(c1=0.0, c2=0.5), safeguards=False)
EXACT = BFGS(line_search=ExactSearch(), safeguards=False)
seeds = st.integers(0, 2**32 - 1)


def bumpy(x, A, b):
    return jnp.abs(A @ x - b).sum() + jnp.sin(x).sum()


@given(seeds, st.floats(-6, 6), st.booleans())
def test_both_wolfe_conditions_hold(seed, exponent, interpolate):
    rng = np.random.default_rng(seed)
    x, A, b = rng.normal(size=3), rng.normal(size=(9, 3)), rng.normal(size=9)

    def gradient(x):
        return np.sign(A @ x - b) @ A + np.cos(x)

    p = -(10.0**exponent) * gradient(x)
    found = line_search(bumpy, x, p, (A, b), search=WeakWolfe(0.1, 0.6, interpolate))
    z, slope = x + float(found.step) * p, gradient(x) @ p
    assert found.success and np.array_equal(found.x, z)
    assert (
        bumpy(z, A, b) < bumpy(x, A, b) + 0.1 * found.step * slope and gradient(z) @ p > 0.6 * slope
    )


def half_square(x):
    return x * x / 2


@given(st.floats(1 / 16, 0.49) | st.floats(2, 100))
def test_one_guided_trial_finds_the_minimum_of_a_parabola(length):
    found = line_search(half_square, 1.0, -length, search=WeakWolfe(interpolate=True))
    assert found.nfev == 3 and found.step == pytest.approx(1 / length, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.l1_regression(), problems.rosenbrock(10)])
def test_guided_trials_take_fewer_evaluations_than_bisection(problem):
    starts, target = np.random.default_rng(0).normal(size=(50, 10)), problem.f_opt + 1e-6
    guided, plain = (
        jaxbfgs.minimize_batch(problem.fun, starts, problem.args, method=method, f_target=target)
        for method in (BFGS(), BFGS(line_search=WeakWolfe()))
    )
    assert guided.success.all() and np.median(guided.nfev) < np.median(plain.nfev)


def test_failure_returns_the_start():
    found = line_search(jnp.abs, 1.0, 1.0)
    assert not found.success and (found.step, found.x, found.nfev) == (0, 1, 1)


def test_absolute_value_from_four_sevenths():
    history = jaxbfgs.minimize(jnp.abs, 4 / 7, method=PAPER, history=9).history
    assert history.x[:4].tolist() == [
        4 / 7,
        4 / 7 - 1,
        4 / 7 - 1 + 1 / 2,
        4 / 7 - 1 + 1 / 2 - 1 / 8,
    ]
    np.testing.assert_allclose(history.x[1:4], [-3 / 7, 1 / 14, -3 / 56], rtol=1e-14)
    assert (history.nfev - 1).tolist() == [0, 1, 2, 4, 5, 7, 8, 10, 11, 13]


def along(t, c, w):
    return jnp.exp(t - c) - (t - c) + w * jnp.abs(t - c)


@given(st.floats(1e-3, 30), st.sampled_from([0.0, 1.0]), st.floats(-3, 3))
def test_exact_search_reaches_rounding_accuracy(centre, weight, exponent):
    found = line_search(along, 0.0, 10.0**exponent, (centre, weight), search=ExactSearch())
    assert found.success and found.x == pytest.approx(centre, abs=1e-14 * (1 + centre))


def test_examples_3_1_and_3_3():
    def run(**options):
        p = problems.unbounded_polyhedral()
        return jaxbfgs.minimize(
            p.fun, p.x0, method=EXACT, hess_inv0=[[2, 1], [1, 1]], history=3, **options
        )

    np.testing.assert_allclose(run(maxiter=1).hess_inv, [[2.5, 1.5], [1.5, 1.42]], rtol=1e-14)
    np.testing.assert_allclose(run(maxiter=2).hess_inv @ np.array([2.0, 2.0]), 0, atol=1e-14)
    jammed = run()
    assert jammed.history.step[1:3].tolist() == [2, 0]
    np.testing.assert_allclose(jammed.history.x, [[9, 7], [-1, 1], [-1, 1], [0, 0]], atol=1e-13)
    np.testing.assert_allclose(jammed.x, 0, atol=1e-9)
    assert jammed.status == Status.STALLED


def test_the_spiral_of_corollary_4_13():
    root, k = 3**0.5, np.arange(13)
    record = jaxbfgs.Record(12, spectrum=True)
    H = [[3, -root], [-root, 3]]
    history = jaxbfgs.minimize(
        jnp.linalg.norm, [1.0, 0.0], method=EXACT, hess_inv0=H, history=record
    ).history
    np.testing.assert_allclose(
        history.x @ np.array([1, 1j]), (np.exp(1j * np.pi / 3) / 2) ** k, rtol=1e-12
    )
    np.testing.assert_allclose(history.step[1:], 1 / 4, rtol=1e-12)
    np.testing.assert_allclose(history.spectrum, np.outer(0.5**k, [3 - root, 3 + root]), rtol=1e-12)


def test_dixons_theorem_by_a_sweep_of_phi():
    p = problems.norm(4, graded=True)
    method = jaxbfgs.Broyden(
        phi=np.array([0.0, 0.4, 1.0]), line_search=ExactSearch(), safeguards=False
    )
    history = jaxbfgs.minimize_batch(
        p.fun, np.tile(p.x0, (3, 1)), p.args, method=method, history=12
    ).history
    np.testing.assert_allclose(history.x[1:], np.stack([history.x[0]] * 2), atol=1e-11)
    assert history.step[0, -1] < history.step[1, -1] < history.step[2, -1]


def test_marching_lengthens_every_third_move():
    found = line_search(lambda x: jnp.abs(x - 6.5), 0.0, 1.0, search=jaxbfgs.March())
    assert found.step == pytest.approx(3 + 3 * 1.1 + 1.21) and found.nfev == 8
