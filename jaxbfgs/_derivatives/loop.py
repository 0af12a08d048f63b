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
from jaxbfgs._derivatives.kinks import Pieces
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._driver.state import default_tol, value_scale
from jaxbfgs._numerics.arrays import as_int32, is_finite, length, matmul, max_abs, put_row, unit

# The penalty is measured in this share of the scale of the values, so that a step of 1 stays local.
_UNIT = 1 / 64
# Samples rise by this many roundings of the value's terms, and at least by this share of them: a
# gradient beside a cone's apex is wrong by the rounding over that, and a Hessian by that itself.
_ROUNDINGS, _LEAST_SHARE = 24, 1e-11
# A kink is about to be left if its weaker side has less of its jump than the larger of these many
# roundings and this share.
_MARGIN_ROUNDINGS, _MARGIN = 1000, 5e-7
# A slope is clearly not zero at this many times that share.
_CLEAR = 4
# Newton steps shrink by this factor at least: by 0.44 at a quartic, and not at all across a kink.
_NEWTON_RATE = 0.7
# They end below this power of the rounding; or below the second once a kink was left, as
# the next would go back across it.
_NEWTON_DIGITS, _RELEASED_DIGITS = 0.4, 0.25
# A kink is left by this many levels, as a power of the rounding: by 1,000 in float64.
_RELEASE_DIGITS = -0.2
# Most answers take two rounds, and one more for each kink that the solver had wrong.
_ROUNDS = 12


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
    rounds: Array
    model: Model
    steps: Array
    gap: Array  # the most by which the run may have missed the least value
    level: Array  # of the next samples
    decrement: Array  # the most that the next Newton step may be
    largest: Array  # the curvature
    released: Array  # whether a kink was left
    descends: Array  # whether the next round only goes down to the kinks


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
        pieces = Pieces.none(x, _axes(steps))
        model = Model(*terms, pieces, pieces.weights(0 * x), pieces.is_kink, no, no)
        gap = jnp.maximum(task.tol, default_tol(penalty.eps)) / _UNIT
        status = as_int32(jnp.where(task.certified, PAUSED, 0))
        return _State(status, as_int32(0), model, steps, gap, gap / 4, _first_decrement(gap), zero, no, no)

    def step(self, task: Answer, state: _State, live: Array) -> _State:
        return state

    def run_steps(self, task: Answer, state: _State) -> _State:
        return state

    def handle_pause(self, task: Answer, state: _State, live: Array) -> _State:
        due = live & (state.status == PAUSED)
        return lax.cond(due, lambda state: _round(task, state), lambda state: state, state)

    def finish(self, task: Answer, state: _State) -> Model:
        return state.model


def _axes(steps: Array) -> Array:
    return jnp.eye(steps.size, dtype=steps.dtype) * steps[None]


def _round(task: Answer, state: _State) -> _State:
    penalty, level, steps = state.model.penalty(task.problem), state.level, state.steps
    eps, rounds = penalty.eps, state.rounds + 1
    margin, share = max(_MARGIN_ROUNDINGS * eps, _MARGIN), max(_ROUNDINGS * eps, _LEAST_SHARE)
    # Once a kink was left, the search must not take it back.
    weakest = jnp.where(state.released, _CLEAR * margin, margin / _MARGIN_ROUNDINGS).astype(level.dtype)
    pieces = kinks.find(penalty, state.model.pieces, level, weakest, state.gap, rounds, state.descends)
    pieces, bend = curvature.conjugate(penalty, pieces, steps, state.largest)

    is_flat = ~pieces.is_kink & ~bend.is_curved
    slopes = matmul(pieces.basis, pieces.first.g)
    enough = jnp.where(state.released, eps**_RELEASED_DIGITS, eps**_NEWTON_DIGITS)
    converged = bend.decrement <= jnp.maximum(enough, level)
    # A model that promises too much, or slopes where it is flat, lacks a kink.
    complete = converged | (bend.decrement <= state.decrement)
    complete &= max_abs(jnp.where(is_flat, slopes, 0)) <= _CLEAR * margin
    settled = (rounds > 1) & ~state.descends & complete & (pieces.mismatch <= level)
    due = settled & (converged | (rounds == _ROUNDS) & (bend.decrement**2 < level))
    sharp = sharpness.examine(penalty, pieces, bend.g, margin, due)
    done, leaves = due & sharp.holds, due & ~sharp.holds
    is_isolated = lax.cond(
        done & converged & ~jnp.any(is_flat),
        lambda: curvature.is_confirmed(penalty, pieces, steps, share),
        lambda: jnp.asarray(False),
    )

    level = jnp.maximum(
        share * (1 / _UNIT + length(pieces.slopes * pieces.x)), jnp.where(rounds > 1, level, 0)
    )
    downhill = matmul(unit(jnp.where(pieces.is_kink, 0, -slopes)), pieces.basis)
    away = eps**_RELEASE_DIGITS * level * jnp.where(leaves, sharp.direction, downhill)
    stays, descends = done | state.descends | state.released & converged, leaves | ~complete
    descends &= ~state.descends
    anew = descends | state.descends
    if DEBUG:
        import jax
        jax.debug.print("round {} k={} level={:.1e} mis={:.1e} dec={:.1e} flat={} compl={} due={} sharp={} iso={}", rounds, pieces.count, pieces.level, pieces.mismatch, bend.decrement, is_flat.sum(), complete, due, sharp.holds, is_isolated)
    model = state.model._replace(
        pieces=pieces._replace(
            x=pieces.x + jnp.where(descends, away, jnp.where(stays, 0, bend.newton)),
            basis=jnp.where(anew, _axes(steps), pieces.basis),
            others=put_row(pieces.others, 0, sharp.point),
        ),
        piece_weights=pieces.weights(bend.g),
        is_curved=bend.is_curved,
        has_value=done,
        is_isolated=is_isolated,
    )
    over = done | (rounds == _ROUNDS) | ~is_finite(model.pieces.x)
    progress = anew | (pieces.count != state.model.pieces.count) | (rounds == 1)
    return state._replace(
        status=as_int32(jnp.where(over, 0, PAUSED)),
        rounds=rounds,
        model=model,
        level=level,
        decrement=jnp.where(progress, _first_decrement(state.gap), _NEWTON_RATE * bend.decrement),
        largest=bend.largest,
        released=state.released | leaves,
        descends=descends,
    )


def _first_decrement(gap: Array) -> Array:
    """The certificate bounds what a Newton step can gain, though on a curved kink not tightly."""
    return 10 * jnp.sqrt(gap)
import os
DEBUG = bool(os.environ.get("DBG"))
