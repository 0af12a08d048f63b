"""The substitutes, against the operations that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxbfgs
from jaxbfgs._batch import fusion, kernels, substitutes
from jaxbfgs._batch.table import InTurn
from jaxbfgs._numerics import jacobi

pytestmark = pytest.mark.core

RNG = np.random.default_rng(0)
AWKWARD = [0.0, -0.0, 1.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-30, -2.5]


def rewritten(function, *examples):
    """With a sort beside it, so that there is something to rewrite on every release of JAX."""
    both = substitutes.with_substitutes(
        lambda *args: (function(*args), jnp.sort(jnp.arange(2.0))), *examples
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert fusion.fits_one_kernel(both.trace(*examples).jaxpr)
    return lambda *args: both(*args)[0]


def assert_same(ours, theirs, **tolerance):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, **{"rtol": 0} | tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorts_keep_the_order_of_ties_and_put_nan_last(dtype):
    def sorts(a, b):
        return (
            jnp.argsort(a, axis=0),
            jnp.argsort(a, axis=1, descending=True),
            jnp.sort(b.astype(jnp.uint8), axis=None),
            jnp.argsort(a > 0),
            lax.sort((b, a, jnp.arange(21).reshape(3, 7)), num_keys=2),
            lax.top_k(a, 3),
            lax.top_k(-a, 7),
        )

    draws = [
        (RNG.choice(AWKWARD, (3, 7)).astype(dtype), RNG.integers(3, size=(3, 7))) for _ in range(30)
    ]
    ours, theirs = rewritten(sorts, *draws[0]), jax.jit(sorts)
    for draw in draws:
        assert_same(ours(*draw), theirs(*draw))


def test_scatters_with_windows_batches_repeats_and_indices_out_of_range(monkeypatch):
    monkeypatch.setattr(fusion, "_OLD", True)

    def scatters(a, i, u):
        return (
            a.at[i].add(u),
            a.at[i].subtract(u, mode="clip"),
            a.at[i, i % 3].multiply(u[:, 0]),
            a.at[:, i].min(1.0),
            a.at[i, 1:].max(u[:, 1:]),
            a.at[i[0]].set(u[0]),
            a.at[i[0]].apply(jnp.abs),
            jax.vmap(lambda row, j: row.at[j].add(1.0))(u, i),
            jax.grad(lambda a: jnp.take_along_axis(a, i[:, None], 0, mode="clip").prod())(a),
        )

    draws = [
        (RNG.normal(size=(4, 3)), RNG.integers(-6, 7, size=5), RNG.normal(size=(5, 3)))
        for _ in range(30)
    ]
    ours, theirs = rewritten(scatters, *draws[0]), jax.jit(scatters)
    for draw in draws:
        assert_same(ours(*draw), theirs(*draw), atol=1e-14)


@pytest.mark.parametrize("spec", ["ij,jk->ik", "ji,kj->ki", "abc,cda->abd", "abc,dcb->da", "a,a->"])
def test_products(spec):
    sizes = dict(zip("abcdijk", [2, 3, 4, 5, 2, 3, 4], strict=True))
    pair = [RNG.integers(-9, 9, [sizes[c] for c in s]) for s in spec.split("->")[0].split(",")]
    for a, b in (pair, (pair[0] * 1.0, pair[1] * 1j)):
        ours = rewritten(lambda a, b: jnp.einsum(spec, a, b), a, b)(a, b)
        assert_same(ours, np.asarray(np.einsum(spec, a, b)))


_eigh = jax.jit(jacobi.eigh, static_argnums=1)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    size=st.sampled_from([1, 2, 5, 6]),
    dtype=st.sampled_from([np.float32, np.float64]),
    kind=st.sampled_from(["spread", "graded", "clustered", "repeated", "integers", "zero"]),
    exponent=st.integers(-20, 20),
    seed=st.integers(0, 2**32 - 1),
)
def test_jacobi_agrees_with_lapack(size, dtype, kind, exponent, seed):
    rng = np.random.default_rng(seed)
    Q, draw = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=size)
    spectra = {"graded": draw**12, "clustered": 1 + 1e-7 * draw, "repeated": np.sign(draw)}
    A = Q * spectra.get(kind, draw * (kind != "zero")) @ Q.T
    A = np.tril((np.round(A) if kind == "integers" else A) * 10.0**exponent).astype(dtype)
    vectors, values = (np.asarray(each, float) for each in _eigh(A, True))
    A = (A + np.tril(A, -1).T).astype(float)
    rounding = 8 * size * np.finfo(dtype).eps
    np.testing.assert_allclose(values, np.linalg.eigvalsh(A), 0, rounding * np.abs(A).max())
    np.testing.assert_allclose(A @ vectors, vectors * values, 0, rounding * np.abs(A).max())
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(size), 0, rounding)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_jacobi_keeps_the_small_eigenvalues_of_a_graded_matrix(dtype):
    for large, small in [(1e15, 1), (np.finfo(dtype).max, 1), (1e30, 1e-30), (1e-20, 1e-35)]:
        A = np.array([[2 * small, small, 0], [small, 2 * small, 0], [0, 0, large]], dtype)
        np.testing.assert_allclose(
            _eigh(A, True)[1], [small, 3 * small, large], 8 * np.finfo(dtype).eps
        )


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_jacobi_reads_one_triangle_and_gives_nan_unless_it_is_finite(entry):
    A = np.array([[2.0, 1.0], [entry, 2.0]])
    np.testing.assert_allclose(_eigh(A, False)[1], [1, 3])
    assert all(np.isnan(each).all() for each in _eigh(A, True))


def test_the_gradient_is_autodiffs_also_at_ties_and_inside_loops_and_calls():
    def fun(x):
        def step(total, row):
            return total + jax.checkpoint(jnp.median)(row * x), jnp.sort(row + x)[0]

        total, lowest = lax.scan(step, 0.0, np.arange(8.0).reshape(2, 4), reverse=True)
        top = lax.cond(
            x[0] > 0, lambda x: lax.top_k(x, 2)[0].sum(), lambda x: lax.cummax(x).sum(), x
        )
        stack = jnp.stack([jnp.diag(x + np.arange(4) / 3), jnp.outer(x, x) + jnp.eye(4) * x[0]])
        return total + lowest @ np.array([1.0, 2.0]) + top + jnp.linalg.eigvalsh(stack)[:, -1].sum()

    theirs = jax.jit(jax.value_and_grad(fun))
    ours = rewritten(theirs, np.ones(4))
    for x in RNG.choice([-1.0, 1.0, 3.0], (20, 4)):
        assert_same(ours(x), theirs(x), atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sort(jnp.tile(x, 1000)),
        lambda x: jnp.sort(jnp.linalg.svdvals(jnp.diag(x))),
        lambda x: jnp.sort(jnp.linalg.eigh(jnp.outer(x, x))[1]),
        lambda x: jnp.sort(x.astype(jnp.bfloat16)[None] @ jnp.ones((3, 3), jnp.bfloat16)),
    ],
)
def test_nothing_is_rewritten_unless_all_then_fits(function):
    jaxpr = substitutes.with_substitutes(function, np.ones(3)).trace(np.ones(3)).jaxpr
    assert " sort[" in str(jaxpr)


@pytest.mark.parametrize("sorts, fused", [(1, True), (30, False), (300, False)])
def test_a_long_program_stays_as_separate_operations(sorts, fused, monkeypatch):
    """Thirty sorts are too long only once they are rewritten."""
    monkeypatch.setattr(fusion, "_LONG_PROGRAM", 200)

    def function(x):
        for _ in range(sorts):
            x = jnp.sort(-x)
        return x

    jaxpr = substitutes.with_substitutes(function, np.ones(3)).trace(np.ones(3)).jaxpr
    assert fusion.fits_one_kernel(jaxpr) == fused


def test_a_batch_with_all_of_them_is_one_kernel_and_finds_the_minimum(monkeypatch, capfd):
    made, compile_ = [], InTurn.compile
    monkeypatch.setattr(InTurn, "compile", lambda self: made.append(compile_(self)) or made[-1])

    def fun(x):
        largest = jnp.linalg.eigvalsh(x[np.array([[0, 1], [1, 0]])] * np.array([[1, 1], [1, -1]]))
        return largest[-1] + jax.checkpoint(jnp.sort)(abs(x))[-2:].sum() + lax.cummax(abs(x)).sum()

    results = jaxbfgs.minimize_batch(fun, RNG.normal(size=(40, 3)))
    assert results.success.all() and results.fun.max() < 1e-8 and capfd.readouterr().err == ""
    assert {"xla_cpu_small_call" in each.as_text() for each in made} == {True}


def test_common_functions_and_their_gradients_compile_into_one_kernel(capfd):
    def fun(x):
        smooth = jnp.tanh(x) + jnp.log2(1 + x * x) + jnp.polyval(x, x) + lax.cumlogsumexp(x)
        kinked = jnp.interp(x, np.arange(4.0), np.arange(4.0) ** 2) + lax.cummin(x) + jnp.cumprod(x)
        branch = lax.cond(x[0] > 0, jnp.sin, lambda x: x * x * x, x)
        return (smooth + kinked + branch).sum() + jnp.diag(x.reshape(2, 2)).sum()

    def steps(x):
        return lax.fori_loop(0, 3, lambda _, x: x - 0.01 * jax.grad(fun)(x), x)

    x = RNG.normal(size=4)
    kernel = kernels.Kernel(substitutes.with_substitutes(steps, x), x)
    np.testing.assert_allclose(kernel(x), steps(x), 1e-12)
    assert "xla_cpu_small_call" in kernel.compiled.as_text() and capfd.readouterr().err == ""
