"""The NumPy form of a jaxpr, judged by JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

from jaxbfgs._host import control, operations
from jaxbfgs._host.control import Runtime
from jaxbfgs._host.translation import jaxprs_translate, on_host
from jaxbfgs._numerics.arrays import generic_vector
from jaxbfgs._objective.jaxprs import equations

pytestmark = pytest.mark.core


def everything(A, v, i):
    s, t = v[0], v[1]
    binary = [
        getattr(lax, name) for name in "add sub mul div max min rem pow eq ne lt le gt ge".split()
    ]
    floats = [f(a, b) for f in binary for a, b in ((s, t), (v, v[::-1]), (s, v))]
    floats += [
        f(a) for f in (abs, lax.neg, lax.sign, lax.sqrt, lax.rsqrt, lax.is_finite) for a in (s, v)
    ]
    flags = [(s > 0) & (t > 0), (v > 0) | (t > 0), ~(v > 0), jnp.any(A > 0, 0), jnp.all(A > 0)]
    integers = [
        lax.div(i, -3 + 0 * i),
        lax.rem(i, 3 + 0 * i),
        i.astype(s.dtype),
        generic_vector(3, s.dtype, i),
    ]
    moves = [
        A.T, A.reshape(-1), A[1:, ::2], jnp.broadcast_to(v, (2, 3)), jnp.stack([v, v], 1),
        jnp.concatenate([v, A[0]]), jnp.split(v, [1]), jnp.unstack(A, axis=1), jnp.eye(2) + s,
        lax.dynamic_slice(v, [i], [2], allow_negative_indices=False),
        lax.dynamic_update_slice(A, v[None, :2], [i, i], allow_negative_indices=False),
    ]  # fmt: skip
    sums = [A @ v, A[:, 0] @ A, A @ A.T, lax.dot_general(A, A, (((0,), (0,)), ((), ()))), v @ v]
    sums += [A.sum(1), A.max(), A.min(0), v.argmax(), A.argmin(1), jax.grad(lambda s: s * s)(s)]
    choices = [jnp.where(s > 0, v, t), jnp.where(v > 0, v, 1), lax.clamp(s, v, t), s**2, v**-1]
    by_jax = [jnp.sort(v), jnp.exp(v), (s * 1e30).astype(jnp.int32)]
    loops = [
        lax.switch(i, [lax.neg, lax.abs, lax.sign], v),
        lax.scan(lambda a, b: (a - b, a), s, v, reverse=True),
        lax.fori_loop(0, i, lambda _, v: 2 * v, v),
    ]
    return floats, flags, integers, moves, sums, choices, by_jax, loops


ENTRIES = st.sampled_from([0.0, 1.0, -1.0, 0.5, -2.0, 3.0, np.inf, -np.inf, np.nan])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_and_types_are_those_of_jax(dtype):
    examples = np.ones((2, 3), dtype), np.ones(3, dtype), np.int32(0)
    ours, theirs = on_host(everything, *examples)[0], jax.jit(everything)

    @given(
        arrays(dtype, (2, 3), elements=ENTRIES),
        arrays(dtype, 3, elements=ENTRIES),
        st.integers(-7, 7),
    )
    def check(A, v, i):
        inputs = A, v, np.int32(i)
        pairs = (
            jax.tree.leaves_with_path(ours(Runtime(None), *inputs)),
            jax.tree.leaves(theirs(*inputs)),
        )
        for (path, found), expected in zip(*pairs, strict=True):
            assert found.dtype == expected.dtype and found.shape == expected.shape, path
            np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=str(path))

    check()
    used = {e.primitive.name for e in equations(jax.make_jaxpr(everything)(*examples).jaxpr)}
    assert set(operations._RULES) - used <= {"unstack"} and jaxprs_translate()


def test_an_unknown_parameter_leaves_the_equation_to_jax():
    (equation,) = jax.make_jaxpr(lax.neg)(1.0).eqns
    assert operations.numpy_code(equation) == "-{0}"
    assert operations.numpy_code(equation.replace(params={"twice": True})) is None


def test_a_loop_is_compiled_once_it_has_been_busy(compilations):
    def triangle(n):
        return lax.fori_loop(0, n, lambda i, total: total + i, 0 * n)

    run = on_host(triangle, np.int64(0))[0]
    for n, compiles in ((100, 0), (20 * control._COMPILATION, 1), (10**7, 0)):
        with compilations() as seen:
            assert run(Runtime(None), np.int64(n)) == n * (n - 1) // 2
        assert len(seen) == compiles
