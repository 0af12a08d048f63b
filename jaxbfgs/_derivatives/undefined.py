"""Derivatives that do not exist: finding the parameters that have none, and saying so by NaN."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.active import Limits
from jaxbfgs._derivatives.lagrangian import Lagrangian
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.sharpness import is_active
from jaxbfgs._derivatives.state import OTHERS, System
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    generic_direction,
    get_row,
    matmul,
    max_abs,
    once_if,
    product,
    put_row,
)

Parameters = Sequence[Array]
Lagrangians = Callable[[Parameters], Lagrangian]
Map = Callable[[Callable[[Array], Array], Array], Array]  # a function over the rows of points

# A sum is zero if its terms cancel to this share.
_CANCELLED = 1e-4
# A rate that is only an effect of the samples' distance from x shows by changing when that distance
# grows by this factor.
_FURTHER = 4


def _nan_unless_zero(tangent: Array, forward: Callable[[Array], Array] | None = None) -> Array:
    """NaN where ``tangent`` is not zero, and the same for a cotangent; or ``forward(tangent)``.

    A product with NaN would also turn the derivatives that do not depend on this one into NaN.
    """

    def as_nan(tangent: Array) -> Array:
        return jnp.where(tangent == 0, tangent, jnp.nan)

    return lax.custom_linear_solve(
        lambda same: same, tangent, lambda _, t: (forward or as_nan)(t), lambda _, t: as_nan(t)
    )


def nan_if(tangents: Parameters, flag: Array | bool, dtype: Any) -> Array:
    """A tangent that is NaN if ``flag`` is set and any of ``tangents`` is not zero, and otherwise zero."""
    masked = (_nan_unless_zero(jnp.where(flag, each, 0)) for each in tangents)
    return jnp.stack([jnp.real(jnp.sum(each)).astype(dtype) for each in masked]).sum()


def nan_unless_cancelled(tangents: Parameters, slopes: Parameters, dtype: Any) -> Array:
    """As `nan_if` where ``slopes`` are not zero, but zero if the changes that they give cancel.

    Only forward mode can see that: reverse mode does not know which parameters move together.
    """

    def forward(terms: Array) -> Array:
        cancels = jnp.abs(jnp.sum(terms)) <= _CANCELLED * jnp.sum(jnp.abs(terms))
        return jnp.where(cancels, jnp.zeros_like(terms), jnp.nan)

    terms = (s * jnp.where(s != 0, t, 0) for t, s in zip(tangents, slopes, strict=True))
    flat = jnp.concatenate([jnp.real(each).astype(dtype).ravel() for each in terms])
    return jnp.sum(_nan_unless_zero(flat, forward))


def spread(flagged: Array, like: Array) -> Array:
    """The tangent of `nan_if`, for each entry of an array ``like`` this."""
    return _nan_unless_zero(jnp.broadcast_to(flagged, like.shape).astype(like.dtype))


def _rates(needed: Array, find: Callable[[], list[Array]], parameters: Parameters) -> list[Array]:
    return once_if(needed, lambda _: find(), [jnp.zeros_like(each) for each in parameters])


def _generic_rows(like: Array, used: Array) -> Array:
    """Three generic rows of weights, since with many parameters one weighted sum may be small by chance."""
    rows = generic_direction(3 * like.size, like.dtype, 1).reshape(3, like.size)
    return jnp.where(used[None], rows, 0)


def redundancy(
    lagrangian: Lagrangian, pieces: Pieces, limits: Limits, level: Array
) -> tuple[Array, Array]:
    """More points, and weights for which the gradients of the pieces, of those and of the gaps cancel.

    The weights are a generic mix of all the kinks and limits that hold without an equation. Equalities
    that repeat others are left out, as a change that parts those leaves no solution at all.
    """
    x, has_kinks = pieces.first.x, jnp.any(pieces.is_kink)
    spread = generic_direction(OTHERS * x.size, x.dtype, 1).reshape(OTHERS, x.size)
    others = x[None] + level * product(jnp.where(pieces.is_kink[None], spread, 0), pieces.basis)
    others = jnp.where(has_kinks, others, pieces.points[:1])
    is_extra = (lagrangian.sides != 0) & (pieces.rows < 0) & (limits.lower < limits.upper)
    generic = generic_direction(OTHERS + is_extra.size, x.dtype, 0)
    of_gaps = jnp.where(is_extra, generic[OTHERS:] / limits.sizes, 0)

    def add(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        cut = lagrangian.cut_at(x, get_row(others, index))
        weight, counts = get_row(generic, index), is_active(pieces, cut, level)
        total = found[1] + jnp.where(counts, weight * (cut.g - pieces.first.g), 0)
        return put_row(found[0], index, weight, counts), total

    start = jnp.zeros(OTHERS, x.dtype), matmul(of_gaps, limits.normals)
    mix, total = lax.fori_loop(as_int32(0), as_int32(jnp.where(has_kinks, OTHERS, 0)), add, start)
    weights, more = pieces.weights(total)
    weights -= (1 + jnp.sum(mix)) * pieces.weights(0 * x)[0]
    return others, jnp.concatenate([weights, mix, (of_gaps + more) * limits.sizes])


def splitting(
    lagrangians: Lagrangians, parameters: Parameters, system: System, over: Map
) -> list[Array]:
    """The rate at which each parameter parts the kinks and limits, where more meet than need to.

    A combination of them whose gradients cancel must have no derivative in a parameter either.
    """
    pieces, weights, lagrangian = system.pieces, system.redundancy, lagrangians(parameters)
    x, points = pieces.first.x, jnp.concatenate([pieces.points, system.others])
    index = lax.iota(jnp.int32, weights.size)
    first, contrasts = (index == 0).astype(x.dtype), _generic_rows(weights, weights != 0)
    contrasts -= contrasts[:, : len(points)].sum(1, keepdims=True) * first[None]
    combinations = jnp.stack([weights / max_abs(weights), *contrasts, _CANCELLED * first])

    def slopes(factor: Array) -> list[Array]:
        """The combinations' derivatives, with each tangent plane this many times as far from x."""

        def sums(parameters: Parameters) -> Array:
            lagrangian = lagrangians(parameters)
            values = over(lambda z: lagrangian.piece_at(x + factor * (z - x), z, 0 * x), points)
            gaps = lagrangian.gaps(x + (factor + 1) * (points[0] - x), 0 * x) / system.sizes
            gaps = jnp.where(system.sides != 0, gaps, 0)
            return matmul(combinations, jnp.concatenate([values, gaps]))

        return lagrangian.jacobian(sums, parameters)

    def real(sums: Array) -> Array:
        """The rate, if it is large beside the differences among its terms and not an effect of distance."""
        rate, (near, far) = sums[0, 0], jnp.abs(sums[:, 1:-1]).sum(1)
        is_real = (far < 2 * near) & (jnp.abs(rate) > _CANCELLED * (near + jnp.abs(sums[0, -1])))
        return jnp.where(is_real, rate, 0)

    def find() -> list[Array]:
        return list(map(real, jax.vmap(slopes)(jnp.array([0, _FURTHER], x.dtype))))

    return _rates(system.has_value & (max_abs(weights) > 0), find, parameters)


def tilting(
    lagrangians: Lagrangians, parameters: Parameters, system: System, over: Map
) -> list[Array]:
    """The rate at which each parameter tilts a flat set of minimizers."""
    pieces, lagrangian = system.pieces, lagrangians(parameters)
    x, is_flat = pieces.x, pieces.is_free & ~system.is_curved
    shares = [_generic_rows(x, rows) for rows in (is_flat, jnp.ones_like(is_flat))]

    def slopes(parameters: Parameters) -> Array:
        gradients = over(lambda z: lagrangians(parameters).gradient(z, 0 * x), pieces.points)
        along = matmul(pieces.basis, matmul(system.weights, gradients))
        return jnp.stack([dot(each, along) for each in (shares[0][0], *shares[1])])

    def real(sums: Array) -> Array:
        return jnp.where(jnp.abs(sums[0]) > _CANCELLED * jnp.abs(sums[1:]).sum(0), sums[0], 0)

    def find() -> list[Array]:
        return list(map(real, lagrangian.jacobian(slopes, parameters)))

    return _rates(system.has_value & jnp.any(is_flat), find, parameters)
