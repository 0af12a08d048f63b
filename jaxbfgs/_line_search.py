"""A line search on its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs import _options
from jaxbfgs._arrays import dot, is_finite, select
from jaxbfgs._batch.run import refuse_derivatives
from jaxbfgs._objective.function import Objective, Point, make_objective
from jaxbfgs._objective.layout import as_leaves, layout_of, leaves_like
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
    best, search, move = lax.while_loop(lambda c: c[1].verdict == SEARCHING, try_step, start)
    found = Found(search.t, move, searcher.landing(search, line))
    return select(search.verdict == FAILED, best, found), search


def line_search(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: Any = (),
    *,
    search: LineSearch | None = None,
) -> LineSearchResult:
    """Search from ``x`` along ``direction``; by default with ``WeakWolfe()``.

    >>> import jax.numpy as jnp
    >>> float(line_search(jnp.abs, 0.2, -1.0).step)
    0.25
    """
    search = WeakWolfe() if search is None else search
    if not isinstance(search, LineSearch):
        raise TypeError(f"search must be WeakWolfe(...), ExactSearch() or March(); got {search!r}.")
    leaves, tree = as_leaves(x, "x")
    layout = layout_of(leaves, tree, "x")
    objective = make_objective(fun, layout, args, ties="direction")
    search = jax.tree.map(lambda value: _options.as_array(value, layout.dtype), search)
    return _search(objective, search, leaves, leaves_like(direction, layout, "direction"))


@jax.jit
def _search(*inputs: Any) -> LineSearchResult:
    objective, searcher, x, direction = refuse_derivatives(inputs)
    layout = objective.layout
    along = layout.flatten(direction)
    found, search = search_line(
        objective, searcher, objective.evaluate(layout.flatten(x), along)[0], along
    )
    x, jac = layout.unflatten(found.point.x), layout.unflatten(found.point.g)
    return LineSearchResult(
        found.t, x, found.point.f, jac, search.trials + 1, search.verdict != FAILED
    )
