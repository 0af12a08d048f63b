"""What the methods that search along a line share."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.protocol import Context, Method, Step
from jaxbfgs._numerics.arrays import Flag, Scalar, both, cholesky, dot, norm, select
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import (
    FAILED,
    MOVED,
    SEARCHING,
    Line,
    LineSearch,
    Previous,
    Search,
    trial,
)
from jaxbfgs._searches.weak_wolfe import WeakWolfe

_LONG_STEP = 4.0  # the step beyond which a search enlarges the whole model


class State(NamedTuple):
    """The state of a `LineMethod`."""

    line: Line
    search: Search
    model: Any
    unscaled: Array  # whether the model still has its guessed scale


class Pair(NamedTuple):
    """What one iteration learned: the step is ``t p``, and ``y`` the change of gradient."""

    p: Array
    t: Array
    y: Array
    origin: Point
    trial: Point
    expected: Array  # the slope that the method expected along p
    moved: Array
    ended: Flag  # false in a lane whose search is still going


class LineMethod(Method):
    """A method that keeps a model, searches along the direction it gives, and updates it.

    A subclass supplies `searcher`, `start`, `direction` and `update`.
    """

    # Whether an update needs p'y > 0, as in the Broyden family. Shor, SR1 and the bundle do not.
    needs_curvature: ClassVar[bool] = True

    @property
    def searcher(self) -> LineSearch:
        """The line search."""
        raise NotImplementedError

    def start(self, context: Context, point: Point, scale: Array) -> Any:
        """The model for ``context.hess_inv0``, or else for ``scale`` times the identity."""
        raise NotImplementedError

    def direction(self, context: Context, model: Any, point: Point) -> Array:
        """The search direction at ``point``."""
        raise NotImplementedError

    def update(self, model: Any, pair: Pair) -> Any:
        """The model after one iteration."""
        raise NotImplementedError

    def scaled(self, model: Any, factor: Scalar) -> Any:
        """The model whose directions are ``factor`` times as long; None if it sets its own scale."""
        return None

    def next_line(self, context: Context, model: Any, point: Point) -> tuple[Any, Line]:
        """The line from ``point``, and the model, which choosing the line may change."""
        direction = self.direction(context, model, point)
        return model, Line(point, direction, dot(point.g, direction))

    def next_model(
        self, context: Context, model: Any, pair: Pair, factor: Scalar, usable: Array, point: Point
    ) -> tuple[Any, Line]:
        """Scale the model, update it if ``usable``, and aim from ``point``."""
        scaled = self.scaled(model, factor)
        if scaled is not None:
            model, pair = scaled, pair._replace(p=pair.p * factor, t=pair.t / factor)
        return self.next_line(context, select(usable, self.update(model, pair), model), point)

    def scale_factor(self, state: State, curved: Array) -> Array:
        """The factor on the model before an update: the first search corrects a guessed scale.

        BFGS corrects a matrix that is too large quickly, and one that is too small slowly. A nearby
        kink makes the first step short whatever the scale. So a long first step scales the matrix
        in full, and a short one only below 1e-6. Later, a long step of an interpolating search
        shows that the matrix is too small in other directions as well.
        """
        t = state.search.t
        later = jnp.where(t > _LONG_STEP, t / _LONG_STEP, 1) if self.searcher.is_guided else 1
        return jnp.where(state.unscaled & (t > 0), jnp.minimum(1e6 * t, jnp.maximum(t, 1)), later)

    @property
    def ties(self) -> str:
        return self.searcher.ties

    def init(self, context: Context, point: Point, length: Array) -> State:
        guessed = self.safeguards and context.hess_inv0 is None
        scale = length / norm(point.g) if guessed else jnp.ones_like(length)
        scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
        model, line = self.next_line(context, self.start(context, point, scale), point)
        return State(line, self.searcher.begin(line), model, jnp.asarray(guessed))

    def resume(self, context: Context, state: State, point: Point) -> State:
        """The state with the same model at another point."""
        model, line = self.next_line(context, state.model, point)
        search = self.searcher.begin(line, Previous(state.search, state.line.slope))
        return state._replace(line=line, search=search, model=model)

    def iterate(self, state: State) -> Point:
        return state.line.origin

    def wants_trial(self, state: State) -> Array:
        return state.search.outcome == SEARCHING

    def trial(self, state: State) -> tuple[Array, Array]:
        return trial(state.search, state.line), state.line.direction

    def observe(self, state: State, point: Point) -> State:
        return state._replace(search=self.searcher.observe(state.search, state.line, point))

    def advance(self, context: Context, state: State, active: Flag) -> tuple[State, Step]:
        old, search = state.line, state.search
        failed, moved = search.outcome == FAILED, search.outcome == MOVED
        y = search.point.g - old.origin.g
        pair = Pair(old.direction, search.t, y, old.origin, search.point, old.slope, moved, active)
        curved = dot(pair.p, y) > 0
        live = both(active, ~failed)
        factor = jnp.where(live, self.scale_factor(state, curved), 1) if self.safeguards else 1.0
        usable = live & curved if self.needs_curvature else live
        point = self.searcher.next_iterate(search, old)
        model, line = self.next_model(context, state.model, pair, factor, usable, point)
        if self.searcher.ties == "direction":
            # Null steps make the metric singular. What is then left of the direction is rounding.
            lost = (search.t == 0) & (line.slope > 1e3 * jnp.finfo(y.dtype).eps * old.slope)
            line = line._replace(slope=jnp.where(lost, 0, line.slope))
        following = self.searcher.begin(line, Previous(search, old.slope))
        line, following = select(active, (line, following), (old, search))
        # A step that a kink cut short still counts at its full predicted gain, if the method has a
        # full matrix that will learn the kink.
        trusted = self.is_dense and self.learns_kinks and not self.searcher.keeps_length
        reach = jnp.maximum(search.t, 1) if trusted or not self.safeguards else search.t
        step = Step(search.t, -reach * old.slope, failed, search.point)
        return State(line, following, model, state.unscaled & ~live), step


@pytree_dataclass
class SearchedMethod(LineMethod):
    """A `LineMethod` whose search the user may choose."""

    line_search: LineSearch = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.line_search is None:
            object.__setattr__(self, "line_search", self.default_search())
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                "line_search must be WeakWolfe(...), ExactSearch() or March(...); "
                f"got {self.line_search!r}."
            )

    def default_search(self) -> LineSearch:
        """The search to use when the user names none."""
        return WeakWolfe(interpolate=self.safeguards)

    @property
    def searcher(self) -> LineSearch:
        search = self.line_search
        return search.past_rounding(self.learns_kinks) if self.safeguards else search


def start_matrix(context: Context, point: Point, scale: Array) -> Array:
    """``hess_inv0``, or else ``scale`` times the identity."""
    if context.hess_inv0 is not None:
        return context.hess_inv0
    return scale * jnp.eye(point.x.size, dtype=point.x.dtype)


def start_factor(context: Context, point: Point, scale: Array) -> Array:
    """A matrix ``T`` such that ``T'T`` is `start_matrix`."""
    if context.hess_inv0 is not None:
        return cholesky(context.hess_inv0)
    return start_matrix(context, point, jnp.sqrt(scale))
