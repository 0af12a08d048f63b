"""Newton's step on an active set, and what follows from its residual.

The system is accepted if the residual is at most 1, and no direction leaves the active set without a
rise. Otherwise the next round begins with the step, or with a line along a direction of descent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives import curvature, sharpness, undefined
from jaxbfgs._derivatives.active import Limits, Search
from jaxbfgs._derivatives.lagrangian import ROUNDINGS, Lagrangian, joined
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.state import State, System
from jaxbfgs._driver.result import Derivative
from jaxbfgs._numerics.arrays import as_int32, length, matmul, max_abs, select

# A Newton step is trusted up to this length, as a missed kink gives a length of about 1, and while
# each step is shorter than the last by this factor. At a quartic the factor is 0.44, and across a
# kink it is 1.
LONGEST, _RATE = 0.1, 0.7
# To release a kink or a limit, x moves off it by this many levels.
_RELEASE = 300
# A minimum whose value is this many gaps from the answer is not the one that the user was given.
_FARTHEST = 256


class _Step(NamedTuple):
    x: Array
    lagrangian: Lagrangian  # with the new multipliers
    tilt: Array  # the slope along each flat row, where there is no step
    relative: Array  # the largest move, over the distance to a singular bound
    residual: Array  # the largest of these and of the step's length, over the tolerance


def _step(
    old: Lagrangian,
    state: State,
    search: Search,
    pieces: Pieces,
    limits: Limits,
    bend: curvature.Curvature,
) -> _Step:
    x, here = pieces.x, search.scales
    tolerance = jnp.maximum(old.tolerance, ROUNDINGS * old.eps / old.share * search.level)
    tilt = jnp.where(pieces.is_free & ~bend.is_curved, matmul(pieces.basis, pieces.first.g), 0)
    # The multipliers of the equations are found anew, so that parallel entries share theirs evenly.
    # That of a linear entry has no part in the Hessian or in any kink, so it needs none otherwise.
    is_linear = joined(old.problem, True, old.problem.linear)
    given = jnp.where((pieces.rows >= 0) | is_linear, old.multipliers, 0)
    found = pieces.weights(old.unit * bend.g - matmul(given, limits.normals))[1]
    new = old._replace(multipliers=old.multipliers - given + found)
    pulls = jnp.stack([new.signed - old.multipliers, new.signed]) * limits.sizes[None] / old.unit
    change = jnp.where(is_linear, 0, pulls[0] / (1 + jnp.abs(pulls[1])))
    stepped = here.moved(x, bend.newton, LONGEST * state.steps, old.share)
    relative = max_abs((stepped - x) / (jnp.abs(here.away) + old.share / tolerance * jnp.abs(x)))
    misses = jnp.concatenate([jnp.stack([bend.decrement, relative]), tilt, change])
    return _Step(stepped, new, tilt, relative, max_abs(misses) / tolerance)


def after_newton_step(
    lagrangian: Lagrangian, state: State, search: Search, pieces: Pieces, limits: Limits
) -> State:
    """The state after a round whose equations hold at x."""
    here, level = search.scales, search.level
    # The basis was built from tangent planes at the first kink's point, so evaluate there. That
    # matters near a cone's apex.
    centre = select(jnp.any(pieces.is_kink), pieces.first.x, pieces.x)
    pieces = pieces._replace(first=lagrangian.cut_at(centre, pieces.points[0]))
    pieces, bend = curvature.conjugate(lagrangian, pieces, here.steps, state.largest)
    step = _step(lagrangian, state, search, pieces, limits, bend)
    is_last, is_tilted = state.status >= 0, max_abs(step.tilt) > lagrangian.tolerance
    # Where the Hessian vanishes Newton's method is slow, but the value's derivative needs little.
    due = (step.residual <= 1) | is_last & (bend.decrement**2 < level) & ~is_tilted
    off = sharpness.leaving_direction(lagrangian, pieces, limits, bend.g, level, due)
    leaves, is_flat = max_abs(off) > 0, jnp.any(pieces.is_free & ~bend.is_curved)
    # The differences must reach past the minimum, where the Hessian may jump.
    reach = jnp.where(state.released, 0, 4 * bend.decrement)
    is_isolated, is_certain = lax.cond(
        (step.residual <= 1) & ~leaves & ~is_flat,
        lambda: curvature.confirm(lagrangian, pieces, here, reach),
        lambda: (jnp.asarray(False), jnp.asarray(True)),
    )

    def accept() -> State:
        status = jnp.where(is_isolated, Derivative.EXISTS, Derivative.NO_CURVATURE)
        status = jnp.where(is_flat, Derivative.NOT_UNIQUE, status)
        is_same = jnp.abs(pieces.first.f - state.value) <= _FARTHEST * state.gap
        system = System(
            as_int32(jnp.where(is_same, status, Derivative.UNRESOLVED)),
            *step.lagrangian[1:],
            pieces,
            pieces.weights(bend.g)[0],
            bend.is_curved,
            limits.sizes,
            *undefined.redundancy(lagrangian, pieces, limits, level),
        )
        return state._replace(status=as_int32(0), system=system)

    def go_on() -> State:
        # A step that is not trusted gives only the direction of a line, which ends at any kink.
        is_trusted = due | (bend.decrement <= state.decrement) | (step.relative > LONGEST)
        lead = jnp.where(is_trusted, 0, bend.newton / bend.decrement)
        lead = jnp.where(is_tilted, matmul(-step.tilt / length(step.tilt), pieces.basis), lead)
        lead = jnp.where(leaves, off, lead)
        leads, slopes = max_abs(lead) > 0, matmul(limits.normals, lead) / limits.sizes
        is_left = (lagrangian.sides * slopes < -lagrangian.tolerance) & (
            limits.lower < limits.upper
        )
        kept = select(is_trusted & ~is_tilted, step.lagrangian, lagrangian)
        kept = kept._replace(sides=jnp.where(is_left, 0, kept.sides))
        shorter = _RATE * jnp.maximum(bend.decrement, lagrangian.tolerance)
        return state._replace(
            system=state.system.at(kept, select(leads, pieces.x + _RELEASE * level * lead, step.x)),
            moved=state.gap,
            reach=jnp.where(leads, state.gap, jnp.minimum(bend.decrement**2, state.gap)),
            lead=lead,
            decrement=jnp.where(leads, LONGEST, shorter),
            largest=bend.largest,
            released=state.released | leaves,
        )

    return lax.cond(due & ~leaves & (is_certain | is_last), accept, go_on)
