"""From an answer to the system that is differentiated, as a program for the batch layer.

It is Newton's method on an active set. Each round finds the limits and kinks at x, and moves onto
them. If x was on them already, it solves the linearized conditions for a minimum there.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, Program
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives import active, double, newton, scales
from jaxbfgs._derivatives.lagrangian import UNIT, Lagrangian, joined
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.state import Answer, State, System
from jaxbfgs._driver.result import Derivative
from jaxbfgs._driver.state import default_tol, value_scale
from jaxbfgs._numerics.arrays import as_int32, is_finite, length
from jaxbfgs._objective.function import Point

# Most answers take two to four rounds, and each kink or limit that the solver had wrong four more.
_ROUNDS = 100
# The apex of a cone is sought this many times as far away as x was last moved.
_REACH = 8
# The equations are solved once they are missed by this share of the level, which is about their
# rounding, or once the miss no longer shrinks by this factor.
_EXACT, _SHRINKS = 5e-5, 4


@dataclasses.dataclass(frozen=True)
class Examination(Program):
    """Finds the `System` of an `Answer`. Each round is a pause."""

    def init(self, task: Answer) -> State:
        return double.call(_first_state, *task, keep=True)

    def step(self, task: Answer, state: State, live: Array) -> State:
        return state

    def run_steps(self, task: Answer, state: State) -> State:
        return state

    def handle_pause(self, task: Answer, state: State, live: Array) -> State:
        def round_(state: State) -> State:
            return double.call(_round, task.problem, state, keep=True)

        return lax.cond(live & (state.status == PAUSED), round_, lambda state: state, state)

    def finish(self, task: Answer, state: State) -> System:
        return state.system


def _first_state(*task: Any) -> State:
    problem, x0, tol, x, f, multipliers, is_settled = Answer(*task)
    x0, zero = problem.inside(x0), jnp.zeros_like(f)
    span = jnp.abs(problem.objective.graph(x0, problem.objective.operands)[0] - f)
    scale = value_scale(f, jnp.where(span < jnp.inf, span, 1))
    given = joined(problem, zero, jnp.concatenate([*map(jnp.ravel, multipliers), x[:0]]))
    lagrangian = Lagrangian(problem, jnp.sign(given), given, UNIT * jnp.where(scale > 0, scale, 1))
    x = scales.off_singular_bounds(lagrangian, x)
    # The solver leaves x exactly on its active bounds, and gives other limits a multiplier.
    (lower, upper), at = lagrangian.limits, joined(problem, x, jnp.nan)
    sides = jnp.where((at == lower) | (lower == upper), -1, lagrangian.sides)
    lagrangian = lagrangian._replace(sides=jnp.where(at == upper, 1, sides))
    unit, steps = scales.measured(lagrangian, x, x0, is_settled)
    status = jnp.where(is_settled, Derivative.UNRESOLVED, Derivative.UNSOLVED)
    pieces = Pieces.none(x, steps, Point(x, zero, 0 * x), sides.size)
    gap = jnp.maximum(tol, default_tol(problem.eps)) / UNIT + problem.eps * length(x / steps)
    return State(
        as_int32(jnp.where(is_settled, PAUSED, 0)),
        System.of(lagrangian._replace(unit=unit), pieces, status),
        steps,
        value=f / unit,
        gap=gap,
        rounds=as_int32(0),
        moved=gap,
        reach=gap,
        lead=0 * x,
        decrement=zero + newton.LONGEST,
        largest=zero,
        released=jnp.asarray(False),
    )


def _round(problem: Problem, state: State) -> State:
    lagrangian, x = state.system.lagrangian(problem), state.system.pieces.x
    here = scales.Scales.at(lagrangian, x, state.steps)
    level = lagrangian.share * (1 / UNIT + length(x / state.steps))
    search = active.Search(here, level, jnp.maximum(state.reach, level), state.rounds, state.lead)
    lagrangian, pieces, limits, is_feasible = active.find(lagrangian, x, search)
    # Near a cone's apex even a small error in x turns the gradients, so rounds go on while it
    # shrinks.
    is_least = (pieces.moved <= _EXACT * level) | (_SHRINKS * pieces.moved > state.moved)
    is_on_equations = is_feasible & is_least & (pieces.moved <= level / active.MISS_RATIO)
    # The kinks of a constraint show only once it has a multiplier.
    rough = lagrangian.unit * jnp.nan_to_num(pieces.weights(pieces.first.g)[1])
    multipliers = jnp.where(lagrangian.multipliers == 0, rough, lagrangian.multipliers)
    x = here.moved(x, pieces.x - x, 0.0, lagrangian.share)
    state = state._replace(
        status=as_int32(jnp.where((state.rounds < _ROUNDS) & is_finite(x), PAUSED, 0)),
        system=state.system.at(lagrangian._replace(multipliers=multipliers), x),
        rounds=state.rounds + 1,
        moved=pieces.moved,
        reach=jnp.minimum(_REACH * pieces.moved, state.gap),
        lead=jnp.zeros_like(x),
    )
    # The Hessian costs most, and can wait while x is only being moved onto the equations.
    return lax.cond(
        is_on_equations,
        lambda: newton.after_newton_step(lagrangian, state, search, pieces, limits),
        lambda: state,
    )
