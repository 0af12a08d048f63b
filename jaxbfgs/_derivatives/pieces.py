"""The equations that hold at a minimum, of limits and of kinks, and a basis that solves them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lagrangian import height
from jaxbfgs._derivatives.lines import Chord, end
from jaxbfgs._numerics.arrays import argmax, as_int32, dot, get_row, matmul, outer, put_row, select
from jaxbfgs._objective.function import Point


class Pieces(NamedTuple):
    """``rank`` independent equations. Along row j of the basis, equation j gains 1 and the others nothing.

    That of a kink says that piece j + 1 equals piece 0, and that of a limit that a gap is zero.
    The rows from ``rank`` on are *free*: along them all equations keep holding.
    """

    x: Array  # where they hold, to first order
    rank: Array
    basis: Array
    is_kink: Array  # for each row
    points: Array  # that name the pieces
    first: Point  # the tangent plane of piece 0, at the point to which all planes are carried
    rows: Array  # for each entry, the equation that it is part of, or -1
    shares: Array  # and its factor there. Entries that are parallel share one equation.
    moved: Array  # the most by which an equation was missed, or a line fell

    @classmethod
    def none(cls, x: Array, steps: Array, first: Point, entries: int) -> "Pieces":
        """The empty set of equations at ``x``."""
        return cls(
            x,
            as_int32(0),
            jnp.eye(x.size, dtype=x.dtype) * steps[None],
            jnp.zeros(x.size, bool),
            jnp.broadcast_to(first.x, (x.size + 1, x.size)),
            first,
            jnp.full(entries, -1, jnp.int32),
            jnp.zeros(entries, x.dtype),
            jnp.zeros((), x.dtype),
        )

    @property
    def is_free(self) -> Array:
        """Whether each row of the basis is free."""
        return lax.iota(jnp.int32, self.x.size) >= self.rank

    @property
    def mixing(self) -> Array:
        """The matrix that takes the gaps of the entries to the equations of the limits."""
        own = lax.iota(jnp.int32, self.x.size)[:, None] == self.rows[None]
        return jnp.where(own, self.shares[None], 0)

    def weights(self, g: Array) -> tuple[Array, Array]:
        """The weights of the pieces (with sum one) and of the gaps that cancel piece 0's gradient ``g``."""
        factors = -matmul(self.basis, g)
        later = jnp.where(self.is_kink, factors, 0)
        return jnp.concatenate([(1 - jnp.sum(later))[None], later]), matmul(factors, self.mixing)

    def with_equation(self, normal: Array) -> "Pieces":
        """A step of Gauss-Jordan elimination, on the free row that gains most from ``normal``."""
        gains = matmul(self.basis, normal)
        pivot = argmax(jnp.where(self.is_free, jnp.abs(gains), -1))
        row = get_row(self.basis, pivot) / get_row(gains, pivot)
        basis = self.basis - outer(gains, row)
        basis = put_row(put_row(basis, pivot, get_row(basis, self.rank)), self.rank, row)
        return self._replace(basis=basis, rank=self.rank + 1)

    def with_kink(self, chord: Chord, d: Array, anew: Array) -> "Pieces":
        """Add the end of ``chord`` that differs more from piece 0, and move along ``d`` to their kink.

        With ``anew`` the other end becomes piece 0.
        """
        first = select(anew, end(chord.cuts, 1), self.first)
        gains = jnp.abs(matmul(chord.cuts.g, d) - dot(first.g, d))
        side = as_int32(gains[1] > gains[0])
        new = end(chord.cuts, side)
        jump, apart = new.g - first.g, height(new, self.x) - height(first, self.x)
        points = put_row(self.points, 0, chord.points[1], anew)
        return self.with_equation(jump)._replace(
            x=self.x - apart / dot(jump, d) * d,
            is_kink=put_row(self.is_kink, self.rank, jnp.asarray(True)),
            points=put_row(points, self.rank + 1, get_row(chord.points, side)),
            first=first,
            moved=jnp.maximum(self.moved, jnp.abs(apart)),
        )
