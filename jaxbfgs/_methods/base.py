"""The protocol between the driver and a method, and the part that methods along lines share."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._arrays import Flag, Scalar, both, cholesky, dot, norm, select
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
from jaxbfgs._spec import spec, static

_FAR = 4.0  # the step beyond which a search enlarges the whole model
# Up to this size a full matrix costs about as much as the ten pairs of a limited-memory method.
_FULL_METRIC = 100


class Context(NamedTuple):
    """What a method may consult besides its state."""

    hessian: Callable[[Array], Array]
    hess_inv0: Array | None
    key: Array | None


class Step(NamedTuple):
    """A method's report on one iteration."""

    t: Array
    gain: Array  # the decrease that the method expected; when small, the stopping test runs
    failed: Array
    sample: Point  # the evaluation most worth keeping as evidence


@spec
class Method:
    """A minimizer that never evaluates: it names a trial point and is told the outcome.

    The driver calls `trial` and `observe` while `wants_trial`, then `advance`. In lock-step all
    lanes call `advance` after every evaluation, with ``active`` false for those not yet due.
    """

    safeguards: bool = static(True, kw_only=True)

    patience: ClassVar[int] = 2  # fruitless restarts before the driver gives up
    effort: ClassVar[int] = 1  # multiplies the default budgets
    is_random: ClassVar[bool] = False
    is_dense: ClassVar[bool] = True  # whether it holds n x n matrices
    has_matrix: ClassVar[bool] = True  # whether `hess_inv` gives one
    takes_matrix: ClassVar[bool] = True  # whether it uses ``hess_inv0``
    learns_kinks: ClassVar[bool] = True  # whether it can follow a kink without the driver's probes
    suits_lockstep: ClassVar[bool] = True  # whether `advance` is cheap enough to run in vain

    @property
    def ties(self) -> str:
        """The rule for ties that the method needs."""
        return "autodiff"

    def fitted(self, maxiter: Any) -> "Method":
        """The method with sizes that depend on the budget filled in."""
        return self

    def native(self) -> "Method | None":
        """The form of the method that can `restart` by itself, if it has one."""
        return None

    def has_full_metric(self, size: int) -> bool:
        """Whether it can afford to restart from a matrix, and not just from a diagonal."""
        return self.is_dense or size <= _FULL_METRIC

    def footprint(self, size: int) -> int:
        """About how many numbers a run holds at its peak."""
        return 4 * size * size

    def init(self, context: Context, point: Point, length: Array) -> Any:
        """The state at ``point``. ``length`` is a sensible length for the first step."""
        raise NotImplementedError

    def restart(self, context: Context, state: Any, point: Point, factor: Array) -> Any:
        """The state for a fresh start, in the metric whose inverse Hessian is ``factor' factor``."""
        raise NotImplementedError

    def resume(self, context: Context, state: Any, point: Point) -> Any:
        """The state with the same model at another point."""
        raise NotImplementedError

    def iterate(self, state: Any) -> Point:
        """The current iterate."""
        return state.line.origin

    def wants_trial(self, state: Any) -> Array:
        """Whether the iteration needs another evaluation."""
        return state.search.verdict == SEARCHING

    def trial(self, state: Any) -> tuple[Array, Array]:
        """Where to evaluate, and the direction that settles ties there."""
        return trial(state.search, state.line), state.line.direction

    def observe(self, state: Any, point: Point) -> Any:
        """Take in one evaluation, cheaply."""
        raise NotImplementedError

    def advance(self, context: Context, state: Any, active: Flag) -> tuple[Any, Step]:
        """End the iteration and begin the next, if ``active``."""
        raise NotImplementedError

    def hess_inv(self, state: Any) -> Array | None:
        """The approximate inverse Hessian, if the method has one."""
        return None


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

    needs_curvature: ClassVar[bool] = True  # whether to skip updates unless p'y > 0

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

    def aim(self, context: Context, model: Any, point: Point) -> tuple[Any, Line]:
        """The line from ``point``, and the model, which choosing the line may change."""
        direction = self.direction(context, model, point)
        return model, Line(point, direction, dot(point.g, direction))

    def revise(
        self, context: Context, model: Any, pair: Pair, factor: Scalar, usable: Array, point: Point
    ) -> tuple[Any, Line]:
        """Scale the model, update it if ``usable``, and aim from ``point``."""
        scaled = self.scaled(model, factor)
        if scaled is not None:
            model, pair = scaled, pair._replace(p=pair.p * factor, t=pair.t / factor)
        return self.aim(context, select(usable, self.update(model, pair), model), point)

    def stretch(self, state: State, curved: Array) -> Array:
        """The factor on the model before an update: the first search corrects a guessed scale.

        A metric that is too large mends quickly and one too small slowly, and a kink nearby makes
        the first step short whatever the scale. So a long step counts in full, a short one hardly.
        Later, a guided search that has to go far shows that other directions are too short as well.
        """
        t = state.search.t
        later = jnp.where(t > _FAR, t / _FAR, 1) if self.searcher.is_guided else 1
        return jnp.where(state.unscaled & (t > 0), jnp.minimum(1e6 * t, jnp.maximum(t, 1)), later)

    @property
    def ties(self) -> str:
        return self.searcher.ties

    def init(self, context: Context, point: Point, length: Array) -> State:
        guessed = self.safeguards and context.hess_inv0 is None
        scale = length / norm(point.g) if guessed else jnp.ones_like(length)
        scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
        model, line = self.aim(context, self.start(context, point, scale), point)
        return State(line, self.searcher.begin(line), model, jnp.asarray(guessed))

    def resume(self, context: Context, state: State, point: Point) -> State:
        model, line = self.aim(context, state.model, point)
        search = self.searcher.begin(line, Previous(state.search, state.line.slope))
        return state._replace(line=line, search=search, model=model)

    def observe(self, state: State, point: Point) -> State:
        return state._replace(search=self.searcher.observe(state.search, state.line, point))

    def advance(self, context: Context, state: State, active: Flag) -> tuple[State, Step]:
        old, search = state.line, state.search
        failed, moved = search.verdict == FAILED, search.verdict == MOVED
        y = search.point.g - old.origin.g
        pair = Pair(old.direction, search.t, y, old.origin, search.point, old.slope, moved, active)
        curved = dot(pair.p, y) > 0
        live = both(active, ~failed)
        factor = jnp.where(live, self.stretch(state, curved), 1) if self.safeguards else 1.0
        usable = live & curved if self.needs_curvature else live
        point = self.searcher.landing(search, old)
        model, line = self.revise(context, state.model, pair, factor, usable, point)
        if self.searcher.ties == "direction":
            # Null steps make the metric singular. What is then left of the direction is rounding.
            lost = (search.t == 0) & (line.slope > 1e3 * jnp.finfo(y.dtype).eps * old.slope)
            line = line._replace(slope=jnp.where(lost, 0, line.slope))
        following = self.searcher.begin(line, Previous(search, old.slope))
        line, following = select(active, (line, following), (old, search))
        reach = search.t if self.searcher.keeps_length else jnp.maximum(search.t, 1)
        step = Step(search.t, -reach * old.slope, failed, search.point)
        return State(line, following, model, state.unscaled & ~live), step


@spec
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
        return self.line_search.past_rounding() if self.safeguards else self.line_search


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
