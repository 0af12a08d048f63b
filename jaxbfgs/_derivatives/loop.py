"""From a certified answer to the model that is differentiated, as a program for the batch layer.

Each round finds the kinks, moves onto them, and takes a Newton step along them. The model stands once
a round finds nothing left to do.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import PAUSED, Program
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives import curvature, kinks, scales, sharpness
from jaxbfgs._derivatives.kinks import Pieces, Search
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._driver.state import default_tol, value_scale
from jaxbfgs._numerics.arrays import as_int32, dot, is_finite, length, matmul, max_abs, put_row

# The penalty is measured in this share of the scale of the values, so that a step of 1 stays local.
_UNIT = 1 / 64
# The last samples rise by this many roundings of the value's terms, and at least by this share of
# them. A gradient beside a cone's apex is wrong by the rounding over that, and a Hessian by that.
_ROUNDINGS, _LEAST_SHARE = 24, 1e-11
# Samples that were too near x to cross all kinks are next this much further out.
_FURTHER = 16
# A kink is about to be left if its weaker side has less of its jump than this many roundings, or
# than this share. A slope is clearly not zero at this many times as much.
_MARGIN_ROUNDINGS, _MARGIN, _CLEAR = 1000, 5e-7, 4
# A kink is left by this power of the rounding, in levels: by 1,000 in float64.
_RELEASE_DIGITS = -0.2
# Newton steps end below this power of the rounding; or below the second once a kink was left, as
# the next would go back across it.
_NEWTON_DIGITS, _RELEASED_DIGITS = 0.4, 0.25
# They shrink at least by this factor: by 0.44 at a quartic, and not at all across a missed kink.
_NEWTON_RATE = 0.7
# Most answers take two rounds, and each kink that the solver had wrong two or three more.
_ROUNDS = 20


class Answer(NamedTuple):
    """The task: a problem, and what a run found."""

    problem: Problem
    x0: list[Array]
    tol: Array
    x: list[Array]
    f: Array
    multipliers: tuple[Array, ...]
    certified: Array


class Model(NamedTuple):
    """The result."""

    weights: Array  # these three complete the `ExactPenalty`
    bound_weights: Array
    unit: Array
    pieces: Pieces
    piece_weights: Array
    is_curved: Array
    has_value: Array  # whether the weighted pieces are stationary, and give the value's derivative
    is_isolated: Array  # whether they give that of the minimizer too

    def penalty(self, problem: Problem) -> ExactPenalty:
        """That of ``problem``."""
        return ExactPenalty(problem, self.weights, self.bound_weights, self.unit)


class _State(NamedTuple):
    status: Array
    model: Model
    steps: Array
    search: Search  # of the next round, whose seed counts the rounds
    is_fine: Array  # whether its level is the least
    failures: Array  # rounds whose pieces did not fit
    decrement: Array  # the longest that the next Newton step may be
    largest: Array  # the curvature
    released: Array  # whether a kink was left


@dataclasses.dataclass(frozen=True)
class Examination(Program):
    """Finds the `Model` of an `Answer`. Each round is a pause."""

    def init(self, task: Answer) -> _State:
        problem, flatten = task.problem, task.problem.layout.flatten
        x, x0 = flatten(task.x), problem.inside(flatten(task.x0))
        zero, no = jnp.zeros_like(task.f), jnp.asarray(False)
        weights = jnp.concatenate([*map(jnp.ravel, task.multipliers), zero[None]])
        penalty = ExactPenalty(problem, 2 * jnp.abs(weights[: problem.entries]), 0 * x, zero + 1)
        span = jnp.abs(problem.objective.graph(x0, problem.objective.operands)[0] - task.f)
        scale = value_scale(task.f, jnp.where(span < jnp.inf, span, 1))
        penalty = penalty._replace(unit=_UNIT * jnp.where(scale > 0, scale, 1))

        def measured() -> tuple[Any, Array]:
            weighted, steps = scales.scaled(penalty, x, x0)
            return weighted[1:], steps

        terms, steps = lax.cond(task.certified, measured, lambda: (penalty[1:], 1 + 0 * x))
        pieces = Pieces.none(x, jnp.eye(x.size, dtype=x.dtype) * steps[None])
        model = Model(*terms, pieces, pieces.weights(0 * x), pieces.is_kink, no, no)
        gap = jnp.maximum(task.tol, default_tol(penalty.eps)) / _UNIT
        search = Search(gap / 4, zero + _margin(penalty) / _MARGIN_ROUNDINGS, gap, as_int32(1), 0 * x)
        status = as_int32(jnp.where(task.certified, PAUSED, 0))
        return _State(status, model, steps, search, no, as_int32(0), _first_decrement(gap), zero, no)

    def step(self, task: Answer, state: _State, live: Array) -> _State:
        return state

    def run_steps(self, task: Answer, state: _State) -> _State:
        return state

    def handle_pause(self, task: Answer, state: _State, live: Array) -> _State:
        due = live & (state.status == PAUSED)
        return lax.cond(due, lambda state: _round(task, state), lambda state: state, state)

    def finish(self, task: Answer, state: _State) -> Model:
        return state.model


def _margin(penalty: ExactPenalty) -> float:
    return max(_MARGIN_ROUNDINGS * penalty.eps, _MARGIN)


def _share(penalty: ExactPenalty) -> float:
    return max(_ROUNDINGS * penalty.eps, _LEAST_SHARE)


def _first_decrement(gap: Array) -> Array:
    """The certificate bounds what a Newton step can gain, though not tightly. A missed kink gives 1."""
    return jnp.minimum(100 * jnp.sqrt(gap), 0.3)


def _round(task: Answer, state: _State) -> _State:
    penalty, old, search = state.model.penalty(task.problem), state.model.pieces, state.search
    pieces = kinks.find(penalty, old.x, old.basis, search)
    counted = state._replace(
        status=as_int32(jnp.where(search.seed < _ROUNDS, PAUSED, 0)),
        search=search._replace(seed=search.seed + 1, lead=jnp.zeros_like(old.x)),
    )
    descended = counted._replace(model=state.model._replace(pieces=pieces))
    return lax.cond(max_abs(search.lead) > 0, lambda: descended, lambda: _judge(penalty, counted, pieces))


def _judge(penalty: ExactPenalty, state: _State, pieces: Pieces) -> _State:
    """Accept ``pieces``, or set up the next round."""
    old, (level, _, gap, *_), eps, margin = state.model.pieces, state.search, penalty.eps, _margin(penalty)
    pieces, bend = curvature.conjugate(penalty, pieces, state.steps, state.largest)
    is_flat = ~pieces.is_kink & ~bend.is_curved
    tilt = jnp.where(is_flat, matmul(pieces.basis, pieces.first.g), 0)
    is_level = max_abs(tilt) <= _CLEAR * margin
    enough = jnp.where(state.released, eps**_RELEASED_DIGITS, eps**_NEWTON_DIGITS)
    converged = bend.decrement <= jnp.maximum(enough, level)
    # A model that promises too much lacks a kink.
    is_modest = converged | (bend.decrement <= jnp.where(pieces.count == old.count, state.decrement, _first_decrement(gap)))
    fits = is_modest & is_level & (pieces.mismatch <= level)
    # Where the Hessian vanishes, Newton's method is slow; but the value's derivative needs none.
    due = state.is_fine & fits & (converged | (state.status >= 0) & (bend.decrement**2 < level))
    sharp = sharpness.examine(penalty, pieces, bend.g, margin, due)
    done, leaves = due & sharp.holds, due & ~sharp.holds
    is_isolated = lax.cond(
        done & converged & ~jnp.any(is_flat),
        lambda: curvature.is_confirmed(penalty, pieces, state.steps, _share(penalty)),
        lambda: jnp.asarray(False),
    )

    # Pieces fail to fit if x is off many kinks, which wider samples cure, or if it is near others
    # than those of the minimum, which descent cures. The two take turns.
    is_complete = is_modest & is_level
    failed = ~fits & (state.is_fine | is_complete)
    widens = failed & (state.failures % 2 == 0)
    descends = leaves | failed & ~widens
    least = _share(penalty) * (1 / _UNIT + length(pieces.slopes * pieces.x))
    wider = jnp.clip(_FURTHER * jnp.fmax(pieces.mismatch, level), gap / 4, _FURTHER**2 * gap)
    downhill = jnp.where(is_level, bend.newton / bend.decrement, matmul(-tilt / dot(tilt, tilt), pieces.basis))
    lead = jnp.where(leaves, sharp.direction, jnp.where(is_complete, pieces.basis[0], downhill))
    basis = pieces.basis / jnp.where(is_flat & ~is_level, jnp.minimum(max_abs(tilt), 1), 1)[:, None]
    x = jnp.where(is_modest, pieces.x, old.x)
    x += jnp.where(is_complete & ~due & ~(state.released & converged), bend.newton, 0)
    x += jnp.where(descends, least * jnp.where(leaves, eps**_RELEASE_DIGITS, _FURTHER) * lead, 0)
    if DEBUG:
        import jax
        jax.debug.print("round {} k={} level={:.1e} mis={:.1e} dec={:.1e} flat={} fits={} due={} sharp={} iso={} desc={}", state.search.seed-1, pieces.count, pieces.level, pieces.mismatch, bend.decrement, is_flat.sum(), fits, due, sharp.holds, is_isolated, descends)
    model = state.model._replace(
        pieces=pieces._replace(
            x=x,
            basis=jnp.where(is_finite(basis), basis, old.basis),
            others=put_row(pieces.others, 0, sharp.point),
        ),
        piece_weights=pieces.weights(bend.g),
        is_curved=bend.is_curved,
        has_value=done,
        is_isolated=is_isolated,
    )
    return state._replace(
        status=jnp.where(done | ~is_finite(x), 0, state.status),
        model=model,
        search=state.search._replace(
            level=jnp.where(widens, wider, least),
            # Once a kink was left, the search must not take it back.
            margin=jnp.where(leaves, _CLEAR * margin, state.search.margin),
            lead=jnp.where(descends, lead, 0),
        ),
        is_fine=~widens,
        failures=state.failures + as_int32(failed),
        decrement=jnp.where(fits & state.is_fine, _NEWTON_RATE * bend.decrement, _first_decrement(gap)),
        largest=bend.largest,
        released=state.released | leaves,
    )
import os
DEBUG = bool(os.environ.get("DBG"))
