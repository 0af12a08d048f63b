"""The quadratic program of a step: minimize ``g'd + d'Bd / 2`` for ``low <= A d <= high``.

With ``B`` the inverse of ``T'T`` and ``d = T'z``, it asks for the shortest ``z + T g`` in a polyhedron.
That is a least-distance problem, whose dual `hull` solves. The rows of ``A`` are those of the Jacobian,
and then one for each bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.state import MARGIN, Evaluation
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import as_int32, dot, get_row, length, matmul, product, row_squares
from jaxbfgs._numerics.hull import Corral

# The shares of the violation that a step must remove, each tried if the one before has no solution.
# The second try widens all limits by their rounding, which serves redundant constraints.
_SHARES = 1.0, 1.0, 0.5, 0.05, 0.0


class Solution(NamedTuple):
    """The solution of the quadratic program."""

    d: Array
    z: Array
    multipliers: Array  # for each row, positive at ``high`` and negative at ``low``
    usual: Array  # the size that each would have if no row were violated, or it alone held g
    change: Array  # A d
    longest: Array  # the multiple of d that reaches the next limit
    share: Array  # of the violation that d removes
    corral: Corral | None


def no_corral(rows: int, like: Array) -> Corral:
    """An empty corral for a program with so many ``rows``, in unknowns ``like`` these."""
    return hull.empty(min(rows, like.size) + 1, like.size, like.dtype)


class _Program:
    """The data of the quadratic program. The two limits of each row are stacked, the upper first."""

    def __init__(self, T: Array, g: Array, at: Evaluation, used: Array, box: Any) -> None:
        self.T, self.g, self.h, self.eps = T, g, matmul(T, g), float(jnp.finfo(g.dtype).eps)
        self.J, self.is_boxed = jnp.where(used[:, None], at.J, 0), box is not None
        self.limits = jnp.where(used[None], -jnp.stack([at.over, at.under]), jnp.inf)
        R, self.rounding = product(self.J, T.T), jnp.where(used, at.rounding, 0)
        if self.is_boxed:
            R, self.rounding = jnp.concatenate([R, T.T]), jnp.pad(self.rounding, (0, g.size))
            self.limits = jnp.concatenate(
                [self.limits, jnp.stack([box[1] - at.x, at.x - box[0]])], 1
            )
        self.lengths, self.shift = jnp.sqrt(row_squares(R)), matmul(R, self.h)
        self.inverse = jnp.where(self.lengths > 0, 1 / self.lengths, 0)
        self.normals = R * self.inverse[:, None]

    def times(self, d: Array) -> Array:
        """``A d``."""
        return jnp.concatenate([matmul(self.J, d), d[: d.size * self.is_boxed]])

    def terms(self, d: Array) -> Array:
        """``|A| |d|``, which bounds the rounding of ``A d``."""
        return jnp.concatenate(
            [matmul(jnp.abs(self.J), jnp.abs(d)), jnp.abs(d)[: d.size * self.is_boxed]]
        )

    def pivoted(self, room: Array, last: Corral | None, resumes: Array) -> tuple[Corral, Array]:
        """The corral of the active rows, and the factor from its weights to their multipliers."""
        needed = (-(room + jnp.stack([self.shift, -self.shift])) * self.inverse[None]).ravel()
        usable = needed > -jnp.inf
        scale = jnp.max(jnp.where(usable, needed, 0))
        scale = jnp.where(scale > 0, scale, 1)
        heights = jnp.maximum(jnp.where(usable, needed / scale, 0), -(self.eps**-2))
        rows = jnp.concatenate(
            [jnp.concatenate([-self.normals, self.normals]), heights[:, None]], 1
        )
        corral = (
            no_corral(len(self.normals), self.g)
            if last is None
            else hull.resumed(last, rows, usable & resumes)
        )
        corral, _ = hull.shorten(corral, rows, usable, squares=1 + heights**2)
        return corral, scale / dot(corral.residual, corral.residual)

    def attempt(self, number: Array, last: Corral | None) -> tuple[Array, Solution]:
        """Whether it has a solution for this ``number`` of the shares, and that solution."""
        T, g, eps, rounding, inverse = self.T, self.g, self.eps, self.rounding, self.inverse
        share, entries = get_row(jnp.asarray(_SHARES, g.dtype), number), len(self.J)
        is_wide = self.limits[0] + self.limits[1] > 2 * MARGIN * rounding
        margin = MARGIN * rounding * jnp.where(number == 0, is_wide.astype(g.dtype), -1)
        room = self.limits - margin[None]  # negative where a limit is violated
        room = jnp.where(jnp.abs(room) <= rounding[None] / 2, 0, room)
        room = jnp.where(room < 0, share * room, room)
        corral, factor = self.pivoted(room, last, number == 0)

        # Each slot's signed row of A, as a matrix, so that nothing needs a scatter.
        rows, tags = lax.iota(jnp.int32, inverse.size)[None], corral.tags[:, None]
        sides = (tags == rows).astype(g.dtype) - (tags == rows + inverse.size).astype(g.dtype)
        side = matmul(jnp.ones_like(corral.weights), sides)
        multipliers = matmul(corral.weights, sides) * inverse * factor
        pull = matmul(multipliers[:entries], self.J) + (
            multipliers[entries:] if self.is_boxed else 0
        )

        def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            """Iterative refinement on the active rows, as the step is a small difference of large terms."""
            z, multipliers = pair
            d = matmul(z, T)
            aim = jnp.where(side > 0, room[0], -room[1])
            aim -= side * jnp.where(margin > 0, MARGIN * eps * self.terms(d), 0)
            miss = matmul(sides, jnp.where(side != 0, (self.times(d) - aim) * inverse, 0))
            move, weights = hull.least_change(corral, miss)
            return z + move, multipliers + matmul(weights, sides) * inverse

        z, multipliers = lax.fori_loop(0, 2, refine, (-matmul(T, g + pull), multipliers))
        d, size = matmul(z, T), length(z) + length(self.h)
        change, noise = self.times(d), eps**0.5 * self.lengths * size + MARGIN * rounding
        solved = jnp.all(jnp.stack([change, -change]) <= room + noise[None])
        # Rows that differ only by their rounding would be met with multipliers that cancel.
        cancels = eps**0.5 * dot(jnp.abs(multipliers), self.lengths) > size
        solved &= (dot(corral.residual, corral.residual) > eps) & ~(cancels & (number == 0))
        if self.is_boxed:  # a little past an active bound, so that clipping lands on it exactly
            exact = jnp.where(side > 0, self.limits[0], -self.limits[1]) * (1 + 4 * eps)
            d = jnp.where(side[entries:] != 0, exact[entries:], d)
            change = self.times(d)
        spare = jnp.where(margin > 0, margin / 2, MARGIN * rounding) + 4 * eps * self.terms(d)
        ratios = (jnp.where(change > 0, room[0], room[1]) + spare) / jnp.abs(change)
        longest = jnp.fmax(jnp.min(jnp.where(change != 0, ratios, jnp.inf)), 1)
        own = matmul(hull.least_change(corral, matmul(sides, self.shift * inverse))[1], sides)
        usual = jnp.maximum(jnp.abs(own), length(self.h)) * inverse
        multipliers, kept = side * jnp.maximum(side * multipliers, 0), last and corral
        return solved, Solution(d, z, multipliers, usual, change, longest, share, kept)


def solve(
    T: Array, g: Array, at: Evaluation, used: Array, box: Any, last: Corral | None = None
) -> Solution:
    """The step from ``at``, under its ``used`` entries of the constraints and within any ``box``.

    The update of ``T`` leaves ``T a`` as it is for a row that the step kept at its limit. So the
    corral of the ``last`` program saves most of the pivots.
    """
    program, zero = _Program(T, g, at, used, box), jnp.zeros((), g.dtype)
    each = program.rounding
    return lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < len(_SHARES)),
        lambda carry: (carry[0] + 1, *program.attempt(carry[0], last)),
        (as_int32(0), jnp.asarray(False), Solution(g, g, each, each, each, zero, zero, last)),
    )[2]
