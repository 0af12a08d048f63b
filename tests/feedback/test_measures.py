"""The norm and the abscissa, against python-control, closed forms and a refined grid."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import jaxbfgs
from jaxbfgs.feedback import hinf_norm, spectral_abscissa

# For each kind: the decades of the damping, of the frequencies and of the states' units, and D's size.
KINDS = {
    "plain": ((-2, 0), 1, 0, 1),
    "lightly damped": ((-7, -2), 1, 0, 0),
    "badly scaled": ((-3, 0), 1, 6, 0),
    "stiff": ((-2, 0), 3, 3, 0),
    "peak near infinity's": ((-2, 0), 1, 0, 1e4),
}


def generated(seed, kind):
    """A system of three modes, and the same in mixed coordinates."""
    rng, (dampings, spread, units, direct) = np.random.default_rng(seed), KINDS[kind]
    damping, frequency = 10 ** rng.uniform(*dampings, 3), 10 ** rng.uniform(-spread, spread, 3)
    modes = [w * np.array([[-z, 1], [-1, -z]]) for z, w in zip(damping, frequency, strict=True)]
    A, C = scipy.linalg.block_diag(*modes), rng.normal(size=(3, 6))
    B = rng.normal(size=(6, 2)) * np.repeat(damping * frequency, 2)[:, None]  # peaks of one size
    D, unit = direct * rng.normal(size=(3, 2)), 10 ** rng.uniform(-units, units, (6, 1))
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    return (A, B, C, D), (unit * (Q @ A @ Q.T) / unit.T, unit * (Q @ B), C @ Q.T / unit.T, D)


def on_a_grid(A, B, C, D):
    """Dense around each pole, and refined around its highest point."""
    poles = np.linalg.eigvals(A)
    around = np.abs(poles.imag)[:, None] + poles.real[:, None] * np.linspace(-20, 20, 161)
    grid = np.unique(np.abs(np.r_[0, np.logspace(-5, 9, 300), around.ravel()]))
    for _ in range(6):
        responses = C @ np.linalg.solve(1j * grid[:, None, None] * np.eye(len(A)) - A, B[None]) + D
        gains = np.linalg.norm(responses, 2, axis=(1, 2))
        top = gains.argmax()
        grid = np.linspace(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)], 15)
    return gains.max()


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6))
def test_the_norm_is_the_true_peak(kind, seed):
    modal, mixed = generated(seed, kind)
    reference = on_a_grid(*modal)
    if not modal[3].any():  # SLICOT misses some peaks that lie near the gain of D
        assert control.linfnorm(control.ss(*modal), 1e-10)[0] == pytest.approx(reference, rel=1e-6)
    assert hinf_norm(*mixed) == pytest.approx(reference, rel=1e-6)


@pytest.mark.parametrize(
    ("numerator", "denominator", "peak"),
    [
        ([1], [1, 4, 6, 4, 1], 1),  # at zero
        ([3, 0, 0, 0, 0], [1, 4, 6, 4, 1], 3),  # at infinity
        ([1, 0, 1, 0], [1, 4, 6, 4, 1], 0.25),  # zero at 0, at the poles' size and at infinity
        ([1, -4, 6, -4, 1], [1, 4, 6, 4, 1], 1),  # everywhere
        ([1, 2, 1], np.polymul([1, 2e-8, 1], [1, 2, 1]), 5e7),
        ([1], np.polymul([1, -1e-3], [1, 3, 3, 1]), np.inf),
        ([1], [1, 3, 3, 1, 0], np.inf),
    ],
)
def test_peaks_in_closed_form(numerator, denominator, peak):
    assert hinf_norm(*scipy.signal.tf2ss(numerator, denominator)) == pytest.approx(peak, rel=1e-6)


def test_degenerate_systems():
    assert hinf_norm(-2, 0, 1) == 0 and np.isnan(hinf_norm(-2, np.nan, 1))
    assert hinf_norm(
        np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [[3, 4]]
    ) == pytest.approx(5)
    value, slope = jax.value_and_grad(spectral_abscissa)(np.array([[0.0, 1], [0, 0]]))
    assert value == 0 and np.isfinite(slope).all()


@pytest.mark.core
def test_derivatives_agree_with_differences():
    system = generated(0, "plain")[1]
    check_grads(hinf_norm, system, 1, eps=1e-6)
    check_grads(spectral_abscissa, system[:1], 1, eps=1e-6)
    # A Jordan block elsewhere leaves the rightmost eigenvalue smooth.
    slope = jax.grad(spectral_abscissa)(np.array([[-2.0, 1, 0], [0, -2, 0], [0, 0, -1]]))
    np.testing.assert_allclose(slope, np.diag([0, 0, 1]), atol=1e-12)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(spectral_abscissa), system[0])


@pytest.mark.core
def test_a_jitted_stack_in_float32_with_an_unstable_member(strict):
    def lag(a):
        return hinf_norm(-a, np.float32(3), np.float32(2))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lag)))(np.float32([1, 4, -1]))
    assert values.dtype == np.float32
    np.testing.assert_allclose([values, slopes], [[6, 1.5, np.inf], [-6, -6 / 16, 0]], rtol=1e-5)


def test_they_serve_as_objective_and_constraint():
    def loop(k):  # the norm is sqrt(1 + k^2) / (1 + k), least at 1, and the pole is at -1 - k
        return -1 - k, 1, jnp.array([[1], [k]])

    fast = jaxbfgs.Constraint(lambda k: spectral_abscissa(loop(k)[0]), upper=-3)
    result = jaxbfgs.minimize(lambda k: hinf_norm(*loop(k)), 0.0, constraints=[fast])
    assert result.success and result.fun == pytest.approx(5**0.5 / 3)


@pytest.mark.parametrize(
    ("message", "system"),
    [
        ("A must be square", (np.ones((2, 3)), 1, 1)),
        ("B must be a matrix", (-np.eye(2), np.ones(2), np.ones((1, 2)))),
        (r"C has shape \(2, 1\)", (-np.eye(2), np.ones((2, 1)), np.ones((2, 1)))),
        (r"D has shape \(2, 2\)", (-1, 1, 1, np.eye(2))),
        ("A must be real", (-1j, 1, 1)),
    ],
)
def test_bad_matrices_are_named(message, system):
    with pytest.raises((ValueError, TypeError), match=message):
        hinf_norm(*system)
