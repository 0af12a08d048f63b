import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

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
