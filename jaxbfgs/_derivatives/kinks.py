"""Finding the kinks that meet at a minimum, and the point where they do.

Along a direction in general position the gradient jumps, if there is any kink. The next direction is
orthogonal to the jumps so far, so it shows a new one, until none is left. The directions that remain
are those in which the function is smooth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lines import across_kink, downhill
from jaxbfgs._derivatives.penalty import ExactPenalty, height
from jaxbfgs._derivatives.pieces import Pieces, carried, with_piece
from jaxbfgs._numerics.arrays import (
    generic_direction,
    is_finite,
    matmul,
    max_abs,
    select,
)
from jaxbfgs._objective.function import Point

# A line passes the kinks already found at this share of the level, so that no sample lies on one.
_ASIDE = 0.25
# A plane is near x if it passes within this many times the level and the gap.
_NEAR = 16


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
        k, is_kink = pieces.rank, pieces.is_kink
        generic = generic_direction(n, x.dtype, seed * n + k)
        shares = jnp.where(is_kink, 0, generic) * lax.rsqrt((n - k).astype(x.dtype))
        d = jnp.where(leads, lead, matmul(shares, pieces.basis))
        through = pieces.x + _ASIDE * level * matmul(jnp.where(is_kink, generic, 0), pieces.basis)
        t, cut = downhill(penalty, through, d, level, margin, descends)
        through += t * d
        centre = Point(through, jnp.where(is_finite(cut.g), height(cut, through), cut.f), cut.g)
        chord, found = across_kink(penalty, centre, d, level, margin, _NEAR * (level + gap))
        pieces = pieces._replace(x=pieces.x + t * d)
        pieces = select(found, with_piece(pieces, chord, d, descends), pieces)
        return pieces, jnp.zeros_like(leads), (found | leads) & (pieces.rank < n)

    start = Pieces.none(x, basis)._replace(level=level), descends, jnp.asarray(True)
    pieces = lax.while_loop(lambda carry: carry[2], look, start)[0]
    return lax.cond(
        descends, lambda: Pieces.none(pieces.x, basis), lambda: carried(penalty, pieces)
    )
