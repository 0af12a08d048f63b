"""What the Lagrangian does along one line: where it is least, and whether it has a kink there."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lagrangian import Lagrangian, height
from jaxbfgs._numerics.arrays import as_int32, dot, matmul, outer, select
from jaxbfgs._objective.function import Point

# Each chord across a line's minimum is this many times as long as the last. A smooth slope grows by
# the same factor, and the slope beside a kink by under half of it.
_GROWTH = 8
# This many chords must all look smooth, since a cone looks smooth on a short chord beside its apex.
_CHORDS = 3
# The most evaluations in the search for the minimum of a line.
_TRIES = 60


class Chord(NamedTuple):
    """Two samples on either side of a line's minimum. The first three fields have an entry for each."""

    points: Array
    cuts: Point
    slopes: Array  # outward
    is_across: Array  # whether it could be across a kink at the centre
    rises: Array  # by the level, from a minimum between the ends


def line_minimum(
    lagrangian: Lagrangian, start: Point, d: Array, room: Array, level: Array
) -> tuple[Array, Point, Array]:
    """The minimum along ``d``, at most ``room`` away: its distance, and the tangent plane there.

    The last result says whether the line still falls at ``room``.
    """
    flat = level  # a slope below this falls by less than a level in a step
    Carry = tuple[Array, Point, Point, Point, Array]  # in the bracket x is a distance, g a slope

    def narrow(carry: Carry) -> Carry:
        tries, low, high, _, _ = carry
        meet = (high.f - low.f + low.g * low.x - high.g * high.x) / (low.g - high.g)
        inside = jnp.where(jnp.isnan(meet), (low.x + high.x) / 2, jnp.clip(meet, low.x, high.x))
        further = jnp.minimum(jnp.maximum(_GROWTH * low.x, level / -low.g), room)
        t = jnp.where(high.x < jnp.inf, inside, further)
        cut = lagrangian.cut(start.x + t * d)
        new = Point(t, height(cut, start.x + t * d), dot(cut.g, d))
        falls = new.g < -flat
        met = (high.x < jnp.inf) & (
            jnp.abs(new.f - low.f - low.g * (t - low.x)) <= level / _GROWTH**2
        )
        over = met | jnp.where(falls, t >= room, (tries == 0) & (new.g < jnp.inf))
        return (
            jnp.where(over, _TRIES, tries + 1),
            select(falls, new, low),
            select(falls, high, new),
            cut,
            t,
        )

    zero = jnp.zeros_like(level)
    low, high = Point(zero, start.f, dot(start.g, d)), Point(zero + jnp.inf, zero, zero)
    carry = as_int32(jnp.where(low.g < -flat, 0, _TRIES)), low, high, start, zero
    _, low, _, cut, t = lax.while_loop(lambda carry: carry[0] < _TRIES, narrow, carry)
    fell = height(cut, start.x + t * d) < start.f - 2 * level
    is_blocked = (low.x >= room) & (fell | (low.g < -lagrangian.tolerance))
    stays = ~is_blocked & ~fell
    return jnp.where(stays, 0, t), select(stays, start, cut), is_blocked


def across_kink(
    lagrangian: Lagrangian,
    centre: Point,
    d: Array,
    level: Array,
    reach: Array,
    longest: Array,
) -> tuple[Chord, Array]:
    """The shortest chord that rises by ``level`` across a kink of the line, and whether there is one.

    Both its slopes must be at least the tolerance times their sum. Beside the apex of a cone the slopes
    stop growing only on longer chords, so those are tried until they rise by ``reach``.
    No half of one is as long as ``longest``.
    """
    signs, margin = jnp.array([1, -1], d.dtype), lagrangian.tolerance
    Carry = tuple[Array, Array, Array, Array, Chord]

    def widen(carry: Carry) -> Carry:
        _, radius, tried, _, inner = carry
        points = centre.x[None] + outer(signs * radius, d)
        cuts = lax.map(lagrangian.cut, points)
        slopes = signs * matmul(cuts.g, d)
        jump, weaker = jnp.sum(slopes), jnp.min(slopes)
        # If neither plane passes near the centre, the chord spans a flat stretch between two kinks.
        below = centre.f - jnp.maximum(*(height(end(cuts, i), centre.x) for i in (0, 1)))
        is_across = (weaker > margin * jump) & (below <= 2 * _GROWTH * reach)
        rises = (radius * jump >= level) & (weaker >= -margin * jump)
        chord = Chord(points, cuts, slopes, is_across, rises)
        found = inner.is_across & jnp.all(slopes < _GROWTH / 2 * inner.slopes)
        found &= inner.rises | chord.rises & chord.is_across
        tried += as_int32(rises | (tried > 0))
        # Slopes that outgrow the chord have met a kink that is only near.
        is_cone = (radius * jump < reach) & (jump < 2 * _GROWTH * jnp.sum(inner.slopes))
        going = ~found & ((tried < _CHORDS) | is_cone) & (_GROWTH * radius < longest)
        return going, _GROWTH * radius, tried, found, select(found & inner.rises, inner, chord)

    points, no = jnp.stack([centre.x] * 2), jnp.asarray(False)
    blank = Chord(points, Point(points, signs, points), signs, no, no)
    start = ~no, level / 4, as_int32(0), no, blank
    *_, found, chord = lax.while_loop(lambda carry: carry[0], widen, start)
    return chord, found


def carried(
    lagrangian: Lagrangian, chord: Chord, d: Array, x: Array, level: Array
) -> tuple[Chord, Array]:
    """The chord with the planes that its pieces have at ``x``, and whether a jump is left of it then.

    The jump of a weak kink is not far above the bend of its pieces. A chord that is much higher than
    the level stays as it is, as it may pass a cone that x is not yet on.
    """
    cuts = lax.map(functools.partial(lagrangian.cut_at, x), chord.points)
    rise = dot(chord.cuts.g[0] - chord.cuts.g[1], chord.points[0] - chord.points[1])
    cuts = select(rise < _GROWTH**2 * level, cuts, chord.cuts)
    return chord._replace(cuts=cuts), _GROWTH * dot(cuts.g[0] - cuts.g[1], d) > jnp.sum(
        chord.slopes
    )


def end(ends: Point, index: Array | int) -> Point:
    """One of a chord's two tangent planes."""
    return jax.tree.map(lambda both: jnp.where(index == 0, both[0], both[1]), ends)
