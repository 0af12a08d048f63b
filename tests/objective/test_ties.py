import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxbfgs
from jaxbfgs import value_and_subgradient

N = 4
seeds = st.integers(0, 2**32 - 1)


def spread(value):
    return jnp.full(N, value)


# Each maps a vector to a vector, and each entry is convex.
CONVEX = [
    jnp.abs,
    jax.nn.relu,
    lambda v: jnp.maximum(v, v[::-1]),
    lambda v: -jnp.minimum(v, 1.0),
    lambda v: jnp.repeat(v.reshape(2, 2).max(axis=0), 2),
    lambda v: spread(-v.min()),
    lambda v: jnp.where(v > 0, 2 * v, -v),
    lambda v: jnp.where(v[::-1] <= v, v, v[::-1]),
    lambda v: jnp.cumsum(jnp.sort(v)[::-1]),
    lambda v: spread(lax.top_k(v, 2)[0].sum()),
    lambda v: spread(jnp.linalg.norm(v, 1)),
    lambda v: spread(jnp.linalg.norm(v, jnp.inf)),
    lambda v: spread(jnp.linalg.norm(v[:2])),
    lambda v: jnp.repeat(jnp.linalg.norm(v.reshape(2, 2), axis=1), 2),
    lambda v: spread(v[jnp.argmax(v)]),
    lax.cummax,
    lambda v: lax.scan(lambda top, u: (jnp.maximum(top, u),) * 2, 0.0, v)[1],
    lambda v: lax.cond(v[0] > v[1], lambda: v + v[0], lambda: v + v[1]),
    jax.jit(lambda v: jax.jit(jnp.abs)(v) + v),
]
OTHER = [
    lambda v: jnp.clip(v, -1, 1),
    jnp.sort,
    lambda v: -jnp.abs(v),
    lambda v: v * jnp.sign(v),
    jax.nn.relu6,
]


KNOTS = jnp.array([1.0, 0.0, 3.0])


@pytest.mark.core
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.interp(x, jnp.arange(3.0), KNOTS),
        lambda x: jnp.abs(x - jnp.round(x)),
        lambda x: jnp.abs(x - jnp.ceil(x) + 0.5) + 3 * jnp.abs(x % 1 - 0.5),
        lambda x: jax.scipy.ndimage.map_coordinates(KNOTS, [x], order=1, mode="nearest"),
        lambda x: jnp.convolve(jnp.array([x, 0, 3 - 2 * x]), jnp.ones(2), "valid").max(),
    ],
    ids=["interp", "round", "ceil and remainder", "map_coordinates", "convolution"],
)
def test_knots_and_whole_numbers(fun):
    for x in np.arange(-0.5, 3, 0.5):
        for direction in (-1.0, 1.0):
            slope = (fun(x + direction / 64) - fun(x)) * 64 / direction
            assert value_and_subgradient(fun)(x, direction)[1] == pytest.approx(slope)


def lattice(rng, *shape):
    """Small integers, mostly zero, which put a point on many kinks at once."""
    return rng.choice([-1.0, 0.0, 0.0, 1.0], shape)


def composition(first, second):
    return lambda x, A, B, w: w @ second(B @ first(A @ x)) + jnp.sin(x).sum()


LAYERS = CONVEX + OTHER
COMPOSED = [
    composition(LAYERS[i], LAYERS[j])
    for i, j in enumerate(np.random.default_rng(0).permutation(len(LAYERS)))
]


@pytest.mark.parametrize("fun", COMPOSED)
@settings(max_examples=30)
@given(seeds)
def test_slope_is_the_one_sided_derivative(fun, seed):
    rng = np.random.default_rng(seed)
    x, args = lattice(rng, N), (lattice(rng, N, N), lattice(rng, N, N), rng.normal(size=N))
    direction = lattice(rng, N) if seed % 2 else rng.normal(size=N)
    value, g = value_and_subgradient(fun)(x, direction, *args)
    at = [float(jax.jit(fun)(x + t * direction, *args)) for t in (0, 2.0**-20, 2.0**-19)]
    assert value == pytest.approx(at[0], abs=1e-14)
    assert g @ direction == pytest.approx((4 * at[1] - 3 * at[0] - at[2]) * 2.0**19, abs=1e-7)


def convex(layer):
    return lambda x, A, w: jnp.maximum(w @ layer(A @ x), x[0])


@pytest.mark.slow
@pytest.mark.parametrize("fun", [convex(layer) for layer in CONVEX])
@settings(max_examples=30)
@given(seeds)
def test_subgradient_inequality_even_when_the_direction_leaves_ties(fun, seed):
    rng = np.random.default_rng(seed)
    x, direction, A, w = (
        lattice(rng, N),
        lattice(rng, N) * (seed % 3 > 0),
        lattice(rng, N, N),
        rng.random(N),
    )
    value, g = value_and_subgradient(fun)(x, direction, A, w)
    for move in rng.normal(size=(20, N)) * 0.1:
        assert jax.jit(fun)(x + move, A, w) >= value + g @ move - 1e-13


def cancelling(x):
    return jnp.sum(jax.nn.relu(x) - jax.nn.relu(-x))


