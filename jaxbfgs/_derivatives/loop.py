"""From an answer to the system that is differentiated, as a program for the batch layer.

It is Newton's method on an active set. Each round finds the limits and kinks at x, and solves the
linearized conditions for a minimum on them. It ends once the *residual* of those is at most 1, and
no direction leaves them without a rise.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, Program
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives import active, curvature, double, scales, sharpness, undefined
from jaxbfgs._derivatives.active import Limits, Search
from jaxbfgs._derivatives.lagrangian import Lagrangian, joined
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.scales import Scales
from jaxbfgs._derivatives.system import System
from jaxbfgs._driver.result import Derivative
from jaxbfgs._driver.state import default_tol, value_scale
from jaxbfgs._numerics.arrays import as_int32, dot, is_finite, length, matmul, max_abs, select
from jaxbfgs._objective.function import Point

# Most answers take two or three rounds, and each kink or limit that the solver had wrong three more.
_ROUNDS = 40
# The Lagrangian is measured in this share of the scale of the values, so that a step stays local.
_UNIT = 1 / 64
# The samples rise by this share of the value's terms. Beside a cone's apex a gradient is wrong by the
# rounding over that, and a Hessian by that.
_LEVEL = 1e-11
# A slope or a Newton step of this size is zero: it is under a millionth of what doubles the value.
_TOLERANCE = 5e-6
# A kink or a limit is left by this many levels.
_RELEASE = 300
# Newton steps shrink at least by this factor: by 0.44 at a quartic, and not at all across a kink.
_NEWTON_RATE = 0.7
# Nor is one trusted that is longer than this. A missed kink gives about 1.
_LONGEST_NEWTON = 0.1
# A minimum whose value is this many gaps from the answer is not the one that the user was given.
_FARTHEST = 256


class Answer(NamedTuple):
    """The task: a problem, and what a run found."""

    problem: Problem
    x0: Array
    tol: Array
    x: Array
    f: Array
    multipliers: tuple[Array, ...]
    is_settled: Array  # whether the run ended by itself, where it could not go down


class State(NamedTuple):
    """Between two rounds. The next starts from the point and the multipliers of the system."""

    status: Array
    system: System
    steps: Array
    rounds: Array
    value: Array  # the solver's
    gap: Array  # the most by which that should be above the least
    moved: Array  # as in the `Pieces` of the last round
    reach: Array  # as in `Search`
    lead: Array
    decrement: Array  # the longest that the next Newton step may be
    largest: Array  # the curvature so far
    released: Array  # whether a kink or a limit was left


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


def _first_state(problem: Problem, *found: Any) -> State:
    _, x0, tol, x, f, multipliers, is_settled = Answer(problem, *found)
    x0, zero = problem.inside(x0), jnp.zeros_like(f)
    span = jnp.abs(problem.objective.graph(x0, problem.objective.operands)[0] - f)
    scale = value_scale(f, jnp.where(span < jnp.inf, span, 1))
    given = jnp.concatenate([*map(jnp.ravel, multipliers), jnp.zeros(0, x.dtype)])
    given = joined(problem, zero, given)
    lagrangian = Lagrangian(problem, jnp.sign(given), given, _UNIT * jnp.where(scale > 0, scale, 1))
    lower, upper = lagrangian.limits
    at = joined(problem, x, jnp.nan)  # the solver leaves x exactly on its active bounds
    sides = jnp.where((at == lower) | (lower == upper), -1, jnp.where(at == upper, 1, jnp.sign(given)))
    lagrangian = lagrangian._replace(sides=sides)
    unit, steps = lax.cond(
        is_settled, lambda: scales.measured(lagrangian, x, x0), lambda: (lagrangian.unit, x * 0 + 1)
    )
    pieces = Pieces.none(x, steps, Point(x, zero, 0 * x), sides.size)
    status = jnp.where(is_settled, Derivative.UNRESOLVED, Derivative.UNSOLVED)
    system = System.of(lagrangian._replace(unit=unit), pieces, status)
    gap, no = jnp.maximum(tol, default_tol(problem.eps)) / _UNIT, jnp.asarray(False)
    paused = as_int32(jnp.where(is_settled, PAUSED, 0))
    return State(paused, system, steps, as_int32(0), f / unit, gap, gap, gap, 0 * x, zero + _LONGEST_NEWTON, zero, no)


def _share(lagrangian: Lagrangian) -> float:
    return max(24 * lagrangian.eps, _LEVEL)


def _tolerance(lagrangian: Lagrangian) -> float:
    return max(4000 * lagrangian.eps, _TOLERANCE)


def _round(problem: Problem, state: State) -> State:
    lagrangian, x = state.system.lagrangian(problem), state.system.pieces.x
    here = Scales.at(lagrangian, x, state.steps)
    level = _share(lagrangian) * (1 / _UNIT + length(x / state.steps))
    reach = jnp.maximum(state.reach, level)
    search = Search(here, level, reach, _tolerance(lagrangian), state.rounds, state.lead)
    pieces, sides, limits = active.find(lagrangian, x, search)
    # An entry that has no equation stays held only if the others keep it at its limit.
    below, above = limits.excess(pieces, level)
    is_tight = active.depends(limits, pieces, here.steps) & (jnp.minimum(below, above) <= 1)
    sides = jnp.where(pieces.rows >= 0, sides, jnp.where(is_tight, jnp.where(below < above, -1, 1), 0))
    lagrangian = lagrangian._replace(sides=sides.astype(x.dtype))
    is_violated = jnp.any(jnp.minimum(below, above) < -1)
    # Beside a cone's apex a miss turns the gradients, so a small one is mended once more.
    missed = jnp.minimum(jnp.maximum(pieces.moved, state.moved), active.STILL**2 * pieces.moved)
    is_still = (missed <= level / active.STILL) & ~is_violated
    onto = here.moved(x, pieces.x - x, 0.0, lagrangian.eps)
    # The kinks of a constraint show only once it has a multiplier.
    rough = lagrangian.unit * jnp.nan_to_num(pieces.weights(pieces.first.g)[1])
    multipliers = jnp.where(lagrangian.multipliers == 0, rough, lagrangian.multipliers)
    state = state._replace(
        status=as_int32(jnp.where((state.rounds < _ROUNDS) & is_finite(onto), PAUSED, 0)),
        system=state.system.at(lagrangian._replace(multipliers=multipliers), onto),
        rounds=state.rounds + 1,
        moved=pieces.moved,
        reach=jnp.minimum(8 * pieces.moved, state.gap),
        lead=jnp.zeros_like(x),
    )
    _dbg("round {} rank {} kinks {} moved/level {} viol {} sing {} mu {} {}", state.rounds, pieces.rank, pieces.is_kink.sum(), pieces.moved / level, is_violated, here.is_singular.sum(), lagrangian.multipliers[-2:], sides[-2:])
    # The Hessian costs most, and can wait while x is only being moved onto the equations.
    return lax.cond(is_still, lambda: _newton(lagrangian, state, search, pieces, limits), lambda: state)


def _dbg(*a):
    import os, jax
    if os.environ.get("DBG"): jax.debug.print(*a)


def _newton(
    lagrangian: Lagrangian, state: State, search: Search, pieces: Pieces, limits: Limits
) -> State:
    """The state after a round whose equations hold at x: accepted, or with a step or a lead."""
    problem, here, tolerance = lagrangian.problem, search.scales, search.flat
    pieces, bend = curvature.conjugate(lagrangian, pieces.carried(lagrangian), here.steps, state.largest)
    is_flat = pieces.is_free & ~bend.is_curved
    tilt = jnp.where(is_flat, matmul(pieces.basis, pieces.first.g), 0)
    # The multipliers of the equations are found anew, so that parallel entries share theirs evenly.
    given = jnp.where(pieces.rows >= 0, lagrangian.multipliers, 0)
    found = pieces.weights(lagrangian.unit * bend.g - matmul(given, limits.normals))[1]
    solved = lagrangian._replace(multipliers=lagrangian.multipliers - given + found)
    x = pieces.x
    stepped = here.moved(x, bend.newton, _LONGEST_NEWTON * state.steps, lagrangian.eps)
    following = state.system.at(solved, stepped)

    # The multiplier of a linear entry has no part in the Hessian or in any kink.
    is_linear = joined(problem, True, problem.linear)
    pulls = jnp.stack([following.multipliers - lagrangian.multipliers, following.multipliers])
    change, size = jnp.abs(pulls) * limits.sizes[None] / lagrangian.unit
    relative = (stepped - x) / (jnp.abs(here.away) + 16 * lagrangian.eps / tolerance * jnp.abs(x))
    misses = [bend.decrement[None], tilt, relative, jnp.where(is_linear, 0, change / (1 + size))]
    noise = lagrangian.eps / _share(lagrangian) * search.level
    residual = max_abs(jnp.concatenate(misses)) / jnp.maximum(tolerance, 24 * noise)

    is_last = state.status >= 0
    # Where the Hessian vanishes Newton's method is slow, but the value's derivative needs little.
    is_near = is_last & (bend.decrement**2 < search.level) & (max_abs(tilt) <= tolerance)
    due = (residual <= 1) | is_near
    off = sharpness.way_off(lagrangian, pieces, limits, bend.g, search.level, due)
    leaves = max_abs(off) > 0
    is_minimum = due & ~leaves
    # The differences must reach past the minimum, where the Hessian may jump.
    reach = jnp.where(state.released, 0, 4 * bend.decrement)
    is_isolated, is_certain = lax.cond(
        is_minimum & (residual <= 1) & ~jnp.any(is_flat),
        lambda: curvature.confirm(lagrangian, pieces, here, _share(lagrangian), reach),
        lambda: (jnp.asarray(False), jnp.asarray(True)),
    )
    _dbg("   dec {} tilt {} rel {} mu {} flat {} leaves {} iso {} {} rank {}", bend.decrement, max_abs(tilt), max_abs(relative), jnp.max(jnp.abs(misses[3]), initial=0), is_flat.sum(), leaves, is_isolated, is_certain, pieces.rank)

    def accept() -> State:
        others, needless = undefined.redundancy(lagrangian, pieces, limits, search.level)
        status = jnp.where(is_isolated, Derivative.EXISTS, Derivative.NO_CURVATURE)
        status = jnp.where(jnp.any(is_flat), Derivative.NOT_UNIQUE, status)
        is_same = jnp.abs(pieces.first.f - state.value) <= _FARTHEST * state.gap
        status = jnp.where(is_same, status, Derivative.UNRESOLVED)
        system = System.of(solved, pieces, status)._replace(
            weights=pieces.weights(bend.g)[0], sizes=limits.sizes, others=others, redundancy=needless, is_curved=bend.is_curved
        )
        return state._replace(status=as_int32(0), system=system)

    def go_on() -> State:
        is_tilted = max_abs(tilt) > tolerance
        # A step that is not trusted gives only the direction of a line, which ends at any kink.
        is_trusted = (bend.decrement <= state.decrement) | (max_abs(relative) > _LONGEST_NEWTON) | due
        lead = jnp.where(is_trusted, 0, bend.newton / bend.decrement)
        lead = jnp.where(is_tilted, matmul(-tilt / length(tilt), pieces.basis), lead)
        lead = jnp.where(leaves, off, lead)
        leads, slopes = max_abs(lead) > 0, matmul(limits.normals, lead) / limits.sizes
        is_left = (lagrangian.sides * slopes < -sharpness.MARGIN) & (limits.lower < limits.upper)
        multipliers = select(is_trusted & ~is_tilted, solved.multipliers, lagrangian.multipliers)
        kept = solved._replace(sides=jnp.where(is_left, 0, solved.sides), multipliers=multipliers)
        onto = jnp.where(leads, x + _RELEASE * search.level * lead, stepped)
        return state._replace(
            system=state.system.at(kept, onto),
            reach=jnp.where(leads, state.gap, jnp.minimum(bend.decrement**2, state.gap)),
            moved=state.gap,
            lead=lead,
            decrement=jnp.where(leads, _LONGEST_NEWTON, _NEWTON_RATE * jnp.maximum(bend.decrement, tolerance)),
            largest=bend.largest,
            released=state.released | leaves,
        )

    return lax.cond(is_minimum & (is_certain | is_last), accept, go_on)
