"""From a certified answer to the model that is differentiated, as a program for the batch layer.

Each round finds the kinks and moves onto them. The first does so from afar, and the later ones from
as near as rounding allows.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, Program
from jaxbfgs._derivatives import decision, kinks, scales
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._derivatives.pieces import Pieces, redundancy
from jaxbfgs._derivatives.state import Answer, Model, State
from jaxbfgs._driver.state import default_tol, value_scale
from jaxbfgs._numerics.arrays import as_int32, max_abs

# Most answers take two rounds, and each kink that the solver had wrong two or three more.
_ROUNDS = 20


@dataclasses.dataclass(frozen=True)
class Examination(Program):
    """Finds the `Model` of an `Answer`. Each round is a pause."""

    def init(self, task: Answer) -> State:
        problem, x, x0 = task.problem, task.x, task.problem.inside(task.x0)
        zero, no = jnp.zeros_like(task.f), jnp.asarray(False)
        multipliers = jnp.concatenate([*map(jnp.ravel, task.multipliers), jnp.zeros(0, x.dtype)])
        span = jnp.abs(problem.objective.graph(x0, problem.objective.operands)[0] - task.f)
        scale = value_scale(task.f, jnp.where(span < jnp.inf, span, 1))
        unit = scales.UNIT * jnp.where(scale > 0, scale, 1)
        penalty = ExactPenalty(problem, 2 * jnp.abs(multipliers), 0 * x, unit)

        def measured() -> tuple[Any, Array]:
            weighted, steps = scales.scaled(penalty, x, x0)
            return weighted[1:], steps

        terms, steps = lax.cond(task.certified, measured, lambda: (penalty[1:], jnp.ones_like(x)))
        pieces = Pieces.none(x, jnp.eye(x.size, dtype=x.dtype) * steps[None])
        unweighted = jnp.zeros(len(pieces.points) + len(pieces.others), x.dtype)
        weights, bound_weights, unit = terms
        model = Model(
            weights,
            bound_weights,
            unit,
            pieces,
            pieces.weights(0 * x),
            unweighted,
            pieces.is_kink,
            no,
            no,
        )
        gap = jnp.maximum(task.tol, default_tol(penalty.eps)) / scales.UNIT
        search, decrement = decision.first_search(penalty, gap), decision.first_decrement(gap)
        status = as_int32(jnp.where(task.certified, PAUSED, 0))
        return State(status, model, steps, search, no, as_int32(0), decrement, zero, no)

    def step(self, task: Answer, state: State, live: Array) -> State:
        return state

    def run_steps(self, task: Answer, state: State) -> State:
        return state

    def handle_pause(self, task: Answer, state: State, live: Array) -> State:
        due = live & (state.status == PAUSED)
        return lax.cond(due, lambda state: _round(task, state), lambda state: state, state)

    def finish(self, task: Answer, state: State) -> Model:
        model = state.model
        penalty = model.penalty(task.problem)
        return model._replace(redundancy=redundancy(penalty, model.pieces, model.has_value))


def _round(task: Answer, state: State) -> State:
    penalty, old, search = state.model.penalty(task.problem), state.model.pieces, state.search
    pieces = kinks.find(penalty, old.x, old.basis, search)
    state = state._replace(
        status=as_int32(jnp.where(search.seed < _ROUNDS, PAUSED, 0)),
        search=search._replace(seed=search.seed + 1, lead=jnp.zeros_like(old.x)),
    )
    # The Hessian costs most, and can wait while x is only being moved onto the kinks.
    only_moves = (max_abs(search.lead) > 0) | (search.seed == 1) & (pieces.rank > 0)
    moved = state._replace(
        model=state.model._replace(pieces=pieces),
        search=state.search._replace(level=decision.least_level(penalty, pieces)),
        is_fine=jnp.asarray(True),
    )
    return lax.cond(only_moves, lambda: moved, lambda: decision.judge(penalty, state, pieces))
