"""The smooth pieces that meet at a minimum, and the linear algebra on their gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lines import Chord, end
from jaxbfgs._derivatives.penalty import ExactPenalty, height
from jaxbfgs._numerics.arrays import (
    argmax,
    as_int32,
    dot,
    generic_direction,
    get_row,
    matmul,
    outer,
    put_row,
    select,
)
from jaxbfgs._objective.function import Point

# The samples kept beside those of the pieces. Each shows a needless kink with a chance of a half.
_OTHERS = 12
# A jump is real if this share of it is left without the bend of its pieces.
_REAL = 0.125


class Pieces(NamedTuple):
    """A piece for each of ``rank`` kinks, one more, and a basis that suits them.

    Along row j < rank of the basis, piece j + 1 gains 1 on piece 0, and the others nothing. Along
    the remaining rows all stay equal.
    """

    x: Array  # where their tangent planes meet
    rank: Array  # the number of independent kinks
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
        return lax.iota(jnp.int32, self.x.size) < self.rank

    def has_active(self, cut: Point) -> Array:
        """Whether ``cut`` is of a piece that is active at x."""
        return jnp.abs(height(cut, self.x) - height(self.first, self.x)) < self.level / 2

    def weights(self, g: Array) -> Array:
        """Of sum one, for which the gradients cancel across the kinks if that of piece 0 is ``g``."""
        later = jnp.where(self.is_kink, -matmul(self.basis, g), 0)
        return jnp.concatenate([(1 - jnp.sum(later))[None], later])


def _eliminated(basis: Array, jump: Array, pivot: Array, place: Array) -> Array:
    """A step of Gauss-Jordan: row ``pivot`` goes to ``place``, and alone gains on ``jump``, by 1."""
    gains = matmul(basis, jump)
    row = get_row(basis, pivot) / get_row(gains, pivot)
    basis -= outer(gains, row)
    return put_row(put_row(basis, pivot, get_row(basis, place)), place, row)


def carried(penalty: ExactPenalty, pieces: Pieces) -> Pieces:
    """With the planes that the pieces have at x: a weak kink's jump is not far above their bend.

    If a jump turns out to be only that, the pieces end before it.
    """
    Carry = tuple[Array, Pieces, Array]

    def one(carry: Carry) -> Carry:
        index, old, apart = carry
        cut, row = penalty.cut_at(old.x, get_row(old.points, index)), jnp.maximum(index - 1, 0)
        jump = cut.g - old.first.g
        kept = old._replace(basis=_eliminated(old.basis, jump, row, row))
        is_real = jnp.abs(dot(get_row(old.basis, row), jump)) > _REAL
        new = select(
            index == 0, old._replace(first=cut), select(is_real, kept, old._replace(rank=row))
        )
        return index + 1, new, put_row(apart, row, cut.f - old.first.f, is_real & (index > 0))

    start = as_int32(0), pieces, jnp.zeros_like(pieces.x)
    _, pieces, apart = lax.while_loop(lambda carry: carry[0] <= carry[1].rank, one, start)
    used = (lax.iota(jnp.int32, apart.size + 1) <= pieces.rank)[:, None]
    return pieces._replace(
        x=pieces.x - matmul(apart, pieces.basis),
        points=jnp.where(used, pieces.points, pieces.points[:1]),
    )


def with_piece(pieces: Pieces, chord: Chord, d: Array, anew: Array) -> Pieces:
    """Add the end of ``chord`` that differs more from piece 0, and move along ``d`` to their kink.

    With ``anew`` the other end becomes piece 0.
    """
    k, is_first = pieces.rank, anew | (pieces.rank == 0)
    first = select(is_first, end(chord.cuts, 1), pieces.first)
    gains = jnp.abs(matmul(chord.cuts.g, d) - dot(first.g, d))
    side = as_int32(gains[1] > gains[0])
    new = end(chord.cuts, side)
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


def redundancy(penalty: ExactPenalty, pieces: Pieces, needed: Array) -> Array:
    """Weights of sum zero for which the gradients at the points, and then at the others, cancel."""
    x, points, own = pieces.x, jnp.concatenate([pieces.points, pieces.others]), len(pieces.points)
    index, unmoved = lax.iota(jnp.int32, len(points)), pieces.weights(jnp.zeros_like(x))
    used = needed & (pieces.rank > 0) & (jnp.where(index < own, index, index - own) <= pieces.rank)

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
