"""Derivatives that do not exist: finding the parameters that have none, and saying so by NaN."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.loop import Model
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._numerics.arrays import as_int32, dot, generic_direction, get_row, matmul, max_abs, put_row

Parameters = Sequence[Array]
Penalties = Callable[[Parameters], ExactPenalty]

# A sum is zero if its terms cancel to this power of the rounding: to 1e-4 in float64.
_CANCELLED_DIGITS = 0.25
# What stems from the samples' distance changes when that is this many times as long.
_FURTHER = 4


def nan_unless_zero(tangent: Array) -> Array:
    """NaN where ``tangent`` is not zero, and the same for a cotangent.

    A product with NaN would also spoil the derivatives that do not depend on this one.
    """

    def solve(_: Any, tangent: Array) -> Array:
        return jnp.where(tangent == 0, tangent, jnp.nan)

    return lax.custom_linear_solve(lambda tangent: tangent, tangent, solve, symmetric=True)


def taint(tangents: Parameters, masks: Sequence[Array], dtype: Any) -> Array:
    """A tangent that is NaN if a masked entry of ``tangents`` is not zero, and otherwise zero."""
    masked = (nan_unless_zero(jnp.where(m, t, 0)) for t, m in zip(tangents, masks, strict=True))
    return sum(jnp.real(jnp.sum(each)).astype(dtype) for each in masked)


class _Sum(NamedTuple):
    """Of weighted gradients, in one of the parameters."""

    total: Array
    first: Array  # of the gradients
    spread: Array  # the most by which another differs from it


def _sums(
    penalties: Penalties, parameters: Parameters, weights: Array, count: Array, term: Callable[..., Any]
) -> list[_Sum]:
    """Of the gradients of ``term(penalty, index)`` in the parameters, for indices below ``count``."""

    def add(index: Array, sums: list[_Sum]) -> list[_Sum]:
        def value(parameters: Parameters) -> Array:
            return term(penalties(parameters), index)

        def added(old: _Sum, g: Array) -> _Sum:
            first, weight = jnp.where(index == 0, g, old.first), get_row(weights, index)
            spread = jnp.maximum(old.spread, jnp.abs(g - first))
            return _Sum(old.total + weight.astype(g.dtype) * g, first, spread)

        return list(map(added, sums, penalties(parameters).differentiate(value, parameters)[1]))

    zeros = (jnp.zeros(each.shape, each.dtype) for each in parameters)
    return lax.fori_loop(as_int32(0), count, add, [_Sum(z, z, jnp.abs(z)) for z in zeros])


def splitting(penalties: Penalties, parameters: Parameters, model: Model) -> list[Array]:
    """The entries of the parameters that would part the pieces, where more meet than need to.

    A combination of samples whose gradients cancel must have no derivative in a parameter either.
    """
    pieces, penalty = model.pieces, penalties(parameters)
    x, slots = pieces.x, jnp.where(pieces.count > 0, pieces.count + 1, 0)
    generic = generic_direction(x.size + 1, x.dtype, 0)

    def admit(index: Array, mix: Array) -> Array:
        active = pieces.has_active(penalty.cut(get_row(pieces.others, index)))
        return put_row(mix, index, get_row(generic, index), active)

    mix = lax.fori_loop(as_int32(0), slots, admit, jnp.zeros_like(generic))

    points, unmoved = jnp.stack([pieces.points, pieces.others], 1).reshape(-1, x.size), pieces.weights(0 * x)

    def cancel(_: Array, weights: Array) -> Array:
        def add(index: Array, total: Array) -> Array:
            return total + get_row(weights, index) * penalty.cut(get_row(points, index)).g

        left = lax.fori_loop(as_int32(0), 2 * slots, add, jnp.zeros_like(x))
        return weights + jnp.stack([pieces.weights(left) - unmoved, 0 * mix], 1).ravel()

    # Twice, as the basis suits the gradients at x, and these are the samples' own.
    weights = lax.fori_loop(0, 2, cancel, jnp.stack([-jnp.sum(mix) * unmoved, mix], 1).ravel())

    def defect(factor: Array) -> Any:
        def term(penalty: ExactPenalty, index: Array) -> Array:
            z = x + factor * (get_row(points, index) - x)
            return penalty.piece(z, jnp.zeros_like(x))

        return _sums(penalties, parameters, weights, 2 * slots, term)

    def is_real(sums: _Sum) -> Array:
        (near, far), limit = sums.total, penalty.eps**_CANCELLED_DIGITS
        terms = max_abs(weights).astype(sums.spread.dtype) * (sums.spread + limit * jnp.abs(sums.first))
        jumps = (sums.spread[1] < _FURTHER / 2 * sums.spread[0]) & (jnp.abs(far - near) < jnp.abs(near) / 2)
        return jumps & (jnp.abs(near) > limit * terms[0])

    return list(map(is_real, lax.map(defect, jnp.array([1, _FURTHER], x.dtype))))


def tilting(penalties: Penalties, parameters: Parameters, model: Model) -> list[Array]:
    """The entries of the parameters that would tilt a flat set of minimizers."""
    pieces, penalty = model.pieces, penalties(parameters)
    x, is_flat = pieces.x, ~pieces.is_kink & ~model.is_curved
    count = jnp.where(jnp.any(is_flat), pieces.count + 1, 0)
    generic = generic_direction(x.size, x.dtype, 0)

    def change(rows: Array) -> Any:
        d = matmul(jnp.where(rows, generic, 0), pieces.basis)

        def term(penalty: ExactPenalty, index: Array) -> Array:
            return dot(penalty.gradient(get_row(pieces.points, index), jnp.zeros_like(x)), d)

        return _sums(penalties, parameters, model.piece_weights, count, term)

    def is_real(sums: _Sum) -> Array:
        terms = jnp.max(jnp.abs(sums.first) + sums.spread, 0)
        return jnp.abs(sums.total[0]) > penalty.eps**_CANCELLED_DIGITS * terms

    return list(map(is_real, lax.map(change, jnp.stack([is_flat, jnp.ones_like(is_flat)]))))
