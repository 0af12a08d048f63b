"""Whether a function rises at once in every feasible direction that leaves its kinks and limits.

It does if zero is inside the sum of its subdifferential and the normal cone, and not on the edge.
Otherwise the minimum is about to leave one of them, and may not be unique.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.active import Limits
from jaxbfgs._derivatives.lagrangian import Lagrangian, height
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import (
    argmax,
    as_int32,
    generic_direction,
    get_row,
    length,
    matmul,
    unit,
)
from jaxbfgs._objective.function import Point

# Zero must be inside by this share of the tolerance, so that no line leads back to a released kink.
_MARGIN = 0.1
# The most samples for each equation. A polyhedron needs a few, and a ball more the nearer its edge.
_SAMPLES = 40
# They lie this many times further out than the pieces, so that rounding blurs them less.
_REACH = 8


def is_active(pieces: Pieces, cut: Point, level: Array) -> Array:
    """Whether ``cut`` is of a piece that is active at x, and not from beyond a kink that is near."""
    return jnp.abs(height(cut, pieces.x) - height(pieces.first, pieces.x)) < level / 2


def leaving_direction(
    lagrangian: Lagrangian, pieces: Pieces, limits: Limits, g: Array, level: Array, due: Array
) -> Array:
    """A feasible direction of unit size in which the function does not rise; zero if there is none.

    ``g`` is the gradient of piece 0 at the minimum. In the coordinates of the equations, this seeks
    gradients and normals that combine to a point a margin beyond zero, as seen from their middle.
    """
    x, kinks = pieces.x, jnp.sum(pieces.is_kink, dtype=g.dtype)
    margin = lagrangian.tolerance * _MARGIN
    signs = jnp.where(limits.lower == limits.upper, 0, lagrangian.sides)
    outward = jnp.sign(matmul(pieces.mixing, signs))
    is_fixed = matmul(jnp.abs(pieces.mixing), 1 - jnp.abs(signs)) > 0
    counts = pieces.is_kink | ~pieces.is_free & ~is_fixed
    rows = jnp.where(counts[:, None], pieces.basis, 0)
    # The Lagrangian's gradient includes the normals times their multipliers, so take those out
    # first.
    bare = g - matmul(jnp.abs(signs) * lagrangian.multipliers, limits.normals) / lagrangian.unit
    middle = matmul(rows, g) + jnp.where(
        pieces.is_kink, 1 / (kinks + 1), jnp.where(counts, outward, 0)
    )
    offset = matmul(rows, bare - pieces.first.g) + margin * middle
    Carry = tuple[hull.Corral, Array, Array, Array, Array]

    def sample(carry: Carry) -> Carry:
        corral, number, reach, _, direction = carry
        # A direction exactly along a cone would sample its apex.
        aside = matmul(generic_direction(x.size, x.dtype, number), rows) / (kinks + 1)
        cut = lagrangian.cut(x + reach * (direction + margin * aside))
        active, row = is_active(pieces, cut, level), hull.lift(matmul(rows, cut.g) + offset)
        if signs.size:
            crossings = signs * matmul(limits.normals, direction) / limits.sizes
            index = argmax(crossings)
            normal = unit(matmul(rows, get_row(signs[:, None] * limits.normals, index)))
            crosses = (get_row(crossings, index) > margin / 64) & (number > 0)
            active, row = active | crosses, jnp.where(crosses, jnp.append(normal, 0), row)
        corral, shorter = hull.admit(corral, row, number, active)
        holds = length(corral.residual[:-1]) < margin / 4 / (kinks + 1) * (1 - corral.residual[-1])
        direction = jnp.where(shorter, matmul(unit(corral.residual[:-1]), rows), direction)
        going = jnp.where(active, shorter & ~holds, reach > level / _REACH)
        going &= number < _SAMPLES * (pieces.rank + 1)
        reach = jnp.where(active, reach, reach / 4)
        return corral, number + 1, reach, going, jnp.where(holds, 0, direction)

    slopes = -matmul(rows, bare)
    weights = jnp.where(pieces.is_kink, slopes, slopes * outward)
    evident = jnp.all((weights > margin) | ~counts) & (
        1 - jnp.sum(slopes, where=pieces.is_kink) > margin
    )
    direction = jnp.where(evident | ~due, 0, matmul(unit(-middle), rows))
    start = (
        hull.empty(x.size + 1, x.size, x.dtype),
        as_int32(0),
        _REACH * level,
        due & ~evident,
        direction,
    )
    return lax.while_loop(lambda carry: carry[3], sample, start)[4]
