"""Derivatives that do not exist: finding the parameters that have none, and saying so by NaN."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._derivatives.state import Model
from jaxbfgs._numerics.arrays import dot, generic_direction, matmul, max_abs, once_if

Parameters = Sequence[Array]
Penalties = Callable[[Parameters], ExactPenalty]
Map = Callable[[Callable[[Array], Array], Array], Array]  # a function over the rows of points

# A sum is zero if its terms cancel to this power of the rounding: to 1e-4 in float64.
_CANCELLED_DIGITS = 0.25
# What stems from the samples' distance changes when that is this many times as long.
_FURTHER = 4


def _nan_unless_zero(tangent: Array) -> Array:
    """NaN where ``tangent`` is not zero, and the same for a cotangent.

    A product with NaN would also spoil the derivatives that do not depend on this one.
    """

    def solve(_: Any, tangent: Array) -> Array:
        return jnp.where(tangent == 0, tangent, jnp.nan)

    return lax.custom_linear_solve(lambda tangent: tangent, tangent, solve, symmetric=True)


def taint(tangents: Parameters, masks: Sequence[Any], dtype: Any) -> Array:
    """A tangent that is NaN if a masked entry of ``tangents`` is not zero, and otherwise zero."""
    masked = (_nan_unless_zero(jnp.where(m, t, 0)) for t, m in zip(tangents, masks, strict=True))
    return jnp.stack([jnp.real(jnp.sum(each)).astype(dtype) for each in masked]).sum()


def spread(tainted: Array, like: Array) -> Array:
    """The tangent of `taint`, for each entry of an array ``like`` this."""
    return _nan_unless_zero(jnp.broadcast_to(tainted, like.shape).astype(like.dtype))


def _masks(needed: Array, find: Callable[[], list[Array]], parameters: Parameters) -> list[Array]:
    return once_if(needed, lambda _: find(), [jnp.zeros(each.shape, bool) for each in parameters])


def _generic_pair(like: Array, used: Array) -> Array:
    """Two vectors, since a sum weighted by one is small by chance in some of many parameters."""
    pair = jnp.stack([generic_direction(like.size, like.dtype, seed) for seed in (1, 2)])
    return jnp.where(used[None], pair, 0)


def splitting(penalties: Penalties, parameters: Parameters, model: Model, over: Map) -> list[Array]:
    """The entries of the parameters that would part the pieces, where more meet than need to.

    A combination of samples whose gradients cancel must have no derivative in a parameter either.
    """
    pieces, weights, penalty = model.pieces, model.redundancy, penalties(parameters)
    x, points = pieces.x, jnp.concatenate([pieces.points, pieces.others])
    limit, first = penalty.eps**_CANCELLED_DIGITS, (jnp.arange(len(points)) == 0).astype(x.dtype)
    contrasts = _generic_pair(weights, weights != 0)
    contrasts -= contrasts.sum(1, keepdims=True) * first[None]
    combinations = jnp.stack([weights / max_abs(weights), *contrasts, limit * first])

    def sizes(factor: Array) -> list[Array]:
        def sums(parameters: Parameters) -> Array:
            values = over(
                lambda z: penalties(parameters).piece(x + factor * (z - x), 0 * x), points
            )
            return matmul(combinations, values)

        return penalty.jacobian(sums, parameters)

    def is_real(sums: Array) -> Array:
        (near, far), spread = sums[:, 0], jnp.abs(sums[:, 1]) + jnp.abs(sums[:, 2])
        stays = (spread[1] < _FURTHER / 2 * spread[0]) & (jnp.abs(far - near) < jnp.abs(near) / 2)
        return stays & (jnp.abs(near) > limit * (spread[0] + jnp.abs(sums[0, 3])))

    def find() -> list[Array]:
        return list(map(is_real, jax.vmap(sizes)(jnp.array([1, _FURTHER], x.dtype))))

    return _masks(model.has_value & (max_abs(weights) > 0), find, parameters)


def tilting(penalties: Penalties, parameters: Parameters, model: Model, over: Map) -> list[Array]:
    """The entries of the parameters that would tilt a flat set of minimizers."""
    pieces, penalty = model.pieces, penalties(parameters)
    x, is_flat = pieces.x, ~pieces.is_kink & ~model.is_curved
    shares = [_generic_pair(x, rows) for rows in (is_flat, jnp.ones_like(is_flat))]

    def slopes(parameters: Parameters) -> Array:
        gradients = over(lambda z: penalties(parameters).gradient(z, 0 * x), pieces.points)
        along = matmul(pieces.basis, matmul(model.piece_weights, gradients))
        return jnp.stack([dot(each, along) for each in (shares[0][0], *shares[1])])

    def is_real(sums: Array) -> Array:
        return jnp.abs(sums[0]) > penalty.eps**_CANCELLED_DIGITS * jnp.abs(sums[1:]).sum(0)

    def find() -> list[Array]:
        return list(map(is_real, penalty.jacobian(slopes, parameters)))

    return _masks(model.has_value & jnp.any(is_flat), find, parameters)
