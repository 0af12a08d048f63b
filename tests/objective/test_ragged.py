"""The objective for groups of unlike length computes what the user's does for each group."""

import logging
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxbfgs
from jaxbfgs._objective.comparisons import with_consistent_comparisons
from jaxbfgs._objective.ragged import Rows, over_groups, packed

pytestmark = pytest.mark.core
rng = np.random.default_rng(0)
B, LENGTHS = rng.normal(size=3), (7, 4, 12, 5, 4)


def compare(fun, *data):
    """Against a loop over the groups, in value and gradient. Returns whether one form served all."""
    args, _ = packed(tuple(map(jaxbfgs.Ragged, data)), lambda values: values)

    def of_trial(b, i):
        own = [
            Rows(a.values, jnp.asarray(a.start)[i], jnp.asarray(a.kind)[i], a.lengths, a.trials)
            for a in args
        ]
        return over_groups(fun, own)(b, *own)

    def ours(b):
        return lax.map(lambda i: jax.value_and_grad(of_trial)(b, i), jnp.arange(len(data[0])))

    def loop(b):
        each = [jax.value_and_grad(fun)(b, *map(jnp.asarray, a)) for a in zip(*data, strict=True)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)

    traced = jax.jit(partial(with_consistent_comparisons, ours)).trace(B)
    found, expected = (
        traced.lower().compile()(B),
        jax.jit(partial(with_consistent_comparisons, loop))(B),
    )
    assert np.isfinite(expected[1]).any()
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-12)
    return " cond[" not in str(traced.jaxpr)


def fit(reduce, lengths=LENGTHS):
    Xs, ys = [rng.normal(size=(n, 3)) for n in lengths], [rng.normal(size=n) for n in lengths]
    return compare(lambda b, X, y: reduce(y - X @ b, b, X), Xs, ys)


@jax.custom_vjp
def scaled_log(scale, values):
    return scale * jnp.log(values)


