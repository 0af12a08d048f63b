"""Written out as vectors across trials, a function has the value and the gradient of plain JAX.

JAXBFGS_EXAMPLES sets the number of random objectives.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbfgs
from jaxbfgs._batch import scalars
from jaxbfgs._batch.lanes import LANES
from jaxbfgs._batch.vector_loop import compile_vector_loops, vector_loop
from tests.generated.test_objectives import BUDGETS, EXAMPLES, check, seen

pytestmark = [pytest.mark.core, pytest.mark.slow]
AWKWARD = [0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0, 0.5, -3.7, 1e-30, 1e30, 88.0, -700.0]


def in_lanes(function, rows):
    """The leaves of ``function`` of each of ``rows``, from one vector loop."""
    closed = jax.make_jaxpr(function)(rows[0])
    program = scalars.Scalars(closed, 10_000)
    entries = [program.entries(each) for each in program.outputs]
    outputs = [int(number) for each in entries for number in each.flat]

    def body(vectors):
        inputs = {(0, place): vector for place, vector in enumerate(vectors)}
        return program.evaluate(outputs, inputs, len(rows))

    vectors = list(rows.reshape(len(rows), -1).T)
    lowered = jax.jit(lambda vectors: vector_loop(body, vectors)).lower(vectors)
    found = iter(compile_vector_loops(lowered)(vectors))
    return [
        np.stack([next(found) for _ in each.flat], 1).reshape(len(rows), *each.shape)
        for each in entries
    ]


def every_operation(x):
    a, b = x[0], x[1]
    i, j = (jnp.clip(jnp.nan_to_num(each), -99, 99).astype(jnp.int32) for each in (a, b))
    unary = "abs exp expm1 is_finite log log1p logistic neg rsqrt sign sqrt square tanh"
    binary = "add div eq ge gt le lt max min mul ne rem sub"
    return [
        *(getattr(lax, name)(a) for name in unary.split()),
        *(getattr(lax, name)(*pair) for name in binary.split() for pair in ((a, b), (i, j))),
        *(a**power for power in (-2, 3)),
        jax.grad(lax.tanh)(jnp.clip(a, -1, 1)),
        *(i & j, i | j, i ^ j, ~i, ~(a < b), lax.shift_right_logical(i, j), lax.clamp(b, a, x[2])),
        *(lax.select_n(abs(i) % 3, a, b, x[2]), a.astype(jnp.float32), (a < b).astype(a.dtype)),
        *(x.max(), x.min(), (x > 0).all(), (x > 0).any(), jax.grad(lambda x: x[0] * x[0])(x)),
    ]


def every_rearrangement(x):
    m, column = x.reshape(2, 3, 2), jnp.arange(3, dtype=x.dtype)[:, None]
    return [
        *(m.transpose(2, 0, 1), m[::-1, 1:, :1], x[1::5], lax.reshape(m, (4, 3), (1, 2, 0))),
        *(lax.pad(m[0], x[3], [(1, 0, 2), (0, 2, 1)]), jnp.concatenate([m, -m], 1), m * column),
        *(*jnp.split(m, [1], 1), *jnp.unstack(m, axis=1), jnp.stack([m, 2 * m], 2), jnp.tril(m[0])),
        *(m.sum((0, 2)), m.prod(1), m[0] @ m[1].T, m[0].T @ column, x @ x, jnp.outer(x[:2], x[:3])),
        *(jnp.einsum("bij,bik->bjk", m, m + 1), jnp.einsum("aib,bia->i", m, m * m)),
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [every_operation, every_rearrangement])
def test_each_operation_is_that_of_jax_in_every_lane(function, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    rows = rng.normal(size=(LANES, 12))
    if function is every_operation:
        rows = rng.choice(AWKWARD, (4 * LANES, 3))
    found, rows = in_lanes(function, rows.astype(dtype)), rows.astype(dtype)
    for number, (a, b) in enumerate(zip(found, jax.vmap(function)(rows), strict=True)):
        assert a.dtype == b.dtype
        atol = 32 * eps * (function is every_rearrangement)
        np.testing.assert_allclose(a * 1.0, np.asarray(b) * 1.0, 8 * eps, atol, err_msg=str(number))
    for a, b in zip(found, in_lanes(function, rows[::-1].astype(dtype)), strict=True):
        np.testing.assert_array_equal(a, b[::-1])


def piecewise(rng):
    """Layers of the operations that lanes take, with pieces that share a sum of products."""
    (a, b), A = rng.normal(size=2), rng.normal(size=(4, 4)) / 2
    return rng.choice(
        [
            lambda v: jnp.abs(A @ v - a) - jnp.linalg.norm(v - b) / 2,
            lambda v: jnp.stack([v + (v @ v - b), v[::-1] - (v @ v - b)]).min(axis=0) / 2,
            lambda v: jnp.maximum(v * v[0] + a, v[::-1] * b) + jnp.clip(v * a + b, -1.0, 1.0),
            lambda v: jax.nn.relu(v + a) + jax.nn.softplus(v * b) - jax.nn.logsumexp(v),
            lambda v: jnp.tanh(v) + jax.nn.sigmoid(v[0] * v) + jnp.where(v > a, v**3 / 9, -v),
            jax.checkpoint(lambda v: (v.reshape(2, 2) @ A[:2, :2]).T.ravel() + jnp.abs(v).max()),
        ]
    )


@pytest.mark.parametrize("seed", range(EXAMPLES or 2))
def test_random_objectives_in_lanes(seed, widths):
    rng = np.random.default_rng(seed)
    layers = [piecewise(rng) for _ in range(3)]

    def fun(v):
        for layer in layers:
            v = layer(v)
        return jnp.abs(v).sum()

    def batch(fun, starts):
        return seen(jaxbfgs.minimize_batch(fun, starts, maxfev=BUDGETS))

    check(batch, fun, rng.normal(size=(len(BUDGETS), 4)))
    assert widths == [LANES]
