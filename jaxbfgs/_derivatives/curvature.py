"""The Hessian of the Lagrangian along the free rows: Newton's step, and a check by differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lagrangian import Lagrangian
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.scales import Scales
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    generic_direction,
    get_row,
    matmul,
    max_abs,
    outer,
    put_row,
    row_squares,
)

# A curvature counts as zero below the first of these powers of the rounding times the largest
# curvature, or below the second power itself.
_FLAT_DIGITS, _LEAST_DIGITS = 0.85, 1.25
# The difference of gradients and the Hessian agree to this power of the rounding: 7e-4 in float64.
_AGREED_DIGITS = 0.2
# Each of these many differences is this much shorter, in case the last crossed a curved kink.
_TRIES, _SHORTER = 3, 16


class Curvature(NamedTuple):
    """The Hessian of the weighted pieces. The curved rows of their basis are conjugate in it."""

    is_curved: Array  # for each row; a free one that is not curved is flat
    largest: Array  # per squared length in steps
    newton: Array  # the step to the minimum along the curved rows
    decrement: Array  # its length in that inner product
    g: Array  # the gradient that piece 0 will have there, if it bends as the weighted pieces do


def _weighted(pieces: Pieces, weights: Array, vector: Callable[[Array], Array]) -> Array:
    kinks = jnp.sum(pieces.is_kink, dtype=jnp.int32)

    def add(number: Array, total: Array) -> Array:
        index = jnp.where(number > 0, number + pieces.rank - kinks, 0)
        return total + get_row(weights, index) * vector(get_row(pieces.points, index))

    return lax.fori_loop(as_int32(0), kinks + 1, add, jnp.zeros_like(pieces.x))


def conjugate(
    lagrangian: Lagrangian, pieces: Pieces, steps: Array, largest: Array
) -> tuple[Pieces, Curvature]:
    """Gram-Schmidt on the free rows. ``largest`` is from an earlier call, or zero."""
    weights, eps, g = pieces.weights(pieces.first.g)[0], lagrangian.eps, pieces.first.g

    def one(index: Array, carry: tuple[Array, Curvature]) -> tuple[Array, Curvature]:
        basis, so_far = carry
        d = get_row(basis, index)
        d = d * lax.rsqrt(row_squares(d / steps))
        y = _weighted(pieces, weights, lambda z: lagrangian.curvature(z, d))
        bend = dot(y, d)
        curved = bend > jnp.maximum(eps**_FLAT_DIGITS * so_far.largest, eps**_LEAST_DIGITS)
        scale = jnp.where(curved, lax.rsqrt(bend), 1)
        d, y = scale * d, jnp.where(curved, scale * y, 0)
        basis -= outer(jnp.where(pieces.is_free, matmul(basis, y), 0), d)
        slope = jnp.where(curved, dot(g, d), 0)
        return put_row(basis, index, d), Curvature(
            put_row(so_far.is_curved, index, curved),
            jnp.fmax(so_far.largest, bend),
            so_far.newton - slope * d,
            jnp.hypot(so_far.decrement, slope),
            so_far.g - slope * y,
        )

    none = Curvature(jnp.zeros(g.size, bool), largest, jnp.zeros_like(g), 0 * largest, g)
    basis, curvature = lax.fori_loop(pieces.rank, as_int32(g.size), one, (pieces.basis, none))
    return pieces._replace(basis=basis), curvature


def confirm(
    lagrangian: Lagrangian, pieces: Pieces, scales: Scales, reach: Array
) -> tuple[Array, Array]:
    """Whether differences of gradients agree with a Hessian that has no flat row, and if that is final.

    They disagree where it vanishes or drops at the minimum, and where autodiff misses a part of it.
    The differences are longer than ``reach``, and than the Lagrangian's share of x. A disagreement
    is not final if ``reach`` ruled out the shorter ones.
    """
    x, eps, weights = pieces.x, lagrangian.eps, pieces.weights(pieces.first.g)[0]
    rows, box = jnp.where(pieces.is_free[:, None], pieces.basis, 0), lagrangian.problem.box
    generic = jnp.where(pieces.is_free, generic_direction(x.size, x.dtype, 0), 0)
    generic *= scales.damping(rows)
    d = matmul(generic, rows)
    extent = max_abs(jnp.maximum(jnp.abs(d), jnp.abs(x)) / scales.steps)
    longest = jnp.maximum(8 * eps**0.5, lagrangian.share * extent)
    shortest = longest / _SHORTER ** (_TRIES - 1)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def slopes(t: Array) -> Array:
            def gradient(z: Array) -> Array:
                z, room = lagrangian.locate(z), carry[0] * jnp.abs(d)
                z = z if box is None else jnp.clip(z, box[0] + room, box[1] - room)
                return lagrangian.cut(z + t * d).g

            return matmul(rows, _weighted(pieces, weights, gradient))

        lengths = carry[0] * jnp.array([-1, 0, 1], x.dtype)
        errors = jnp.diff(lax.map(slopes, lengths), axis=0) / carry[0] - generic[None]
        agrees = jnp.max(jnp.abs(errors), 1) < eps**_AGREED_DIGITS
        # A side that is steeper has a kink which the minimum only touches.
        is_steeper = matmul(errors, generic) > 0
        return carry[0] / _SHORTER, jnp.any(agrees) & jnp.all(agrees | is_steeper)

    def going(carry: tuple[Array, Array]) -> Array:
        return ~carry[1] & (carry[0] >= jnp.maximum(shortest, reach)) & (longest < jnp.inf)

    start = jnp.maximum(longest, reach), pieces.rank == x.size
    agrees = lax.while_loop(going, attempt, start)[1]
    return agrees, agrees | (reach <= longest / _SHORTER)
