"""Sorting by counting comparisons: n^2 work, but in vector operations that fit one CPU kernel."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.arrays import as_int32, get_row


def as_ordinal(key: Array) -> Array:
    """Integers in the order of ``key`` that ``lax.sort`` uses: -0 ties with 0, and NaN is last."""
    if not jnp.issubdtype(key.dtype, jnp.floating):
        return as_int32(key) if key.dtype == bool else key
    integer = jnp.iinfo(f"int{8 * key.dtype.itemsize}")
    size = jnp.where(key == 0, 0, lax.bitcast_convert_type(jnp.abs(key), integer.dtype))
    return jnp.where(jnp.isnan(key), integer.max, jnp.where(key < 0, -size, size))


def _ranks(keys: Sequence[Array]) -> Array:
    """For each entry, how many come before it along the first axis."""
    index = lax.broadcasted_iota(jnp.int32, keys[0].shape, 0)

    def count(i: Array, ranks: Array) -> Array:
        before = i < index
        for key in reversed(keys):
            own = get_row(key, i)[None]
            before = jnp.where(own == key, before, own < key)
        return ranks + as_int32(before)

    return lax.fori_loop(as_int32(0), as_int32(len(index)), count, jnp.zeros_like(index))


def order(keys: Sequence[Array], axis: int) -> Array:
    """The stable ``argsort`` along ``axis`` by integer ``keys``, the first of which counts most."""
    ranks = _ranks([jnp.moveaxis(key, axis, 0) for key in keys])
    index = lax.broadcasted_iota(jnp.int32, ranks.shape, 0)

    def place(i: Array, order: Array) -> Array:
        return jnp.where(get_row(ranks, i)[None] == index, i, order)

    return jnp.moveaxis(lax.fori_loop(as_int32(0), as_int32(len(index)), place, index), 0, axis)


_take = functools.partial(jnp.take_along_axis, mode="promise_in_bounds")


def sort(operands: Sequence[Array], axis: int, keys: int) -> list[Array]:
    """As ``lax.sort``."""
    indices = order(list(map(as_ordinal, operands[:keys])), axis)
    return [_take(operand, indices, axis) for operand in operands]


def top_k(values: Array, k: int, axis: int) -> list[Array]:
    """As ``lax.top_k``, which goes by the bits: -0 is below 0, and a NaN has a sign."""
    key = as_int32(values) if values.dtype == bool else values
    if jnp.issubdtype(key.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(key, jnp.dtype(f"int{8 * key.dtype.itemsize}"))
        key = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    indices = lax.slice_in_dim(order([~key], axis), 0, k, axis=axis)
    return [_take(values, indices, axis), indices]
