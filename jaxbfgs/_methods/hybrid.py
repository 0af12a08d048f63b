"""Several methods in turn, each from the best point that the others found."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._methods.bundle import Bundle
from jaxbfgs._methods.factored import FactoredBFGS, Shor
from jaxbfgs._methods.gradient_sampling import GradientSampling
from jaxbfgs._methods.lbfgs import LBFGS
from jaxbfgs._methods.momentum import Momentum
from jaxbfgs._methods.protocol import Context, Method, Step
from jaxbfgs._methods.rescaled import Rescaled
from jaxbfgs._numerics.arrays import Flag, as_int32, select
from jaxbfgs._numerics.checks import require_count
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point

# The evaluations of the first turn of L-BFGS: about a third of the momentum's first cycle.
_FIRST_TURN = 2000


class _State(NamedTuple):
    stage: Array
    evaluations: Array  # evaluations in this stage
    retried: Array  # whether the first stage has had its restart in this round
    states: tuple[Any, ...]


class _InTurn(Method):
    """Each restart hands over to the next of `methods`."""

    suits_lockstep: ClassVar[bool] = False
    retries: ClassVar[bool]  # whether the first stage gets one restart, if within its budget

    def __post_init__(self) -> None:
        if not self.safeguards:
            name = type(self).__name__
            raise ValueError(f"{name} works by restarting, so it needs safeguards=True.")

    @property
    def methods(self) -> tuple[Method, ...]:
        """The stages."""
        raise NotImplementedError

    def is_over_budget(self, state: _State, point: Point) -> Array:
        """Whether the current stage has had its share of evaluations."""
        raise NotImplementedError

    def first_states(self, context: Context, point: Point, length: Array) -> tuple[Any, ...]:
        """The first state of each stage."""
        return tuple(method.init(context, point, length) for method in self.methods)

    def footprint(self, size: int) -> int:
        return sum(method.footprint(size) for method in self.methods)

    def init(self, context: Context, point: Point, length: Array) -> _State:
        states = self.first_states(context, point, length)
        return _State(as_int32(0), as_int32(0), jnp.asarray(False), states)

    def restart(self, context: Context, state: _State, point: Point, factor: Array) -> _State:
        again = (state.stage == 0) & ~state.retried & ~self.is_over_budget(state, point)
        again &= self.retries
        stage = jnp.where(again, 0, (state.stage + 1) % self.stages)
        state = _State(stage, as_int32(0), again, state.states)
        return self._change(state, lambda m, own: (m.restart(context, own, point, factor), None))[0]

    def iterate(self, state: _State) -> Point:
        return self._read(state, lambda method, own: method.iterate(own))

    def wants_trial(self, state: _State) -> Array:
        return self._read(state, lambda method, own: method.wants_trial(own))

    def trial(self, state: _State) -> tuple[Array, Array]:
        return self._read(state, lambda method, own: method.trial(own))

    def observe(self, state: _State, point: Point) -> _State:
        state = self._change(state, lambda method, own: (method.observe(own, point), None))[0]
        return state._replace(evaluations=state.evaluations + 1)

    def advance(self, context: Context, state: _State, active: Flag) -> tuple[_State, Step]:
        state, step = self._change(state, lambda method, own: method.advance(context, own, active))
        return state, step._replace(failed=step.failed | self.is_over_budget(state, step.sample))

    def _read(self, state: _State, ask: Callable[[Method, Any], Any]) -> Any:
        """The current stage's answer to a cheap question."""
        answer, *others = map(ask, self.methods, state.states)
        for index, other in enumerate(others, 1):
            answer = select(state.stage == index, other, answer)
        return answer

    def _change(
        self, state: _State, act: Callable[[Method, Any], tuple[Any, Any]]
    ) -> tuple[_State, Any]:
        """Let the current stage alone change its state."""

        def branch(index: int, states: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
            own, report = act(self.methods[index], states[index])
            return (*states[:index], own, *states[index + 1 :]), report

        branches = [functools.partial(branch, index) for index in range(self.stages)]
        states, report = lax.switch(state.stage, branches, state.states)
        return state._replace(states=states), report


@pytree_dataclass
class Hybrid(_InTurn):
    """BFGS, then the r-algorithm, the bundle method and gradient sampling, and round again.

    A stage ends when it fails or has used its share of evaluations, which catches slow progress.
    The run ends as soon as any stage proves stationarity, so an easy problem sees only BFGS.
    """

    stages: ClassVar[int] = 4
    retries: ClassVar[bool] = True
    is_random: ClassVar[bool] = True

    @property
    def methods(self) -> tuple[Method, ...]:
        return (
            FactoredBFGS(),
            Shor(),
            Rescaled(method=Bundle()),
            Rescaled(method=GradientSampling()),
        )

    def is_over_budget(self, state: _State, point: Point) -> Array:
        return state.evaluations > 2000 + 200 * point.x.size

    def first_states(self, context: Context, point: Point, length: Array) -> tuple[Any, ...]:
        # The later stages begin with a restart, so their first states need only the shapes.
        first, *later = (functools.partial(method.init, context) for method in self.methods)
        shapes = [jax.eval_shape(start, point, length) for start in later]
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return first(point, length), *blank

    def hess_inv(self, state: _State) -> Array:
        return self.methods[0].hess_inv(state.states[0])


@pytree_dataclass
class LimitedHybrid(_InTurn):
    """L-BFGS and subgradient steps with momentum in turn, in O(memory n) space.

    L-BFGS solves what is smooth or has few kinks, and stalls where many meet. The momentum's steps
    cross those, and shrink slowly. Each round takes up to twice as long as the last.
    """

    memory: int = static(10)
    stages: ClassVar[int] = 2
    retries: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("memory", self.memory, 1)

    @property
    def methods(self) -> tuple[Method, ...]:
        return Rescaled(method=LBFGS(memory=self.memory)), Momentum()

    def is_over_budget(self, state: _State, point: Point) -> Array:
        return (state.stage == 0) & (state.evaluations >> state.states[1].cycles > _FIRST_TURN)
