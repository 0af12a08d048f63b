"""The quadratic program of a step: minimize ``g'd + d'Bd / 2`` for ``low <= A d <= high``.

With ``B`` the inverse of ``T'T`` and ``d = T'z``, it asks for the shortest ``z + T g`` in a polyhedron.
That is the least-distance problem of Lawson and Hanson, *Solving Least Squares Problems*, chapter 23,
which `hull` solves. The rows of ``A`` are those of the Jacobian, and then one for each bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.state import Evaluation
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    get_row,
    length,
    matmul,
    product,
    row_squares,
)

# A step aims this many roundings inside an inequality, which then holds as the user computes it.
MARGIN = 2
# The shares of the violation that a step removes, each tried if the one before has no solution. The
# second is the first with all limits wider by their rounding, for constraints that say a thing twice.
_SHARES = 1.0, 1.0, 0.5, 0.05, 0.0


class Solution(NamedTuple):
    """Of the program."""

    d: Array
    z: Array
    multipliers: Array  # for each row, positive at ``high`` and negative at ``low``
    usual: Array  # the size that each would have if no row were violated, or it alone held g
    change: Array  # A d
    longest: Array  # the multiple of d that reaches the next limit
    share: Array  # of the violation that d removes
    corral: hull.Corral | None


def no_corral(rows: int, like: Array) -> hull.Corral:
    """An empty one for a program with so many ``rows``, in unknowns ``like`` these."""
    return hull.empty(min(rows, like.size) + 1, like.size, like.dtype)


def solve(
    T: Array,
    g: Array,
    at: Evaluation,
    used: Array,
    box: tuple[Array, Array] | None,
    last: hull.Corral | None = None,
) -> Solution:
    """The step from ``at``, under its ``used`` entries of the constraints and within the ``box``.

    The update of ``T`` leaves ``T a`` as it is for a row that the step kept at its limit. So the
    corral of the ``last`` program saves most of the pivots.
    """
    eps, J = float(jnp.finfo(g.dtype).eps), jnp.where(used[:, None], at.J, 0)
    low, high = jnp.where(used, at.under, -jnp.inf), jnp.where(used, -at.over, jnp.inf)
    R, rounding, h = product(J, T.T), jnp.where(used, at.rounding, 0), matmul(T, g)
    if box is not None:
        R, rounding = jnp.concatenate([R, T.T]), jnp.concatenate([rounding, jnp.zeros_like(g)])
        low, high = jnp.concatenate([low, box[0] - at.x]), jnp.concatenate([high, box[1] - at.x])

    def times(J: Array, d: Array) -> Array:
        return matmul(J, d) if box is None else jnp.concatenate([matmul(J, d), d])

    def transposed(v: Array) -> Array:
        return matmul(v, J) if box is None else matmul(v[: len(J)], J) + v[len(J) :]

    lengths, shift = jnp.sqrt(row_squares(R)), matmul(R, h)
    inverse = jnp.where(lengths > 0, 1 / lengths, 0)
    normals = R * inverse[:, None]
    normals = jnp.concatenate([-normals, normals])
    is_wide = high - low > 2 * MARGIN * rounding

    empty = no_corral(len(R), g)

    def attempt(carry: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
        number, share = carry[0], get_row(jnp.asarray(_SHARES, g.dtype), carry[0])
        margin = MARGIN * rounding * jnp.where(number == 0, is_wide.astype(g.dtype), -1)
        # In terms of each limit's room, which is negative where it is violated.
        room = jnp.stack([high - margin, -low - margin])
        room = jnp.where(jnp.abs(room) <= rounding[None] / 2, 0, room)
        room = jnp.where(room < 0, share * room, room)
        needed = (-(room + jnp.stack([shift, -shift])) * inverse[None]).ravel()
        usable = needed > -jnp.inf
        scale = jnp.max(jnp.where(usable, needed, 0))
        scale = jnp.where(scale > 0, scale, 1)
        heights = jnp.maximum(jnp.where(usable, needed / scale, 0), -(eps**-2))
        lifted, corral = jnp.concatenate([normals, heights[:, None]], axis=1), empty
        if last is not None:
            corral = hull.resumed(last, lifted, usable & (number == 0))
        corral, _ = hull.shorten(corral, lifted, usable, squares=1 + heights**2)

        # Each slot's signed row of A, as a matrix, so that nothing needs a gather or a scatter.
        rows = lax.iota(jnp.int32, len(R))[None]
        sides = (corral.tags[:, None] == rows).astype(g.dtype)
        sides -= (corral.tags[:, None] == rows + len(R)).astype(g.dtype)
        side = matmul(jnp.ones_like(corral.weights), sides)
        squared = dot(corral.residual, corral.residual)
        multipliers = matmul(corral.weights, sides) * inverse * (scale / squared)
        z = -matmul(T, g + transposed(multipliers))

        def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            """The step is a small difference of large terms, so mend what its active rows miss."""
            z, multipliers = pair
            d = matmul(z, T)
            aim = jnp.where(side > 0, room[0], -room[1])
            aim -= side * jnp.where(margin > 0, MARGIN * eps * times(jnp.abs(J), jnp.abs(d)), 0)
            miss = matmul(sides, jnp.where(side != 0, (times(J, d) - aim) * inverse, 0))
            move, weights = hull.least_change(corral, miss)
            return z + move, multipliers + matmul(weights, sides) * inverse

        z, multipliers = lax.fori_loop(0, 2, refine, (z, multipliers))
        d = matmul(z, T)
        change = times(J, d)
        noise = eps**0.5 * lengths * (length(z) + length(h)) + MARGIN * rounding
        met = jnp.all(jnp.stack([change, -change]) <= room + noise[None])
        # Rows that differ only by their rounding would be met with multipliers that cancel.
        cancels = eps**0.5 * dot(jnp.abs(multipliers), lengths) > length(z) + length(h)
        solved = met & (squared > eps) & ~(cancels & (number == 0))
        if box is not None:  # a little past an active bound, so that clipping lands on it exactly
            on = side[len(J) :]
            exact = jnp.where(on > 0, high[len(J) :], low[len(J) :]) * (1 + 4 * eps)
            d = jnp.where(on != 0, exact, d)
            change = times(J, d)
        spare = jnp.where(margin > 0, margin / 2, MARGIN * rounding)
        spare += 4 * eps * times(jnp.abs(J), jnp.abs(d))
        ratios = (jnp.where(change > 0, room[0], room[1]) + spare) / jnp.abs(change)
        longest = jnp.fmax(jnp.min(jnp.where(change != 0, ratios, jnp.inf)), 1)
        multipliers = side * jnp.maximum(side * multipliers, 0)
        own = matmul(hull.least_change(corral, matmul(sides, shift * inverse))[1], sides)
        usual = jnp.maximum(jnp.abs(own), length(h)) * inverse
        return (
            number + 1,
            solved,
            Solution(
                d, z, multipliers, usual, change, longest, share, None if last is None else corral
            ),
        )

    zero = jnp.zeros((), g.dtype)
    start = as_int32(0), jnp.asarray(False), Solution(g, g, low, low, low, zero, zero, last)
    return lax.while_loop(lambda c: ~c[1] & (c[0] < len(_SHARES)), attempt, start)[2]
