"""The adaptive step rule of practical r-algorithms."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import Scalar, dot
from jaxbfgs._numerics.checks import require
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line, LineSearch, Previous, Search, decide

_MAX_MOVES = 500


@pytree_dataclass
class March(LineSearch):
    """Move in equal strides until the slope changes sign; the value may rise.

    The stride is kept from line to line. It is multiplied by ``lengthen`` at every third move, and
    by ``shorten`` when one move was enough.
    """

    lengthen: Scalar = 1.1
    shorten: Scalar = 0.95
    keeps_length: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(
            lambda lengthen, shorten: (lengthen >= 1) & (shorten > 0) & (shorten <= 1),
            "March needs lengthen >= 1 and 0 < shorten <= 1",
            lengthen=self.lengthen,
            shorten=self.shorten,
        )

    def first(self, line: Line, previous: Previous | None) -> tuple[Array, Any]:
        stride = jnp.ones_like(line.slope) if previous is None else previous.search.memory
        return stride, stride

    def observe(self, search: Search, line: Line, point: Point) -> Search:
        moves, stride = search.trials + 1, search.memory
        slope = dot(point.g, line.direction)
        finite = jnp.isfinite(slope) & jnp.isfinite(point.f)
        # Where the domain ends first, the next line must begin clear of its edge.
        found = finite & ((slope >= 0) | ~jnp.isfinite(search.point.f))
        factor = jnp.where(moves % 3 == 0, self.lengthen, 1) * jnp.where(
            found & (moves == 1), self.shorten, 1
        )
        t = jnp.where(found, search.t, search.t + jnp.where(finite, factor, -0.5) * stride)
        stride = stride * jnp.where(finite, factor, 0.5)
        failed = (moves >= _MAX_MOVES) | (~found & jnp.all(point.x == search.point.x))
        return Search(decide(found, failed), t, point, moves, stride)
