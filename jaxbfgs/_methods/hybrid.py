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
from jaxbfgs._methods.protocol import Context, Method, Step
from jaxbfgs._methods.rescaled import Rescaled
from jaxbfgs._numerics.arrays import Flag, as_int32, select
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point

_STAGES = (
    FactoredBFGS(),
    Shor(),
    Rescaled(method=Bundle()),
    Rescaled(method=GradientSampling()),
)


class _State(NamedTuple):
    stage: Array
    evaluations: Array  # evaluations in this stage
    retried: Array  # whether BFGS has had its restart in this round
    states: tuple[Any, ...]


@pytree_dataclass
class Hybrid(Method):
    """BFGS, then the r-algorithm, the bundle method and gradient sampling, and round again.

    A stage ends when it fails or has used its share of evaluations, which catches slow progress.
    The run ends as soon as any stage proves stationarity, so an easy problem sees only BFGS.
    """

    stages: ClassVar[int] = len(_STAGES)
    is_random: ClassVar[bool] = True
    suits_lockstep: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not self.safeguards:
            raise ValueError("Hybrid works by restarting, so it needs safeguards=True.")

    def footprint(self, size: int) -> int:
        return sum(stage.footprint(size) for stage in _STAGES)

    def init(self, context: Context, point: Point, length: Array) -> _State:
        # The later stages begin with a restart, so their first states need only the shapes.
        starts = (functools.partial(stage.init, context) for stage in _STAGES[1:])
        later = (jax.eval_shape(start, point, length) for start in starts)
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), tuple(later))
        states = (_STAGES[0].init(context, point, length), *blank)
        return _State(as_int32(0), as_int32(0), jnp.asarray(False), states)

    def restart(self, context: Context, state: _State, point: Point, factor: Array) -> _State:
        again = (state.stage == 0) & ~state.retried & ~_is_over_budget(state, point)
        stage = jnp.where(again, 0, (state.stage + 1) % len(_STAGES))
        state = _State(stage, as_int32(0), again, state.states)
        return _change(state, lambda m, own: (m.restart(context, own, point, factor), None))[0]

    def iterate(self, state: _State) -> Point:
        return _read(state, lambda method, own: method.iterate(own))

    def wants_trial(self, state: _State) -> Array:
        return _read(state, lambda method, own: method.wants_trial(own))

    def trial(self, state: _State) -> tuple[Array, Array]:
        return _read(state, lambda method, own: method.trial(own))

    def observe(self, state: _State, point: Point) -> _State:
        state = _change(state, lambda method, own: (method.observe(own, point), None))[0]
        return state._replace(evaluations=state.evaluations + 1)

    def advance(self, context: Context, state: _State, active: Flag) -> tuple[_State, Step]:
        state, step = _change(state, lambda method, own: method.advance(context, own, active))
        return state, step._replace(failed=step.failed | _is_over_budget(state, step.sample))

    def hess_inv(self, state: _State) -> Array:
        return _STAGES[0].hess_inv(state.states[0])


def _is_over_budget(state: _State, point: Point) -> Array:
    return state.evaluations > 2000 + 200 * point.x.size


def _read(state: _State, ask: Callable[[Method, Any], Any]) -> Any:
    """The current stage's answer to a cheap question."""
    answer = ask(_STAGES[0], state.states[0])
    for index in range(1, len(_STAGES)):
        answer = select(state.stage == index, ask(_STAGES[index], state.states[index]), answer)
    return answer


def _change(state: _State, act: Callable[[Method, Any], tuple[Any, Any]]) -> tuple[_State, Any]:
    """Let the current stage alone change its state."""

    def branch(index: int, states: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        own, report = act(_STAGES[index], states[index])
        return (*states[:index], own, *states[index + 1 :]), report

    branches = [functools.partial(branch, index) for index in range(len(_STAGES))]
    states, report = lax.switch(state.stage, branches, state.states)
    return state._replace(states=states), report
