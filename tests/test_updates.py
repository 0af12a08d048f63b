import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxbfgs import updates

seeds = st.integers(0, 2**32 - 1)
pytestmark = pytest.mark.usefixtures("strict")


def draw(seed, n=5):
    """A positive definite H, a gradient, the step -t H g, and a y with s'y > 0."""
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(2, n, n))
    H, g, t = X @ X.T + np.eye(n), rng.normal(size=n), rng.uniform(0.1, 3)
    s = -t * H @ g
    return H, g, t, s, (Y @ Y.T + np.eye(n)) @ s


@given(seeds)
def test_bfgs_is_the_product_form(seed):
    H, _, _, s, y = draw(seed)
    V = np.eye(5) - np.outer(s, y) / (s @ y)
    expected = V @ H @ V.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(updates.bfgs_inverse(H, s, y), expected, atol=1e-11)


@given(seeds)
def test_compiled_bfgs_is_symmetric_to_the_bit(seed):
    H, _, _, s, y = draw(seed)
    updated = np.asarray(jax.jit(updates.bfgs_inverse)((H + H.T) / 2, s, y))
    np.testing.assert_array_equal(updated, updated.T)


@given(seeds, st.floats(0, 1))
def test_broyden_family_is_secant_definite_and_linear_in_the_hessian(seed, phi):
    H, g, t, s, y = draw(seed)
    updated = np.asarray(updates.broyden_inverse(H, s, y, -t * g, phi))
    np.testing.assert_allclose(updated @ y, s, atol=1e-9)
    assert np.linalg.eigvalsh(updated).min() > 0
    ends = np.linalg.inv([updates.bfgs_inverse(H, s, y), updates.dfp_inverse(H, s, y)])
    np.testing.assert_allclose(
        np.linalg.inv(updated), (1 - phi) * ends[0] + phi * ends[1], atol=1e-8
    )


@given(seeds)
def test_dfp_is_the_dual_of_bfgs(seed):
    H, _, _, s, y = draw(seed)
    dual = updates.bfgs_inverse(np.linalg.inv(H), y, s)
    np.testing.assert_allclose(updates.dfp_inverse(H, s, y) @ dual, np.eye(5), atol=1e-9)


@given(seeds)
def test_factored_equals_plain_for_any_step(seed):
    H, g, t, s, y = draw(seed)
    T = np.asarray(updates.bfgs_factored(np.linalg.cholesky(H).T, s, y, g, t))
    np.testing.assert_allclose(T.T @ T, updates.bfgs_inverse(H, s, y), atol=1e-10)


@given(seeds, st.floats(0.05, 0.95))
def test_dilation_shrinks_one_direction_only(seed, beta):
    V, _, _, _, y = draw(seed)
    dilated = np.asarray(updates.shor_dilation(V, y, beta))
    np.testing.assert_allclose(dilated @ y, beta * V @ y, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(np.linalg.svd(dilated @ np.linalg.inv(V))[1], [1, 1, 1, 1, beta])


@given(seeds)
def test_sr1_recovers_an_inverse_hessian_in_n_steps(seed):
    A, H = draw(seed)[0], np.eye(5)
    for s in np.random.default_rng(seed + 1).normal(size=(5, 5)):
        H = updates.sr1(H, s, A @ s)
    np.testing.assert_allclose(H @ A, np.eye(5), atol=1e-7)


def test_sr1_skips_when_no_update_exists():
    y = np.array([1.0, 0.0])
    np.testing.assert_array_equal(updates.sr1(np.eye(2), np.array([1.0, 1.0]), y), np.eye(2))


@given(seeds)
def test_lemma_4_5(seed):
    H, z = draw(seed)[0] / 4, np.random.default_rng(seed + 1).normal(size=5)
    z /= np.linalg.norm(z)
    updated, one = np.asarray(updates.bfgs_inverse(H, z, z)), np.eye(5)
    assert abs(np.sum((updated - one) * (updated - H))) < 1e-11
    assert (
        np.sum(((H - one) @ z) ** 2)
        <= np.sum((H - one) ** 2) - np.sum((updated - one) ** 2) + 1e-11
    )
    assert np.linalg.eigvalsh(updated)[0] >= min(np.linalg.eigvalsh(H)[0], 1) - 1e-12


@given(seeds)
def test_theorem_7_4_on_the_largest_eigenvalue(seed):
    H, g, *_ = draw(seed)
    s = -H @ g / np.linalg.norm(g)
    updated = updates.bfgs_inverse(H, s, s / np.linalg.norm(s) - g / np.linalg.norm(g))
    assert np.linalg.eigvalsh(updated)[-1] <= np.linalg.eigvalsh(H)[-1] * (1 + 1e-12)


@given(seeds)
def test_lemma_8_6(seed):
    def gamma(c, d):
        return np.sqrt((c @ c) * (d @ d) - (c @ d) ** 2) / ((c - d) @ (c - d))

    c, d = np.random.default_rng(seed).normal(size=(2, 3))
    d *= -np.sign(c @ d)
    W = np.asarray(updates.bfgs_factored(np.eye(3), -c, d - c, c))
    assert gamma(W @ d, W @ c) >= gamma(c, d) + gamma(c, d) ** 3 - 1e-12
