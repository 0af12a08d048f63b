import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs._objective.affine import affine_entries
from jaxbfgs._objective.graph import trace
from jaxbfgs._objective.layout import leaves_and_layout

A = np.arange(6.0).reshape(2, 3)
CASES = {
    "product": (lambda x, p: A @ x / p - jnp.exp(p), [True, True]),
    "sums": (lambda x, p: jnp.r_[x.mean(), jnp.diff(x), jnp.cumsum(x)[-1]], [True] * 4),
    "indexed": (lambda x, p: x.at[1].add(p)[np.array([2, 1])] * p, [True, True]),
    "masked": (lambda x, p: jnp.where(p > 0, x, 0).sum(), [True]),
    "mixed list": (lambda x, p: jnp.array([x[0] + x[1], x[0] * x[1], p]) - 1, [True, False, True]),
    "mixed stack": (lambda x, p: jnp.stack([x[:2] ** 2, x[1:]], 1), [False, True, False, True]),
    "mixed and reversed": (lambda x, p: jnp.r_[x[0], x @ x][::-1], [False, False]),
    "kinks": (
        lambda x, p: jnp.r_[jnp.abs(x[0]), x.max(), jnp.where(x[0] > 0, x[1], 0)],
        [False] * 3,
    ),
    "quotient": (lambda x, p: p / x[0], [False]),
    "rounded": (lambda x, p: x[0].astype(int) * p, [False]),
    "own index": (lambda x, p: x[jnp.argmax(x)], [False]),
    "own rule": (lambda x, p: jax.nn.relu(x).sum(), [False]),
}


@pytest.mark.core
@pytest.mark.parametrize(("fun", "expected"), CASES.values(), ids=CASES)
def test_only_affine_entries_are_found(fun, expected):
    layout = leaves_and_layout(np.ones(3), "x0")[1]
    found = affine_entries(trace(fun, layout, (2.0,), lambda value, _: value)[0])
    assert found.tolist() == expected
    a, b = jnp.asarray(np.random.default_rng(0).normal(size=(2, 3)))
    bend = np.ravel(fun(a, 2.0) + fun(b, 2.0) - 2 * fun((a + b) / 2, 2.0))
    assert np.abs(bend[found]).max(initial=0) < 1e-12
