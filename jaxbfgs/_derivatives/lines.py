"""What the penalty does along one line: where it is least, and whether it has a kink there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.penalty import ExactPenalty, height
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    matmul,
    outer,
    select,
)
from jaxbfgs._objective.function import Point

# Each chord of a line is this many times the last. A smooth slope grows so, and a kink's by under half.
_GROWTH = 8
# The chords across the minimum of a line that must all look smooth. A cone does from beside its apex.
_CHORDS = 3


class Chord(NamedTuple):
    """The first three fields have an entry for each end."""

    points: Array
    cuts: Point
    slopes: Array  # outward
    is_across: Array  # whether it could be across a kink at the centre
    rises: Array  # by the level, from a minimum between the ends


def downhill(
    penalty: ExactPenalty, z: Array, d: Array, level: Array, margin: Array, active: Array
) -> tuple[Array, Point]:
    """How far along ``d`` the line's minimum is, to a ``level``, and the tangent plane there.

    That is zero unless it is ``active``, and the line has a slope of ``margin`` or more.
    """
    Carry = tuple[Array, Array, Array, Array, Array, Point]

    def bisect(carry: Carry) -> Carry:
        _, _, low, high, sign, _ = carry
        further = jnp.where(high < jnp.inf, (low + high) / 2, jnp.maximum(_GROWTH * low, level))
        t = jnp.where(sign == 0, 0, further)
        cut = penalty.cut(z + sign * t * d)
        slope = dot(cut.g, d)
        sign = jnp.where(sign == 0, jnp.where(slope > 0, -1, 1), sign).astype(t.dtype)
        falls = sign * slope < -margin
        low, high = jnp.where(falls, t, low), jnp.where(falls, high, t)
        going = active & (high - low > jnp.maximum(level, 4 * penalty.eps * low)) & (low < 1)
        return going, sign * t, low, high, sign, cut

    zero = jnp.zeros_like(level)
    start = jnp.asarray(True), zero, zero, zero + jnp.inf, zero, Point(z, zero, z)
    _, t, *_, cut = lax.while_loop(lambda carry: carry[0], bisect, start)
    return t, cut


def across_kink(
    penalty: ExactPenalty, centre: Point, d: Array, level: Array, margin: Array, slack: Array
) -> tuple[Chord, Array]:
    """The shortest chord that rises by ``level`` across a kink of the line, and whether there is one.

    Both its slopes must be at least ``margin`` times their sum, and one of its tangent planes must
    pass within ``slack`` of the centre: else it spans a flat stretch between two kinks.
    """
    signs = jnp.array([1, -1], d.dtype)
    Carry = tuple[Array, Array, Array, Chord]

    def widen(carry: Carry) -> Carry:
        radius, tried, _, inner = carry
        points = centre.x[None] + outer(signs * radius, d)
        cuts = lax.map(penalty.cut, points)
        slopes = signs * matmul(cuts.g, d)
        jump, weaker = jnp.sum(slopes), jnp.min(slopes)
        below = centre.f - jnp.maximum(*(height(end(cuts, i), centre.x) for i in (0, 1)))
        rises = (radius * jump >= level) & (weaker >= -margin * jump)
        chord = Chord(points, cuts, slopes, (weaker > margin * jump) & (below <= slack), rises)
        found = inner.is_across & jnp.all(slopes < _GROWTH / 2 * inner.slopes)
        found &= inner.rises | chord.rises & chord.is_across
        tried += as_int32(rises | (tried > 0))
        return _GROWTH * radius, tried, found, select(found & inner.rises, inner, chord)

    def going(carry: Carry) -> Array:
        radius, tried, found, _ = carry
        return ~found & (tried < _CHORDS) & (radius < _GROWTH**2)

    points, no = jnp.stack([centre.x] * 2), jnp.asarray(False)
    blank = Chord(points, Point(points, signs, points), signs, no, no)
    _, _, found, chord = lax.while_loop(going, widen, (level / 4, as_int32(0), no, blank))
    return chord, found


def end(ends: Point, index: Array | int) -> Point:
    return jax.tree.map(lambda both: jnp.where(index == 0, both[0], both[1]), ends)