scaled_log.defvjp(
    lambda scale, values: (scale * jnp.log(values), (scale, values)),
    lambda kept, g: (g @ jnp.log(kept[1]), g * kept[0] / kept[1]),
)
PADDED = {
    "a mean and a penalty": lambda r, b, X: jnp.abs(r).mean() + jnp.abs(b).sum() / len(r) ** 0.5,
    "extremes of one sign": lambda r, b, X: (-1 - r**2).max() + (1 + r**2).min() + r[r.argmax()],
    "a median and a quantile": lambda r, b, X: jnp.median(r**2) + jnp.quantile(r, 0.8),
    "trimmed squares": lambda r, b, X: jnp.sort(r**2)[: len(r) // 2 + 1].sum(),
    "a tail": lambda r, b, X: jnp.sort(r)[-(len(r) // 2) :].mean() + jnp.sort(r)[::-1][:2].sum(),
    "logarithms of padding": lambda r, b, X: jnp.log(r**2).sum() + (b[0] / r).sum() + r.prod(),
    "moments": lambda r, b, X: r.std(ddof=1) + jnp.linalg.norm(r) + ((X - X.mean(0)) @ b) @ r,
    "custom rules": lambda r, b, X: (
        (jax.nn.relu(r) + jax.nn.softplus(r)).sum() + jax.nn.logsumexp(r)
    ),
    "a rule with a scalar": lambda r, b, X: (
        jnp.logaddexp(b[0], r) + jnp.log(scaled_log(b[1], r**2) ** 2)
    ).sum(),
    "a series": lambda r, b, X: jnp.abs(jnp.diff(r)).sum() + r[-1] + jnp.cumsum(r)[::2].max(),
    "risk sets": lambda r, b, X: jnp.log(lax.cumsum(jnp.exp(r), reverse=True)).sum(),
    "weights by place": lambda r, b, X: r @ np.linspace(1, 2, len(r)) + r @ jnp.arange(len(r)),
    "pairs": lambda r, b, X: jnp.abs(r[:, None] - r[None]).mean() + (X * b).ravel().max(),
    "indices": lambda r, b, X: (
        b[(X[:, 0] > 0).astype(int)] @ r + r.at[jnp.array([0, 6, -1])].get(mode="clip").sum()
    ),
    "an intercept": lambda r, b, X: (jnp.column_stack([jnp.ones(len(r)), X[:, 1:]]) @ b * r).sum(),
    "ranks": lambda r, b, X: r @ jnp.argsort(jnp.argsort(r)) + lax.top_k(r, 3)[0].sum(),
    "a loop over the unknowns": lambda r, b, X: (
        r.sum() + lax.scan(lambda c, a: (c * a, a), 1.0, b)[0]
    ),
}
SEPARATE = {
    "a loop over the rows": lambda r, b, X: lax.scan(lambda c, a: (c / 2 + a**2, a), 0.0, r)[0],
    "a length inside a loop": lambda r, b, X: lax.scan(lambda c, a: (c + a / len(r), a), 0.0, b)[0],
    "a branch on the length": lambda r, b, X: r.sum() if len(r) == 5 else r.max(),
    "a complex order": lambda r, b, X: jnp.sort(r + 1j * X[:, 0])[1].real,
    "a join": lambda r, b, X: jnp.cumsum(jnp.concatenate([r, b]))[-2] + jnp.roll(r, 1)[0],
    "an order that interleaves": lambda r, b, X: jnp.cumsum((X * b).T.ravel())[8],
    "a fill past the end": lambda r, b, X: jnp.take(r, jnp.array([1, 6]), fill_value=3.0).sum(),
}


@pytest.mark.parametrize("name", [*PADDED, *SEPARATE])
def test_the_value_and_the_gradient_are_those_of_each_group(name):
    assert fit((PADDED | SEPARATE)[name]) == (name in PADDED)


STEPS = [
    *(
        jnp.abs,
        jnp.sort,
        jnp.cumsum,
        jnp.flip,
        lax.cummax,
        jax.nn.softmax,
        jax.nn.relu,
        jnp.argsort,
    ),
    lambda r: r[1:] if len(r) > 1 else r,
    lambda r: r[::2],
    lambda r: r[len(r) // 2 :],
    lambda r: r - r.mean(),
    lambda r: 1 / (r - 0.123),
    lambda r: r / len(r),
    lambda r: r * r[-1],
    lambda r: jnp.append(r, r[0]),
    lambda r: jnp.append(r[0], r),
    lambda r: jnp.outer(r, r).max(0),
    lambda r: jnp.stack([r, -r], 1).ravel(),
    lambda r: jnp.stack([r, -r]).ravel(),
]
ENDS = [
    jnp.sum,
    jnp.mean,
    jnp.max,
    jnp.min,
    jnp.median,
    jnp.var,
    lambda r: r[-1],
    lambda r: r.at[3].get(mode="clip"),
]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(STEPS), max_size=4),
    st.sampled_from(ENDS),
    st.lists(st.integers(1, 9), min_size=3, max_size=4),
)
def test_so_are_those_of_random_functions(steps, end, lengths):
    def reduce(r, b, X):
        for step in steps:
            r = step(r) * b[0]
        return end(r)

    fit(reduce, lengths)


def test_a_missing_value_stays_in_its_group_and_two_samples_need_not_be_as_long():
    a, b = ([rng.normal(size=n) for n in lengths] for lengths in ((5, 3, 8), (4, 9, 2)))
    a[1][0] = np.nan
    assert compare(
        lambda p, a, b: jnp.abs(a[:, None] - b * p[0]).mean() + jnp.median(b * p[1]), a, b
    )


def test_short_groups_do_not_pay_for_a_far_longer_one():
    groups = [rng.normal(size=n) for n in [*[3, 4, 5] * 40, 20_000, 20_001]]
    args, _ = packed((jaxbfgs.Ragged(groups),), lambda values: values[0])
    closed = jax.make_jaxpr(over_groups(lambda m, y: jnp.abs(y - m).sum(), args))(0.0, *args)
    (switch,) = (each for each in closed.eqns if each.primitive.name == "cond")
    short, long = (str(branch) for branch in switch.params["branches"])
    assert "f64[5]" in short and "f64[20001]" in long and "f64[20001]" not in short


def test_many_branches_are_reported(caplog):
    args, _ = packed((jaxbfgs.Ragged(map(np.ones, range(2, 20))),), lambda values: values[0])
    with caplog.at_level(logging.WARNING, "jaxbfgs"):
        jax.eval_shape(over_groups(lambda m, y: jnp.fft.fft(y * m)[1].real, args), 0.0, *args)
    assert "compiled for 18 lengths" in caplog.text
