"""Array helpers for every layer.

They avoid sort, scatter and LAPACK, so that a loop built from them compiles into one CPU kernel.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.devices import on_cpu

Tree = TypeVar("Tree")
Flag = Array | bool
Scalar = Array | float
# Products in all the digits of float32, also if the program is exported for a GPU.
FULL_SINGLE = lax.DotAlgorithmPreset.F32_F32_F32

# Up to this length a reduction is written out: each one costs a CPU call four allocations.
_TINY = 4


# Up to this order a matrix product or factor is a loop of vector operations, which fits one kernel.
_LOOPED = 500
# A GPU waits for the host at each test of a loop's condition. That takes about as long as this many
# rounds of a cheap loop.
_BLOCK = 8


def _parts(a: Array) -> tuple[Array, ...]:
    return jnp.unstack(a, axis=-1)


def _full_precision(a: Array, b: Array) -> Any:
    """On a CPU, JAX 0.12 takes HIGHEST to forbid any reordering of a sum, and so vector instructions."""
    if on_cpu() and a.dtype == b.dtype == jnp.float64:
        return lax.Precision.DEFAULT
    single = on_cpu() and a.dtype == b.dtype == jnp.float32
    return FULL_SINGLE if single else lax.Precision.HIGHEST


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision: the float32 default of accelerators ruins a secant update."""
    if b.shape == a.shape[-1:] and 0 < b.size <= _TINY and a.dtype == b.dtype:
        return functools.reduce(lax.add, map(lax.mul, _parts(a), _parts(b)))
    return jnp.matmul(a, b, precision=_full_precision(a, b))


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    return matmul(a, b)


def outer(a: Array, b: Array) -> Array:
    """The matrix ``a b'``."""
    return lax.broadcast_in_dim(a, a.shape + b.shape, (0,)) * lax.broadcast(b, a.shape)


def product(a: Array, b: Array) -> Array:
    """The product of two matrices."""
    return (
        lax.map(lambda row: matmul(row, b), a) if len(a) <= _LOOPED and on_cpu() else matmul(a, b)
    )


def cholesky(matrix: Array) -> Array:
    """The upper triangular ``T`` such that ``T'T`` is ``matrix``; NaN unless that is definite."""
    if len(matrix) > _LOOPED:
        return jnp.linalg.cholesky(matrix).T
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        row = get_row(rest, k)
        row = jnp.where(index >= k, row / jnp.sqrt(get_row(row, k)), 0)
        return rest - outer(row, row), row

    return lax.scan(eliminate, matrix, index)[1]


def max_abs(v: Array) -> Array:
    """The largest magnitude in ``v``: NaN if any entry is."""
    if v.ndim == 1 and v.size <= _TINY:
        return functools.reduce(lax.max, _parts(jnp.abs(v)))
    return jnp.max(jnp.abs(v))


def length(v: Array) -> Array:
    """The Euclidean norm of a vector of moderate size. It compiles to a third of `norm`."""
    return jnp.sqrt(dot(v, v))


def norm(v: Array) -> Array:
    """The Euclidean norm of a vector, safe from overflow and underflow of its squares."""
    largest = max_abs(v)
    scaled = v / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(dot(scaled, scaled))


def unit(v: Array) -> Array:
    """``v`` scaled to length one; zero stays zero."""
    size = norm(v)
    return v / jnp.where(size > 0, size, 1)


def row_sums(matrix: Array) -> Array:
    """The sums along the last axis. As a product they fit one CPU kernel at any size."""
    return matmul(matrix, jnp.ones(matrix.shape[-1], matrix.dtype))


def row_squares(matrix: Array) -> Array:
    """The squared length of each row."""
    return row_sums(matrix * matrix)


def is_finite(v: Array) -> Array:
    """Whether every entry is finite."""
    return max_abs(v) < jnp.inf


