"""Whether a function rises at once in every direction that leaves its kinks.

It does if zero is inside the subdifferential, and not on its edge. Otherwise the minimum is about to
leave a kink, and may not be unique.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import as_int32, generic_direction, matmul, unit

# The most samples for each kink. A polyhedron needs a few, and a ball more the nearer its edge.
_SAMPLES = 40
# They lie this many times further out than the pieces, so that rounding blurs them less.
_REACH = 8


class Sharpness(NamedTuple):
    """What `examine` found."""

    holds: Array
    direction: Array  # if not, one of unit size in which the function does not rise
    point: Array  # beside the last sample, and clear of the kinks that it lies on


def examine(
    penalty: ExactPenalty, pieces: Pieces, g: Array, margin: float, due: Array
) -> Sharpness:
    """Seek gradients whose hull holds a point ``margin`` beyond zero, as seen from the pieces' mean.

    ``g`` is the gradient of piece 0 at the minimum.
    """
    x, k = pieces.x, pieces.rank
    rows = jnp.where(pieces.is_kink[:, None], pieces.basis, 0)
    share = 1 / (k + 1).astype(x.dtype)
    mean = matmul(rows, g) + jnp.where(pieces.is_kink, share, 0)
    offset = matmul(rows, g - pieces.first.g) + margin * mean
    Carry = tuple[hull.Corral, Array, Array, Array, Sharpness]

    def sample(carry: Carry) -> Carry:
        corral, number, reach, _, last = carry
        # A direction exactly along a cone would sample its apex.
        aside = share * matmul(generic_direction(x.size, x.dtype, number), rows)
        cut = penalty.cut(x + reach * (last.direction + margin * aside))
        z = x + reach * (last.direction + aside / _REACH)
        # A sample from beyond a kink that is only near does not count.
        active = pieces.has_active(cut)
        row = hull.lift(matmul(rows, cut.g) + offset)
        corral, shorter = hull.admit(corral, row, number, active)
        holds = shorter & hull.is_within(corral, margin * share / 4)
        direction = jnp.where(shorter, matmul(unit(-hull.nearest(corral)), rows), last.direction)
        going = jnp.where(active, shorter & ~holds, reach > pieces.level / _REACH)
        going &= number < _SAMPLES * (k + 1)
        return (
            corral,
            number + 1,
            jnp.where(active, reach, reach / 4),
            going,
            Sharpness(holds, direction, z),
        )

    evident = jnp.all((pieces.weights(g) > margin) | (lax.iota(jnp.int32, x.size + 1) > k))
    first = Sharpness(evident, matmul(unit(-mean), rows), pieces.points[0])
    start = (
        hull.empty(x.size + 1, x.size, x.dtype),
        as_int32(0),
        _REACH * pieces.level,
        due & ~evident,
        first,
    )
    return lax.while_loop(lambda carry: carry[3], sample, start)[4]
