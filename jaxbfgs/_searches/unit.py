"""No search at all: one trial, taken or not."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import is_finite, select
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import MOVED, STAYED, Line, LineSearch, Previous, Search, decide

_MAX_HALVINGS = 100
_REGROWTH = 8  # of a halved step: three more halvings undo it


@pytree_dataclass
class UnitStep(LineSearch):
    """Try the full step, halved only while it is not finite.

    Move if the value falls by more than ``share`` of the expected decrease, and stay otherwise.
    If the method does not shorten its own steps after a halving, the search ``remembers`` it.
    """

    share: float = static(0.0)
    remembers: bool = static(False)

    def first(self, line: Line, previous: Previous | None) -> tuple[Array, Any]:
        if self.remembers and previous is not None:
            return jnp.minimum(_REGROWTH * previous.search.t, 1), None
        return jnp.ones_like(line.slope), None

    def observe(self, search: Search, line: Line, point: Point) -> Search:
        finite = jnp.isfinite(point.f) & is_finite(point.g)
        falls = point.f - line.origin.f < self.share * search.t * line.slope
        failed = jnp.all(point.x == line.origin.x) | (search.trials >= _MAX_HALVINGS)
        outcome = decide(finite & ~failed, failed, jnp.where(falls, MOVED, STAYED))
        t = jnp.where(finite, search.t, 0.5 * search.t)
        return Search(outcome, t, point, search.trials + 1, None)

    def next_iterate(self, search: Search, line: Line) -> Point:
        return select(search.outcome == MOVED, search.point, line.origin)