@pytest.mark.core
@pytest.mark.parametrize("direction", [[1.0, -1.0], [0.0, 0.0], [0.0, 1.0]])
def test_open_ties_are_broken_consistently(direction):
    assert value_and_subgradient(cancelling)([0.0, 0.0], direction)[1].tolist() == [1, 1]


def test_a_near_tie_is_not_a_tie():
    g = value_and_subgradient(lambda x: jnp.abs(x).sum())([1e-300, 0.0], [-1.0, -1e-300])[1]
    assert g.tolist() == [1, -1]


@pytest.mark.core
@pytest.mark.parametrize(
    "norm",
    [
        jnp.linalg.norm,
        lambda x: jnp.sqrt(x @ x),
        lambda x: jnp.sum(x**2) ** 0.5,
        lambda x: jnp.hypot(*x),
        lambda x: jnp.abs(lax.complex(*x)),
        lambda x: jnp.linalg.norm(jnp.linalg.norm(x[:, None], axis=1)),
        lambda x: jnp.sqrt(lax.scan(lambda total, u: (total + u * u, None), 0.0, x)[0]),
    ],
)
def test_the_euclidean_norm_at_zero_is_exact(norm):
    g = value_and_subgradient(norm)([0.0, 0.0], [3.0, -4.0])[1]
    np.testing.assert_allclose(g, [0.6, -0.8], rtol=1e-15)


def test_a_repeated_eigenvalue_is_approximated_from_nearby():
    direction = np.array([[1.0, 2.0], [2.0, -2.0]])
    g = value_and_subgradient(lambda X: jnp.linalg.eigvalsh(X)[-1])(np.eye(2), direction)[1]
    assert np.sum(g * direction) == pytest.approx(2, abs=1e-6)


@pytest.mark.core
def test_custom_rules_are_kept():
    @jax.custom_vjp
    def kinked(x):
        return jnp.sinh(jnp.abs(x))

    kinked.defvjp(lambda x: (kinked(x), x), lambda x, bar: (bar * jnp.sign(x) * jnp.cosh(x),))
    g = value_and_subgradient(lambda x: kinked(x[0]) + jax.nn.softplus(x[1]))(
        [0.0, 0.0], [-1.0, 1.0]
    )[1]
    assert g[0] == pytest.approx(-1, abs=1e-6) and g[1] == pytest.approx(0.5, abs=1e-15)


def test_other_rules_for_ties():
    def slope(ties, **key):
        return float(
            value_and_subgradient(lambda x: jnp.maximum(x, -2 * x), ties=ties)(0.0, -1.0, **key)[1]
        )

    assert (slope("direction"), slope("first"), slope("autodiff")) == (-2, 1, -0.5)
    assert {slope("random", key=jax.random.key(seed)) for seed in range(8)} == {1, -2}


def test_pytrees_aux_jit_and_vmap():
    def fun(p, shift):
        return jnp.abs(p["a"] - shift).sum(), p["a"]

    both = jax.jit(jax.vmap(value_and_subgradient(fun, has_aux=True), (None, 0, None)))
    (values, aux), g = both({"a": jnp.ones(1, jnp.float32)}, {"a": jnp.array([[1.0], [-1.0]])}, 1.0)
    assert g["a"].tolist() == [[1], [-1]] and g["a"].dtype == np.float32
    assert values.tolist() == [0, 0] and aux.tolist() == [[1], [1]]


def test_an_own_subgradient_is_used_as_given():
    fun = jaxbfgs.with_subgradient(
        lambda x, c: (lax.stop_gradient(jnp.abs(x - c).sum()), jnp.sign(x - c))
    )
    np.testing.assert_allclose(
        jaxbfgs.minimize(fun, [0.0, 0.0], (np.array([1.0, 2.0]),)).x, [1, 2], atol=1e-8
    )


def test_a_numpy_oracle_is_called_once_for_each_counted_evaluation():
    values = []

    def oracle(x):
        assert type(x) is np.ndarray
        values.append(np.abs(x - [1, 2]).sum())
        return values[-1], np.sign(x - [1, 2])

    result = jaxbfgs.minimize(jaxbfgs.from_callback(oracle), [0.0, 0.0])
    assert result.success and result.fun == min(values) < 1e-8 and result.nfev == len(values)


@pytest.mark.core
def test_a_function_with_a_while_loop():
    def fun(x):
        return jnp.abs(
            lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1] - 1
        )

    assert jaxbfgs.minimize(fun, 1.0).x == pytest.approx(1 / 8, abs=1e-8)


def crescent(x):
    q = x[0] ** 2 + (x[1] - 1) ** 2 - 1
    return jnp.max(jnp.stack([x[1] + q, x[1] - q]), axis=0)


@pytest.mark.core
def test_a_maximum_has_a_derivative_however_its_pieces_are_rounded():
    """XLA's full optimizations compute the pieces twice, once with a fused multiply-add."""
    for x0 in [[2.0, 2.0], *np.random.default_rng(0).normal(size=(10, 2))]:
        result = jaxbfgs.minimize(crescent, x0)
        assert result.success and result.fun < 1e-8
