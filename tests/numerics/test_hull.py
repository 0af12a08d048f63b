import jax
import numpy as np
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxbfgs._numerics import hull
from jaxbfgs._numerics.hull import shortest_weights

solve = jax.jit(shortest_weights)
seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.floats(0, 3), st.sampled_from([1e-9, 1.0, 1e9]), st.booleans())
def test_the_optimality_conditions_hold(seed, shift, scale, lattice):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(14, 5)) + shift * rng.normal(size=5)
    points = points.round() if lattice else points  # duplicates, and points in one plane
    usable = np.append(rng.random(13) < 0.8, True)
    weights = np.asarray(solve(np.where(usable[:, None], scale * points, np.nan), usable))
    shortest = weights @ points
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-14 and not weights[~usable].any()
    assert (points[usable] @ shortest).min() >= shortest @ shortest - 1e-12


@given(seeds)
def test_zero_is_found_in_a_flat_hull(seed):
    points = np.random.default_rng(seed).normal(size=(14, 5)) * [1, 1, 1e-4, 1e-7, 1e-9]
    points -= points.mean(axis=0)
    assert np.linalg.norm(solve(points, np.ones(14, bool)) @ points) < 1e-13


@jax.jit
def _afresh_and_resumed(first, second):
    usable, empty = jax.numpy.ones(len(first), bool), hull.empty(7, 6, first.dtype)
    start = hull.resumed(hull.shorten(empty, first, usable)[0], second, usable)
    return hull.shorten(empty, second, usable), hull.shorten(start, second, usable)


@given(seeds)
def test_a_corral_resumes_on_rows_that_have_changed(seed):
    rng = np.random.default_rng(seed)
    first = rng.normal(size=(14, 7)) + np.array([2, 0, 0, 0, 0, 0, 1])
    second = first + np.outer(rng.normal(size=14), [0, 0, 0, 0, 0, 0, 0.1])
    second[rng.integers(14)] = rng.normal(size=7)
    (_, _), (resumed, _) = _afresh_and_resumed(first, second)
    exact = scipy.optimize.nnls(second.T, np.eye(7)[-1])[0]
    np.testing.assert_allclose(resumed.residual, np.eye(7)[-1] - exact @ second, atol=1e-11)
    (cold, cost), (_, pivots) = _afresh_and_resumed(first, first)
    assert pivots == 0 < cost or np.abs(cold.residual).max() < 1e-12
