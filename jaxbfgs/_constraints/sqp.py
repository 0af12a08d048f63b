"""Sequential quadratic programming: BFGS on the Lagrangian, with a search on the merit function.

The search brackets as weak Wolfe does, and goes no further than the next linearized constraint. The
update takes the Lagrangian's change of gradient. So smooth constraints add no kink, and the matrix
learns the kinks of the objective or of a constraint as it does without constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints import subproblem
from jaxbfgs._methods.line import SearchedMethod, start_factor
from jaxbfgs._methods.protocol import Context, Step
from jaxbfgs._numerics.arrays import (
    Flag,
    as_int32,
    both,
    dot,
    matmul,
    max_abs,
    outer,
    product,
    select,
)
from jaxbfgs._numerics.hull import Corral
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import FAILED, MOVED, Line, Search

# Powell's damping keeps this share of the curvature that the matrix had along the step.
_DAMPING = 0.2
# A subproblem with no more active rows than this is solved afresh, which compiles sooner.
_FEW_ROWS = 12


class State(NamedTuple):
    """The state of `SQP`. Its points have the merit function's value and the Lagrangian's gradient."""

    line: Line
    search: Search
    T: Array
    unscaled: Array  # whether T still has its guessed scale
    has_line: Array  # whether the line is that of the present iterate
    z: Array  # the direction is T'z
    longest: Array  # the step that reaches the next linearized constraint
    residual: Array  # the gradient at the line's origin, as a share of its terms
    conflicts: Array  # a running count of short steps with huge multipliers
    corral: Corral | None  # of the last subproblem, if it is large enough to gain from that


class Trial(NamedTuple):
    """What `SQP` is told of an evaluation."""

    point: Point  # of the merit function
    g: Array  # the gradient of the Lagrangian
    blocked: Array  # whether it violates a constraint that the direction did not expect to meet


@pytree_dataclass
class SQP(SearchedMethod):
    """The search and the update. The directions need the constraints, and come from `direction.py`."""

    rows: int = static(0)  # of its subproblem

    def footprint(self, size: int) -> int:
        return 4 * size * size + 8 * min(self.rows, size) * size

    def init(self, context: Context, point: Point, length: Array) -> State:  # type: ignore[override]
        state = self.restart(context, None, point, start_factor(context, point, length))
        return state._replace(unscaled=jnp.asarray(context.hess_inv0 is None))

    def restart(self, context: Context, state: State | None, point: Point, factor: Array) -> State:
        line, no = Line(point, point.g, jnp.zeros_like(point.f)), jnp.asarray(False)
        far, is_large = line.slope + jnp.inf, min(self.rows, point.x.size) > _FEW_ROWS
        corral = subproblem.no_corral(self.rows, point.x) if is_large else None
        return State(
            line, self.searcher.begin(line), factor, ~no, no, point.g, far, far, as_int32(0), corral
        )

    def observe(self, state: State, trial: Trial) -> State:  # type: ignore[override]
        line, t, c2 = state.line, state.search.t, self.searcher.c2  # type: ignore[attr-defined]
        search = self.searcher.observe(state.search, line, trial.point)
        # Inside a constraint the merit function may still fall, where the Lagrangian has turned.
        before, after = dot(line.origin.g, line.direction), dot(trial.g, line.direction)
        turned = (before < 0) & (after > c2 * before) | (t >= 1) & (after > c2 * line.slope)
        # Past the full step, another trial is worth its cost only if it can be twice as long.
        is_longest = t * jnp.where(t < 1, 1, 2) >= state.longest
        ends = (search.memory[0] == t) & (turned | trial.blocked | is_longest)
        search = search._replace(
            outcome=jnp.where(ends, as_int32(MOVED), search.outcome),
            t=jnp.where(ends, t, jnp.minimum(search.t, jnp.where(t < 1, 1, state.longest))),
            point=trial.point._replace(g=trial.g),
        )
        return state._replace(search=search)

    def advance(self, context: Context, state: State, active: Flag) -> tuple[State, Step]:  # type: ignore[override]
        line, search, z = state.line, state.search, state.z
        failed = (search.outcome == FAILED) | (max_abs(search.point.x - line.origin.x) == 0)
        moved = both(active, ~failed)
        factor = jnp.where(moved, self.scale_factor(state, moved), 1)  # type: ignore[arg-type]
        # This is `updates.bfgs_factored` on the scaled T, in the coordinates in which the step is t z.
        Ty, zz, t = matmul(state.T, search.point.g - line.origin.g), dot(z, z), search.t
        curvature, expected = dot(z, Ty), t * zz / factor
        lacks = curvature < _DAMPING * expected
        share = jnp.where(lacks, (1 - _DAMPING) * expected / (expected - curvature), 1)
        Ty, root = share * Ty + (1 - share) * t / factor * z, jnp.sqrt(factor)
        curvature = dot(z, Ty)
        Tq = root / curvature * Ty - jnp.sqrt(t / curvature / zz) * z
        usable = moved & (max_abs(Tq) < jnp.inf)
        state = state._replace(
            line=line._replace(origin=select(moved, search.point, line.origin)),
            T=jnp.where(usable, root * state.T - outer(Tq, line.direction), state.T),
            unscaled=state.unscaled & ~moved,
            has_line=state.has_line & ~moved,
        )
        # The gain is left infinite, since the next subproblem predicts it better and triggers the
        # test.
        return state, Step(t, jnp.full_like(t, jnp.inf), failed, search.point)

    def hess_inv(self, state: State) -> Array:
        return product(state.T.T, state.T)