def finite_sizes(array: Array) -> Array:
    """The magnitude of each entry, and zero for one that is not finite."""
    return jnp.where(jnp.abs(array) < jnp.inf, jnp.abs(array), 0)


def both(a: Flag, b: Any) -> Any:
    """``a & b``, free when either is a constant."""
    if isinstance(b, bool):
        return b and a
    return b if a is True else a & b


def select(flag: Flag, chosen: Tree, other: Tree) -> Tree:
    """``chosen if flag else other`` over a pytree. Leaves common to both cost nothing."""
    if isinstance(flag, bool):
        return chosen if flag else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, other)


def once_if(flag: Flag, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """``change(tree) if flag else tree``, as a loop: that works in place, where a branch may copy."""

    def round_(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        return jnp.asarray(False), change(carry[1])

    return lax.while_loop(lambda carry: carry[0], round_, (flag, tree))[1]


def long_loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``lax.while_loop`` for a long ``body``, which this form compiles a quarter sooner.

    If a condition reads only one carry, XLA copies the whole body many times over to see whether that
    is a counter. So this one reads two.
    """

    def round_(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return going(state := body(carry[1])), state

    start = going(state), state
    return lax.while_loop(lambda carry: carry[0] & going(carry[1]), round_, start)[1]


def while_in_blocks(
    going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """``lax.while_loop`` for a cheap ``body``. An accelerator tests the condition once a block."""
    if on_cpu():
        return lax.while_loop(going, body, state)

    def round_(_: Array, state: Tree) -> Tree:
        return select(going(state), body(state), state)

    return lax.while_loop(going, functools.partial(lax.fori_loop, 0, _BLOCK, round_), state)


def get_row(rows: Array, index: Array) -> Array:
    """``rows[index]`` for an index that is not negative."""
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def put_row(rows: Array, index: Array | int, row: Array, active: Flag = True) -> Array:
    """``rows`` with one row replaced, if ``active``."""
    if active is not True:
        row = jnp.where(active, row, get_row(rows, jnp.asarray(index)))
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def put_if_room(rows: Array, index: Array, row: Array, active: Flag = True) -> Array:
    """As `put_row`, but an index past the end changes nothing."""
    last = rows.shape[0] - 1
    return put_row(rows, jnp.minimum(index, last), row, both(active, index <= last))


def argmax(v: Array) -> Array:
    """The first index of the largest entry, as int32."""
    return lax.argmax(v, 0, jnp.int32)


def as_int32(value: Any) -> Array:
    """``value`` as the integer type of all counters and codes."""
    return jnp.asarray(value, jnp.int32)


def as_key(data: Array, number: Array | None = None) -> Array:
    """The key whose raw words are ``data``, with a trial's ``number`` folded in if there is one."""
    key = jax.random.wrap_key_data(data, impl="threefry2x32")
    return key if number is None else jax.random.fold_in(key, number)


def generic_vector(size: int, dtype: Any, seed: Array | int = 0) -> Array:
    """A vector in [0.5, 1.5) with no relation among its entries, one for each ``seed``.

    It stands in for a random vector wherever only general position matters, and needs no key.
    """
    bits = lax.iota(jnp.uint32, size) + jnp.asarray(seed + 1).astype(jnp.uint32) * jnp.uint32(40503)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> jnp.uint32(15))
    return (bits >> jnp.uint32(1)).astype(jnp.int32).astype(dtype) * 2.0**-31 + 0.5


def generic_signed(size: int, dtype: Any, seed: Array | int = 0) -> Array:
    """As `generic_vector`, in [-1, 1)."""
    return 2 * generic_vector(size, dtype, seed) - 2


def generic_direction(size: int, dtype: Any, seed: Array | int = 0) -> Array:
    """As `generic_vector`, with entries of either sign and of a size from 2/3 to 4/3."""
    spread = generic_signed(size, dtype, seed)
    return (spread + jnp.sign(spread)) / 1.5
