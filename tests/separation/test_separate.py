import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxbfgs import DFP, Shor, separate, separate_batch
from jaxbfgs import SeparationStatus as Outcome
from jaxbfgs._separation.methods import METHODS
from jaxbfgs.sets import Ball, Ellipsoid, Oracle, Polytope, Segment

seeds = st.integers(0, 2**32 - 1)


def margin(points):
    """The largest t with points @ d >= t for some d in the unit cube: zero if the hull holds zero."""
    rows, n = points.shape
    bounds = [(-1, 1)] * n + [(None, None)]
    return -scipy.optimize.linprog(
        -np.eye(n + 1)[n], np.c_[-points, np.ones(rows)], np.zeros(rows), bounds=bounds
    ).fun


@pytest.fixture(scope="module")
def polytopes():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1000, 20, 5)) + rng.uniform(0, 1.2, (1000, 1, 1)) * rng.normal(
        size=(1000, 1, 5)
    )
    # In a fifth of them, a facet passes zero closely, on one side or the other.
    points[:200, :, 0] = np.abs(points[:200, :, 0])
    points[:200, :5, 0] = 0
    points[:200, :5] -= points[:200, :5].mean(axis=1, keepdims=True)
    points[:200, :, 0] += (rng.choice([-1, 1], 200) * 10 ** rng.uniform(-6, -2, 200))[:, None]
    points = points @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    return points, np.array([margin(each) for each in points])


@pytest.mark.parametrize(
    ("method", "engine"), [*((name, "auto") for name in METHODS), ("auto", "pool")]
)
def test_no_answer_contradicts_linear_programming(polytopes, method, engine):
    points, margins = polytopes
    found = jax.device_get(separate_batch(Polytope(points), method, maxiter=300, engine=engine))
    inside = found.status == Outcome.CONTAINS_ZERO
    assert found.separated.sum() > 200 and inside.sum() > 200
    assert (margins[found.separated] > 1e-9).all() and (margins[inside] < 1e-9).all()
    assert (np.einsum("kij,kj->ki", points, found.normal)[found.separated] > 0).all()
    assert np.abs(np.einsum("ki,kij->kj", found.weights, points)[inside]).max() < 1e-11
    assert found.weights.min() >= 0 and np.allclose(found.weights.sum(axis=1), 1)
    assert method != "auto" or (found.separated | inside).all()


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("method", ["auto", "ellipsoid", "bfgs"])
def test_one_dimension_duplicates_zero_and_nan(method, scale):
    points = (
        scale
        * np.array([[2, 2, 3], [-1, -5, -1], [2, -1, 2], [1, 0, 2], [1, np.nan, 2]])[..., None]
    )
    found = separate_batch(Polytope(points), method)
    # Bisection closes in on zero from one side, and so never sees the evidence on the other.
    across = Outcome.UNDECIDED if method == "ellipsoid" else Outcome.CONTAINS_ZERO
    assert found.status.tolist() == [0, 0, across, Outcome.CONTAINS_ZERO, Outcome.NONFINITE]
    assert found.normal[:2, 0].tolist() == [1, -1] and found.weights[3].tolist() == [0, 1, 0]


def test_every_kind_of_set_and_their_differences(strict):
    triangle = np.array([[2.0, 0], [3, 1], [3, -1]])
    lowest = Oracle(lambda d: jnp.asarray(triangle)[jnp.argmin(triangle @ d)])
    highest = Oracle(lambda d, c: c + jnp.sign(d), 2, args=(np.array([0.5, 0]),))
    assert (triangle @ separate(lowest).normal > 0).all() and not separate(highest).separated
    assert separate(Polytope(triangle) - [2.5, 0]).status == Outcome.CONTAINS_ZERO
    for radius in (1.999, 2.001):
        found = separate(Polytope(triangle) - Ball([0, 0], radius))
        assert found.status == (Outcome.SEPARATED if radius < 2 else Outcome.CONTAINS_ZERO)
    assert np.abs(found.weights @ found.points).max() < 1e-11 and "contains zero" in found.message


def test_under_jit_and_vmap_in_float32():
    centres = np.array([[0.5, 0], [0, 2.5], [1.5, 0]], np.float32)
    found = jax.jit(jax.vmap(lambda c: separate(Ellipsoid(np.diag(np.float32([1, 3])), c))))(
        centres
    )
    assert found.status.tolist() == [1, 1, 0] and found.normal.dtype == np.float32
    assert "SEPARATED       1 (33.3%)" in found.summary()


@pytest.mark.parametrize(
    ("method", "counts"),
    [("shor", [24, 39, 52]), ("ellipsoid", [37, 112, 226]), ("bfgs", [37, 160])],
)
def test_counts_on_the_simplex(method, counts):
    sizes = 4.0 ** np.arange(1, 6)
    p = np.ones(5) / np.sum(1 / sizes)
    for epsilon, count in zip([0.1, 0.01, 0.001], counts, strict=False):
        points = np.vstack([np.diag(sizes) - (1 + epsilon) * p, -p])
        found = separate_batch(Polytope(points), method, start=points)
        # The reference for the ellipsoid method makes its first cut at the first vertex.
        nit = found.nit[0] if method == "ellipsoid" else found.nit.mean()
        assert found.separated.all() and nit == pytest.approx(count, abs=1)


