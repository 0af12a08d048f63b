"""The protocol between the driver and a method."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxbfgs._methods.traits import Traits
from jaxbfgs._numerics.arrays import Flag
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point
from jaxbfgs._objective.layout import Layout


class Context(NamedTuple):
    """What a method may consult besides its state."""

    hessian: Callable[[Array], Array]
    hess_inv0: Array | None
    key: Array | None
    projects: bool = False  # whether an evaluation may return another point than the trial


class Step(NamedTuple):
    """A method's report on one iteration."""

    t: Array
    gain: Array  # the decrease that the method expected; when small, the stopping test runs
    failed: Array
    sample: Point  # the evaluation most worth keeping as evidence


@pytree_dataclass
class Method(Traits):
    """A minimizer that never evaluates: it names a trial point and is told the outcome.

    The driver calls `trial` and `observe` while `wants_trial`, then `advance`.
    """

    safeguards: bool = static(True, kw_only=True)
    # These are optional. `Rescaled` shows each, and supplies a restart to a method without one.
    hess_inv: ClassVar[Callable[..., Array]]
    restart: ClassVar[Callable[..., Any]]
    resume: ClassVar[Callable[..., Any]]  # for `as_optax`

    def traced(self, layout: Layout) -> "Method":
        """The method with any function of the user's traced, for unknowns of this layout."""
        return self

    def init(self, context: Context, point: Point, length: Array) -> Any:
        """The state at ``point``. ``length`` is a sensible length for the first step."""
        raise NotImplementedError

    def iterate(self, state: Any) -> Point:
        """The current iterate."""
        raise NotImplementedError

    def wants_trial(self, state: Any) -> Array:
        """Whether the iteration needs another evaluation."""
        raise NotImplementedError

    def trial(self, state: Any) -> tuple[Array, Array]:
        """Where to evaluate, and the direction that settles ties there."""
        raise NotImplementedError

    def observe(self, state: Any, point: Point) -> Any:
        """Take in one evaluation, cheaply."""
        raise NotImplementedError

    def advance(self, context: Context, state: Any, active: Flag) -> tuple[Any, Step]:
        """End the iteration and begin the next. In lock-step, a lane not yet due is not ``active``."""
        raise NotImplementedError
