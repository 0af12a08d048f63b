"""The search of Lewis and Overton, Behavior of BFGS with an exact line search."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import dot, norm, select
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import FAILED, MOVED, STAYED, Line, LineSearch, Previous, Search, decide

_MAX_TRIALS = 300


class _End(NamedTuple):
    t: Array
    slope: Array
    point: Point


@pytree_dataclass
class ExactSearch(LineSearch):
    """Find a local minimizer along the line, to rounding accuracy.

    At a kink the subgradient comes from the far side, so its slope is the one-sided derivative.
    If the minimizer is the start, the step is null and only the subgradient changes.
    """

    ties: ClassVar[str] = "direction"

    def first(self, line: Line, previous: Previous | None) -> tuple[Array, Any]:
        one = jnp.ones_like(line.slope)
        return one, (_End(0 * one, line.slope, line.origin), _End(jnp.inf * one, one, line.origin))

    def observe(self, search: Search, line: Line, point: Point) -> Search:
        origin, (left, right) = line.origin, search.memory
        eps = float(jnp.finfo(search.t.dtype).eps)
        here = _End(search.t, dot(point.g, line.direction), point)
        # Values are mere noise near a smooth minimizer, so the slope decides when it can.
        noise = 8 * eps * (jnp.abs(origin.f) + dot(jnp.abs(origin.g), jnp.abs(origin.x)))
        low = (point.f <= origin.f + noise) & jnp.isfinite(here.slope)
        level = low & (
            jnp.abs(here.slope) <= 2 * eps * dot(jnp.abs(point.g), jnp.abs(line.direction))
        )
        before = low & (here.slope < 0) & ~level
        left, right = select(before, here, left), select(before, right, here)

        resolution = 2 * eps * (left.t + norm(origin.x) / norm(line.direction) + eps)
        closed = level | (right.t - left.t <= 4 * resolution)
        crossed = level | ((right.slope >= 0) & (right.point.f <= origin.f + noise))
        null = (left.t == 0) & ~level
        end = select(crossed | null, right, left)
        outcome = jnp.where(null, jnp.where(right.slope > line.slope, STAYED, FAILED), MOVED)
        outcome = jnp.where(null | (end.point.f < origin.f), outcome, FAILED)

        inside = jnp.clip(
            _guess(left, right, search.trials), left.t + resolution, right.t - resolution
        )
        following = jnp.where(right.t < jnp.inf, inside, 2 * left.t)
        return Search(
            decide(closed, search.trials >= _MAX_TRIALS - 1, outcome),
            jnp.where(closed, jnp.where(null, 0, end.t), following),
            select(closed, end.point, point),
            search.trials + 1,
            (left, right),
        )

    def next_iterate(self, search: Search, line: Line) -> Point:
        return select(search.outcome == MOVED, search.point, line.origin._replace(g=search.point.g))


def _guess(left: _End, right: _End, turn: Array) -> Array:
    """By turns: where the tangents cross (exact at a kink), the secant step, and the midpoint."""
    width = right.t - left.t
    jump = right.slope - left.slope
    crossing = (right.slope - (right.point.f - left.point.f) / width) / jump
    fraction = jnp.select([turn % 3 == 0, turn % 3 == 1], [crossing, -left.slope / jump], 0.5)
    usable = (right.slope >= 0) & (fraction > -0.01) & (fraction < 1.01)
    return left.t + width * jnp.where(usable, fraction, 0.5)
