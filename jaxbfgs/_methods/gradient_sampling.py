"""Gradient sampling, after Burke, Lewis and Overton."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.protocol import Context, Method, Step
from jaxbfgs._numerics.arrays import (
    Flag,
    as_int32,
    as_key,
    dot,
    get_row,
    matmul,
    norm,
    put_row,
    row_squares,
    select,
    unit,
)
from jaxbfgs._numerics.checks import require_count
from jaxbfgs._numerics.hull import shortest_weights
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import FAILED, MOVED, SEARCHING, Line, Search, trial
from jaxbfgs._searches.weak_wolfe import WeakWolfe

_SEARCH = WeakWolfe(1e-4, 0.9, interpolate=True)


class _State(NamedTuple):
    """An iteration is a search, and then the samples round the point that it reached."""

    line: Line
    search: Search
    offsets: Array  # rows in the unit ball, each replaced by its gradient once that is known
    taken: Array
    radius: Array
    key: Array  # raw words


@pytree_dataclass
class GradientSampling(Method):
    """Search against the shortest vector in the hull of gradients sampled round the iterate.

    Each iteration takes ``samples`` gradients, 2n + 2 by default. The sampling radius shrinks
    whenever the step is shorter than it. ``key`` in `minimize` seeds the samples.
    """

    samples: int | None = static(None)
    is_random: ClassVar[bool] = True
    suits_lockstep: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.samples is not None:
            require_count("samples", self.samples, 1)

    def footprint(self, size: int) -> int:
        return 8 * size * (self.samples or 2 * size)

    def init(self, context: Context, point: Point, length: Array) -> _State:
        assert context.key is not None
        return self._with_line(
            point, point.g, length, 0.1 * length, jax.random.key_data(context.key)
        )

    def _with_line(
        self, point: Point, g: Array, length: Array, radius: Array, key: Array
    ) -> _State:
        size = point.x.size
        key, draw = jax.random.split(as_key(key))
        # Dropping two coordinates of a point on a sphere leaves one uniform in the ball.
        normal = jax.random.normal(draw, (self.samples or 2 * size + 2, size + 2), g.dtype)
        offsets = normal[:, :size] / jnp.sqrt(row_squares(normal))[:, None]
        direction = -length * unit(g)
        line = Line(point, direction, dot(g, direction))
        return _State(
            line, _SEARCH.begin(line), offsets, as_int32(0), radius, jax.random.key_data(key)
        )

    def _next_iterate(self, state: _State) -> tuple[Point, Array, Array]:
        """Where the search ended, how far it went, and the radius to sample in."""
        moved = state.search.outcome == MOVED
        length = jnp.where(moved, state.search.t * norm(state.line.direction), 0)
        radius = jnp.clip(2 * length, 0.2 * state.radius, state.radius)
        return select(moved, state.search.point, state.line.origin), length, radius

    def iterate(self, state: _State) -> Point:
        return state.line.origin

    def wants_trial(self, state: _State) -> Array:
        return state.taken < state.offsets.shape[0]

    def trial(self, state: _State) -> tuple[Array, Array]:
        point, _, radius = self._next_iterate(state)
        sample = point.x + radius * get_row(state.offsets, state.taken)
        x = jnp.where(state.search.outcome == SEARCHING, trial(state.search, state.line), sample)
        return x, state.line.direction

    def observe(self, state: _State, point: Point) -> _State:
        searching = state.search.outcome == SEARCHING
        search = _SEARCH.observe(state.search, state.line, point)
        # The samples say nothing about steps far shorter than their radius.
        tiny = search.memory[1] * norm(state.line.direction) < 0.05 * state.radius
        outcome = jnp.where(tiny & (search.outcome == SEARCHING), FAILED, search.outcome)
        return state._replace(
            search=select(searching, search._replace(outcome=outcome), state.search),
            offsets=put_row(state.offsets, state.taken, point.g, ~searching),
            taken=state.taken + as_int32(~searching),
        )

    def advance(self, context: Context, state: _State, active: Flag) -> tuple[_State, Step]:
        point, length, radius = self._next_iterate(state)
        gradients = jnp.concatenate([point.g[None], state.offsets])
        squares = row_squares(gradients)
        usable = jnp.isfinite(squares)
        g = matmul(
            shortest_weights(gradients, usable, active), jnp.where(usable[:, None], gradients, 0)
        )
        steepest = jnp.sqrt(jnp.max(jnp.where(usable, squares, 0)))
        eps = jnp.finfo(g.dtype).eps
        g = jnp.where(norm(g) > 1e3 * eps * steepest, g, 0)
        following = self._with_line(point, g, 2 * jnp.maximum(length, radius), radius, state.key)
        gain = state.line.origin.f - point.f + radius * steepest
        failed = ~(radius > eps * norm(point.x)) | ~(steepest > 0)
        t = jnp.where(length > 0, state.search.t, 0)
        return select(active, following, state), Step(t, gain, failed, point)
