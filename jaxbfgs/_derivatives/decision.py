"""After a search for kinks: accept its pieces, or choose where and how to search next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives import curvature, sharpness
from jaxbfgs._derivatives.curvature import Curvature
from jaxbfgs._derivatives.kinks import Search
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.scales import UNIT
from jaxbfgs._derivatives.state import State
from jaxbfgs._numerics.arrays import as_int32, dot, is_finite, length, matmul, max_abs, put_row

# The last samples rise by this many roundings of the value's terms, and at least by this share of
# them. Beside a cone's apex a gradient is wrong by the rounding over that, and a Hessian by that.
_ROUNDINGS, _LEAST_SHARE = 24, 1e-11
# Samples that were too near x to cross all kinks are next this much further out.
_FURTHER = 16
# A kink is about to be left if its weaker side has less of its jump than this many roundings, or
# than this share. A slope is clearly not zero at this many times as much.
_MARGIN_ROUNDINGS, _MARGIN, _CLEAR = 1000, 5e-7, 4
# A kink is left by this power of the rounding, in levels: by 1,000 in float64.
_RELEASE_DIGITS = -0.2
# A Newton step of this length need not be taken: it is under a millionth of what doubles the value.
_SHORT_STEP = 5e-6
# Newton steps shrink at least by this factor: by 0.44 at a quartic, and not at all across a kink.
_NEWTON_RATE = 0.7


def _margin(penalty: ExactPenalty) -> float:
    return max(_MARGIN_ROUNDINGS * penalty.eps, _MARGIN)


def _share(penalty: ExactPenalty) -> float:
    return max(_ROUNDINGS * penalty.eps, _LEAST_SHARE)


def least_level(penalty: ExactPenalty, pieces: Pieces) -> Array:
    """The least rise of the penalty that rounding leaves distinct, beside these pieces."""
    return _share(penalty) * (1 / UNIT + length(pieces.slopes * pieces.x))


def first_search(penalty: ExactPenalty, gap: Array) -> Search:
    """For an answer whose value is at most ``gap`` above the least."""
    margin = jnp.full_like(gap, _margin(penalty) / _MARGIN_ROUNDINGS)
    return Search(gap / 4, margin, gap, as_int32(1), jnp.zeros_like(penalty.bound_weights))


def first_decrement(gap: Array) -> Array:
    """The longest Newton step that the certificate leaves credible. A missed kink gives about 1."""
    return jnp.minimum(100 * jnp.sqrt(gap), 0.3)


class _Fit(NamedTuple):
    """How well the pieces describe a minimum."""

    tilt: Array  # the slope along each flat row
    is_flat: Array
    is_level: Array  # whether there is no such slope
    is_modest: Array  # whether the Newton step is credible
    converged: Array
    meets: Array  # whether x was on all their kinks

    @property
    def is_complete(self) -> Array:
        return self.is_modest & self.is_level

    @property
    def holds(self) -> Array:
        return self.is_complete & self.meets


def _fit(penalty: ExactPenalty, state: State, pieces: Pieces, bend: Curvature) -> _Fit:
    is_flat, same = ~pieces.is_kink & ~bend.is_curved, pieces.rank == state.model.pieces.rank
    tilt = jnp.where(is_flat, matmul(pieces.basis, pieces.first.g), 0)
    # Once a kink was left, a step would go back across it.
    enough = jnp.maximum(_SHORT_STEP, pieces.level) * jnp.where(state.released, _FURTHER, 1)
    converged = bend.decrement <= enough
    longest = jnp.where(same, state.decrement, first_decrement(state.search.gap))
    is_level, is_modest = max_abs(tilt) <= _CLEAR * _margin(penalty), bend.decrement <= longest
    return _Fit(
        tilt, is_flat, is_level, is_modest | converged, converged, pieces.mismatch <= pieces.level
    )


def judge(penalty: ExactPenalty, state: State, pieces: Pieces) -> State:
    """The state after a round that found ``pieces``. It is over if that was the last."""
    pieces, bend = curvature.conjugate(penalty, pieces, state.steps, state.largest)
    fit, is_last = _fit(penalty, state, pieces, bend), state.status >= 0
    # Where the Hessian vanishes Newton's method is slow, but the value's derivative needs little.
    due = fit.converged | is_last & (bend.decrement**2 < pieces.level)
    due &= fit.holds & (state.is_fine | (pieces.rank == 0))
    sharp = sharpness.examine(penalty, pieces, bend.g, _margin(penalty), due)
    has_value = due & sharp.holds
    # The differences must reach past the minimum, where the Hessian may jump.
    reach = jnp.where(state.released, 0, 4 * bend.decrement)
    is_isolated, is_certain = lax.cond(
        has_value & fit.converged & ~jnp.any(fit.is_flat),
        lambda: curvature.confirm(penalty, pieces, state.steps, _share(penalty), reach),
        lambda: (jnp.asarray(False), jnp.asarray(True)),
    )
    model = state.model._replace(
        pieces=pieces._replace(others=put_row(pieces.others, 0, sharp.point)),
        piece_weights=pieces.weights(bend.g),
        is_curved=bend.is_curved,
        has_value=has_value,
        is_isolated=is_isolated,
    )
    accepted = state._replace(status=as_int32(0), model=model)
    leaves = jnp.where(due & ~sharp.holds, sharp.direction, 0)
    over = has_value & is_certain | is_last
    return lax.cond(
        over, lambda: accepted, lambda: _again(penalty, state, pieces, bend, fit, leaves)
    )


def _again(
    penalty: ExactPenalty, state: State, pieces: Pieces, bend: Curvature, fit: _Fit, leaves: Array
) -> State:
    """Set up the next round. ``leaves`` is zero, or a direction off a kink that does not rise."""
    old, search, releases = state.model.pieces, state.search, max_abs(leaves) > 0
    # Pieces fail to fit if x is off many kinks, which wider samples cure, or if it is near others
    # than those of the minimum, which descent cures. The two take turns.
    failed = ~fit.holds & (state.is_fine | fit.is_complete)
    widens = failed & (state.failures % 2 == 0)
    descends, least = releases | failed & ~widens, least_level(penalty, pieces)
    wider = _FURTHER * jnp.fmax(pieces.mismatch, pieces.level)
    wider = jnp.clip(wider, search.gap / 4, _FURTHER**2 * search.gap)

    lead = jnp.where(fit.is_modest, pieces.basis[0], bend.newton / bend.decrement)
    lead = jnp.where(fit.is_level, lead, matmul(-fit.tilt / dot(fit.tilt, fit.tilt), pieces.basis))
    lead = jnp.where(releases, leaves, jnp.where(descends, lead, 0))
    x = jnp.where(fit.is_modest, pieces.x, old.x)
    x += jnp.where(fit.is_complete & ~releases & ~(state.released & fit.converged), bend.newton, 0)
    x += least * jnp.where(releases, penalty.eps**_RELEASE_DIGITS, _FURTHER) * lead
    # A kink shows best along the flat rows, so they grow until their slope is 1.
    stretch = jnp.where(fit.is_flat & ~fit.is_level, jnp.minimum(max_abs(fit.tilt), 1), 1)
    basis = pieces.basis / stretch[:, None]
    pieces = pieces._replace(x=x, basis=jnp.where(is_finite(basis), basis, old.basis))
    decrement = _NEWTON_RATE * bend.decrement
    return state._replace(
        status=jnp.where(is_finite(x), state.status, 0),
        model=state.model._replace(pieces=pieces),
        search=search._replace(
            level=jnp.where(widens, wider, least),
            # The search must not take back a kink that was left.
            margin=jnp.where(releases, _CLEAR * _margin(penalty), search.margin),
            lead=lead,
        ),
        is_fine=~widens,
        failures=state.failures + as_int32(failed),
        decrement=jnp.where(fit.holds & state.is_fine, decrement, first_decrement(search.gap)),
        largest=bend.largest,
        released=state.released | releases,
    )
