"""Finding the kinks that meet at a minimum, and the point where they do.

Along a direction in general position the gradient jumps, if there is any kink. The next direction is
orthogonal to the jumps so far, so it shows a new one, until none is left. The directions that remain
are those in which the function is smooth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.penalty import ExactPenalty, height
from jaxbfgs._numerics.arrays import (
    argmax,
    as_int32,
    dot,
    generic_direction,
    get_row,
    is_finite,
    matmul,
    max_abs,
    outer,
    put_row,
    select,
)
from jaxbfgs._objective.function import Point

# Each chord of a line is this many times the last. A smooth slope grows so, and a kink's by under half.
_GROWTH = 8
# The chords across the minimum of a line that must all look smooth. A cone does from beside its apex.
_CHORDS = 3
# A line passes the kinks already found at this share of the level, so that no sample lies on one.
_ASIDE = 0.25
# The samples kept beside those of the pieces. Each shows a needless kink with a chance of a half.
_OTHERS = 12


class Pieces(NamedTuple):
    """A piece for each of ``count`` kinks, one more, and a basis that suits them.

    Along row j < count of the basis, piece j + 1 gains 1 on piece 0, and the others nothing. Along
    the remaining rows all stay equal.
    """

    x: Array  # where their tangent planes meet
    count: Array
    points: Array  # that name the pieces
    others: Array  # more points, from the other end of the last chords
    basis: Array
    first: Point  # the tangent plane of piece 0
    level: Array  # about how much the samples rise
    mismatch: Array  # the most by which the planes differed where the search began
    slopes: Array  # the largest size of each entry of their gradients

    @classmethod
    def none(cls, x: Array, basis: Array) -> "Pieces":
        """Before any is found."""
        points, zero = jnp.broadcast_to(x, (x.size + 1, x.size)), jnp.zeros_like(x)
        return cls(
            x,
            as_int32(0),
            points,
            points[:_OTHERS],
            basis,
            Point(x, zero[0], zero),
            zero[0],
            zero[0],
            zero,
        )

    @property
    def is_kink(self) -> Array:
        """For each row of the basis."""
        return lax.iota(jnp.int32, self.x.size) < self.count

    def has_active(self, cut: Point) -> Array:
        """Whether ``cut`` is of a piece that is active at x."""
        return jnp.abs(height(cut, self.x) - height(self.first, self.x)) < self.level / 2

    def weights(self, g: Array) -> Array:
        """Of sum one, for which the gradients cancel across the kinks if that of piece 0 is ``g``."""
        later = jnp.where(self.is_kink, -matmul(self.basis, g), 0)
        return jnp.concatenate([(1 - jnp.sum(later))[None], later])


class _Chord(NamedTuple):
    """The first three fields have an entry for each end."""

    points: Array
    cuts: Point
    slopes: Array  # outward
    is_across: Array  # whether it could be across a kink at the centre
    rises: Array  # by the level, from a minimum between the ends


def _downhill(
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


def _across_kink(
    penalty: ExactPenalty, centre: Point, d: Array, level: Array, margin: Array, slack: Array
) -> tuple[_Chord, Array]:
    """The shortest chord that rises by ``level`` across a kink of the line, and whether there is one.

    Both its slopes must be at least ``margin`` times their sum, and one of its tangent planes must
    pass within ``slack`` of the centre: else it spans a flat stretch between two kinks.
    """
    signs = jnp.array([1, -1], d.dtype)
    Carry = tuple[Array, Array, Array, _Chord]

    def widen(carry: Carry) -> Carry:
        radius, tried, _, inner = carry
        points = centre.x[None] + outer(signs * radius, d)
        cuts = lax.map(penalty.cut, points)
        slopes = signs * matmul(cuts.g, d)
        jump, weaker = jnp.sum(slopes), jnp.min(slopes)
        below = centre.f - jnp.maximum(*(height(_end(cuts, i), centre.x) for i in (0, 1)))
        rises = (radius * jump >= level) & (weaker >= -margin * jump)
        chord = _Chord(points, cuts, slopes, (weaker > margin * jump) & (below <= slack), rises)
        found = inner.is_across & jnp.all(slopes < _GROWTH / 2 * inner.slopes)
        found &= inner.rises | chord.rises & chord.is_across
        tried += as_int32(rises | (tried > 0))
        return _GROWTH * radius, tried, found, select(found & inner.rises, inner, chord)

    def going(carry: Carry) -> Array:
        radius, tried, found, _ = carry
        return ~found & (tried < _CHORDS) & (radius < _GROWTH**2)

    points, no = jnp.stack([centre.x] * 2), jnp.asarray(False)
    blank = _Chord(points, Point(points, signs, points), signs, no, no)
    _, _, found, chord = lax.while_loop(going, widen, (level / 4, as_int32(0), no, blank))
    return chord, found


def _end(ends: Point, index: Array | int) -> Point:
    return jax.tree.map(lambda both: jnp.where(index == 0, both[0], both[1]), ends)


def _eliminated(basis: Array, jump: Array, pivot: Array, place: Array) -> Array:
    """A step of Gauss-Jordan: row ``pivot`` goes to ``place``, and alone gains on ``jump``, by 1."""
    gains = matmul(basis, jump)
    row = get_row(basis, pivot) / get_row(gains, pivot)
    basis -= outer(gains, row)
    return put_row(put_row(basis, pivot, get_row(basis, place)), place, row)


def _carried(penalty: ExactPenalty, pieces: Pieces) -> Pieces:
    """With the planes that the pieces have at x: a weak kink's jump is not far above their bend.

    If a jump turns out to be only that, the count ends before it.
    """
    Carry = tuple[Array, Pieces, Array]

    def one(carry: Carry) -> Carry:
        index, old, apart = carry
        cut, row = penalty.cut_at(old.x, get_row(old.points, index)), jnp.maximum(index - 1, 0)
        jump = cut.g - old.first.g
        kept = old._replace(basis=_eliminated(old.basis, jump, row, row))
        is_real = jnp.abs(dot(get_row(old.basis, row), jump)) > 1 / _GROWTH
        new = select(
            index == 0, old._replace(first=cut), select(is_real, kept, old._replace(count=row))
        )
        return index + 1, new, put_row(apart, row, cut.f - old.first.f, is_real & (index > 0))

    start = as_int32(0), pieces, jnp.zeros_like(pieces.x)
    _, pieces, apart = lax.while_loop(lambda carry: carry[0] <= carry[1].count, one, start)
    used = (lax.iota(jnp.int32, apart.size + 1) <= pieces.count)[:, None]
    return pieces._replace(
        x=pieces.x - matmul(apart, pieces.basis),
        points=jnp.where(used, pieces.points, pieces.points[:1]),
    )


def _with_piece(pieces: Pieces, chord: _Chord, d: Array, anew: Array) -> Pieces:
    """Add the end of ``chord`` that differs more from piece 0, and move along ``d`` to their kink.

    With ``anew`` the other end becomes piece 0.
    """
    k, is_first = pieces.count, anew | (pieces.count == 0)
    first = select(is_first, _end(chord.cuts, 1), pieces.first)
    gains = jnp.abs(matmul(chord.cuts.g, d) - dot(first.g, d))
    side = as_int32(gains[1] > gains[0])
    new = _end(chord.cuts, side)
    jump, apart = new.g - first.g, height(new, pieces.x) - height(first, pieces.x)
    pivot = argmax(jnp.where(pieces.is_kink, -1, jnp.abs(matmul(pieces.basis, jump))))
    points = put_row(pieces.points, 0, chord.points[1], is_first)
    return Pieces(
        pieces.x - apart / dot(jump, d) * d,
        k + 1,
        put_row(points, k + 1, get_row(chord.points, side)),
        put_row(pieces.others, k % (len(pieces.others) - 1) + 1, get_row(chord.points, 1 - side)),
        _eliminated(pieces.basis, jump, pivot, k),
        first,
        pieces.level,
        jnp.maximum(pieces.mismatch, jnp.abs(apart)),
        jnp.maximum(pieces.slopes, jnp.abs(new.g)),
    )


class Search(NamedTuple):
    """How to look for pieces."""

    level: Array  # about how much the samples should rise
    margin: Array  # the least share of a kink's jump that its weaker side must have
    gap: Array  # the most by which the value at the start is above the least
    seed: Array
    lead: Array  # zero, or a direction of descent


def find(penalty: ExactPenalty, x: Array, basis: Array, search: Search) -> Pieces:
    """The pieces near ``x``. Each row of ``basis`` should change the penalty by about 1.

    With a lead, that line and all later ones are followed to their minima, past any other kinks.
    The result then has a new x, and no pieces.
    """
    (level, margin, gap, seed, lead), n = search, x.size
    descends = max_abs(lead) > 0

    def look(carry: tuple[Pieces, Array, Array]) -> tuple[Pieces, Array, Array]:
        pieces, leads, _ = carry
        k, is_kink = pieces.count, pieces.is_kink
        generic = generic_direction(n, x.dtype, seed * n + k)
        d = matmul(jnp.where(is_kink, 0, generic), pieces.basis) * lax.rsqrt(
            (n - k).astype(x.dtype)
        )
        d = jnp.where(leads, lead, d)
        through = pieces.x + _ASIDE * level * matmul(jnp.where(is_kink, generic, 0), pieces.basis)
        t, cut = _downhill(penalty, through, d, level, margin, descends)
        through += t * d
        centre = Point(through, jnp.where(is_finite(cut.g), height(cut, through), cut.f), cut.g)
        chord, found = _across_kink(penalty, centre, d, level, margin, 2 * _GROWTH * (level + gap))
        pieces = pieces._replace(x=pieces.x + t * d)
        pieces = select(found, _with_piece(pieces, chord, d, descends), pieces)
        return pieces, jnp.zeros_like(leads), (found | leads) & (pieces.count < n)

    start = Pieces.none(x, basis)._replace(level=level), descends, jnp.asarray(True)
    pieces = lax.while_loop(lambda carry: carry[2], look, start)[0]
    return lax.cond(
        descends, lambda: Pieces.none(pieces.x, basis), lambda: _carried(penalty, pieces)
    )


def redundancy(penalty: ExactPenalty, pieces: Pieces, needed: Array) -> Array:
    """Weights of sum zero for which the gradients at the points, and then at the others, cancel."""
    x, points, own = pieces.x, jnp.concatenate([pieces.points, pieces.others]), len(pieces.points)
    index, unmoved = lax.iota(jnp.int32, len(points)), pieces.weights(jnp.zeros_like(x))
    used = (
        needed & (pieces.count > 0) & (jnp.where(index < own, index, index - own) <= pieces.count)
    )

    def gradient(index: Array) -> tuple[Array, Array]:
        def sample() -> tuple[Array, Array]:
            cut = penalty.cut(get_row(points, index))
            return cut.g, (index >= own) & pieces.has_active(cut)

        return lax.cond(get_row(used, index), sample, lambda: (0 * x, jnp.asarray(False)))

    gradients, is_other = lax.map(gradient, index)
    gradients = jnp.where((is_other | (index < own))[:, None], gradients, 0)
    mix = jnp.where(is_other, generic_direction(len(points), x.dtype, 0), 0)[own:]
    weights = -jnp.sum(mix) * unmoved
    for _ in range(2):  # the basis suits the gradients at x, and these are the samples' own
        weights += pieces.weights(matmul(jnp.concatenate([weights, mix]), gradients)) - unmoved
    return jnp.concatenate([weights, mix])
