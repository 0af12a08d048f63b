"""A line search on its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._api import inputs
from jaxbfgs._batch.run import refuse_derivatives
from jaxbfgs._numerics.arrays import dot, is_finite, select
from jaxbfgs._numerics.checks import allows_transfers
from jaxbfgs._objective.function import Objective, Point, make_objective
from jaxbfgs._objective.layout import leaves_and_layout, leaves_like
from jaxbfgs._searches.base import FAILED, SEARCHING, Line, LineSearch, Search
from jaxbfgs._searches.weak_wolfe import WeakWolfe


class LineSearchResult(NamedTuple):
    """The outcome of `line_search`. After a failure the point is the best one seen.

    Attributes:
        step: the multiple of the direction taken.
        x: the point reached.
        fun: the value there.
        jac: a subgradient there.
        nfev: the evaluations, the one at the start included.
        success: whether the search's conditions hold.
    """

    step: Array
    x: Any
    fun: Array
    jac: Any
    nfev: Array
    success: Array


class Found(NamedTuple):
    """A step along a line, the displacement that it stands for, and the point reached."""

    t: Array
    move: Array
    point: Point


def search_line(
    objective: Objective, searcher: LineSearch, origin: Point, direction: Array
) -> tuple[Found, Search]:
    """Run a search to its end. The point is exactly the origin plus the move, in the user's types."""
    line = Line(origin, direction, dot(origin.g, direction))
    Carry = tuple[Found, Search, Array]

    def try_step(carry: Carry) -> Carry:
        best, search, _ = carry
        move = lax.optimization_barrier(search.t * direction)  # or the sum would round otherwise
        point = objective.evaluate(objective.layout.add(origin.x, move), direction)[0]
        better = (point.f < best.point.f) & jnp.isfinite(point.f) & is_finite(point.g)
        best = select(better, Found(search.t, move, point), best)
        return best, searcher.observe(search, line, point), move

    nothing = Found(jnp.zeros_like(origin.f), jnp.zeros_like(direction), origin)
    start = nothing, searcher.begin(line), nothing.move
    best, search, move = lax.while_loop(lambda c: c[1].outcome == SEARCHING, try_step, start)
    found = Found(search.t, move, searcher.next_iterate(search, line))
    return select(search.outcome == FAILED, best, found), search


@allows_transfers
def line_search(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: Any = (),
    *,
    search: LineSearch | None = None,
) -> LineSearchResult:
    """Find a step ``t`` for the point ``x + t direction``.

    Args:
        fun: a JAX function, called as ``fun(x, *args)``.
        x: the start, an array or a pytree.
        direction: a direction of descent, shaped like ``x``.
        args: further arguments.
        search: a `WeakWolfe`, `ExactSearch` or `March`; by default ``WeakWolfe()``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> float(jaxbfgs.line_search(jnp.abs, 0.2, -1.0).step)
        0.25
    """
    search = WeakWolfe() if search is None else search
    if not isinstance(search, LineSearch):
        raise TypeError(f"search must be WeakWolfe(...), ExactSearch() or March(); got {search!r}.")
    leaves, layout = leaves_and_layout(x, "x")
    objective = make_objective(fun, layout, args, ties="direction").differentiated()
    search = jax.tree.map(lambda value: inputs.as_array(value, layout.dtype), search)
    return _search(objective, search, leaves, leaves_like(direction, layout, "direction"))


@jax.jit
def _search(*given: Any) -> LineSearchResult:
    objective, searcher, x, direction = refuse_derivatives(given)
    layout = objective.layout
    along = layout.flatten(direction)
    found, search = search_line(
        objective, searcher, objective.evaluate(layout.flatten(x), along)[0], along
    )
    x, jac = layout.unflatten(found.point.x), layout.unflatten(found.point.g)
    return LineSearchResult(
        found.t, x, found.point.f, jac, search.trials + 1, search.outcome != FAILED
    )