@pytest.mark.parametrize(
    ("method", "medians"), [("shor", [4, 25]), ("randomized-shor", [3.5, 37]), ("bfgs", [4, 36])]
)
def test_counts_on_ellipsoids(method, medians):
    """The reference medians are of 100 runs, so they must lie between our 35% and 65% quantiles."""
    A, (u, x) = np.diag(10.0 ** np.arange(5)), np.random.default_rng(0).normal(size=(2, 2000, 5))
    u, x = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (u, x))
    for d, median in zip([1, 0.1], medians, strict=True):
        found = separate_batch(Ellipsoid(A, -(1 + d) * u @ A), method, start=(x - (1 + d) * u) @ A)
        low, high = np.quantile(found.nit, [0.35, 0.65])
        assert low <= median <= high


def test_shor_cycles_with_period_five_and_auto_does_not():
    A, v = np.diag([1.0, 10.0]), -np.array([10.0, 39.0])
    c = 1.01 * A @ v / np.linalg.norm(v)
    options = {"start": A @ [-1, 0] - c, "maxiter": 100, "history": 100}
    found = separate(Ellipsoid(A, -c), "shor", **options)
    cycle = np.asarray(found.history.cosine[-10:])
    assert found.status == Outcome.UNDECIDED and found.nit == 100
    np.testing.assert_allclose(
        np.roll(cycle, -cycle.argmin()), [-0.833, -0.166, -0.233, -0.457, -0.032] * 2, atol=1e-3
    )
    normal = separate(Ellipsoid(A, -c), **options).normal
    assert np.linalg.norm(A @ normal) < -c @ normal


@given(seeds, st.floats(0, 0.9), st.sampled_from(["bfgs", "cholesky-bfgs"]))
def test_lemma_7_1_proposition_7_2_and_theorem_7_4(seed, offset, method):
    rng = np.random.default_rng(seed)
    X, g = rng.normal(size=(3, 3)), rng.normal(size=3)
    H, g = X @ X.T + 0.1 * np.eye(3), g / np.linalg.norm(g)
    for centre in (np.array([offset, 0, 0]), np.zeros(3)):
        options = {"start": centre + g, "hess_inv0": H, "tol": 0, "maxiter": 20, "history": 20}
        history = separate(Ball(centre), method, **options).history
        ratios, s = np.exp(np.diff(history.log_det)), -H @ (centre + g)
        assert ratios[0] == pytest.approx(-s @ (centre + g) / (s @ (s / np.linalg.norm(s) - g)))
        symmetry = (1 - centre[0]) / (1 + centre[0])
        assert ratios.max() <= (1 + 1e-9) / (1 + symmetry)
    assert history.step_norm.max() <= np.linalg.eigvalsh(H)[-1] * (1 + 1e-12)


def gamma(c, d):
    return np.sqrt((c @ c) * (d @ d) - (c @ d) ** 2) / ((c - d) @ (c - d))


@given(seeds)
def test_theorem_8_9(seed):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=3)
    d = -rng.uniform(0.2, 5) * c + 10 ** rng.uniform(-1, 1) * rng.normal(size=3)
    bound = gamma(c, d) ** -2
    found = separate(Segment(c, d), "cholesky-bfgs", start=c, maxiter=int(bound))
    assert found.separated and min(c @ found.normal, d @ found.normal) > 0


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e5), (np.float64, 1e13)])
def test_verdicts_are_those_of_linear_programming_in_any_units_and_at_any_offset(dtype, offset):
    """The vertices are whole numbers, so the sets often just touch, and every move is exact."""
    rng = np.random.default_rng(0)
    a, b = rng.integers(9, size=(2, 200, 4, 3)).astype(float)
    apart = np.array(
        [margin((p[:, None] - q).reshape(-1, 3)) > 1e-9 for p, q in zip(a, b, strict=True)]
    )
    for shift, units in [(offset, 1), (offset, 2.0 ** rng.integers(-20, 20, (200, 1, 3)))]:
        first, second = (Polytope(((p + shift) * units).astype(dtype)) for p in (a, b))
        status = np.asarray(separate_batch(first - second).status)
        decided = status != Outcome.UNDECIDED
        assert decided.mean() > 0.98 and 0.2 < apart.mean() < 0.8
        np.testing.assert_array_equal(status[decided], np.where(apart, 0, 1)[decided])


def test_a_coordinate_in_small_units_still_separates():
    points = np.float32([[1, 2e5], [1, -2e5]])
    for convex_set in (
        Polytope(points),
        Oracle(lambda d: jnp.asarray(points)[jnp.argmin(points @ d)]),
    ):
        with jax.enable_x64(False):
            np.testing.assert_allclose(separate(convex_set).normal, [1, 0], atol=5e-6)


def test_each_trial_has_its_own_dilation():
    """One dilation multiplies the determinant of H by the square of beta."""
    beta, options = np.array([0.2, 0.5, 0.9]), {"tol": 0, "maxiter": 3, "history": 3}
    ball = Ball(np.zeros(4))
    for found in (
        separate_batch(ball, "shor", beta=beta, **options),
        separate_batch(ball, Shor(beta), **options),
    ):
        expected = 2 * np.outer(np.log(beta), np.arange(4))
        np.testing.assert_allclose(found.history.log_det, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("message", "method", "beta"),
    [
        ("0 < beta < 1", "shor", 1.0),
        ("no use for beta", "ellipsoid", 0.5),
        ("given twice", Shor(), 0.5),
        ("Unknown method 'DFP'", DFP(), None),
        ("use separate_batch", "shor", [0.2, 0.3]),
    ],
)
def test_a_dilation_that_cannot_be_used_is_refused(message, method, beta):
    with pytest.raises(ValueError, match=message):
        separate(Ball(np.zeros(2)), method, beta=beta)
