"""The line of each `SQP` iteration: its direction, and the merit function that falls along it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints import merit, subproblem
from jaxbfgs._constraints.sqp import Trial
from jaxbfgs._constraints.state import OBJECTIVE, Cut, Evaluation, Merit, Notes, with_notes
from jaxbfgs._constraints.subproblem import Solution
from jaxbfgs._driver import review
from jaxbfgs._driver.certificate import CANCELLED_DIGITS
from jaxbfgs._driver.phases import Phase, ask, enter
from jaxbfgs._driver.state import Run, Task, is_certified, is_far_out, value_scale
from jaxbfgs._methods.protocol import Step
from jaxbfgs._numerics.arrays import as_int32, dot, finite_sizes, matmul, max_abs, select
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import FAILED, SEARCHING, Line, Previous

# A penalty weight is between these multiples of its multiplier. Any excess over the first halves in
# each iteration, by Powell's rule.
_LEAST_WEIGHT, _MOST_WEIGHT = 1.5, 5.0
# The multiplier that removes a violation grows with the Hessian's estimate, which would in turn
# grow with the multiplier. So the Lagrangian takes at most this multiple of `Solution.usual`.
_MOST_MULTIPLIER = 2.0
# A trial is too long if a constraint's violation is this many times what its first-order terms explain.
_NONLINEARITY = 10.0
# Constraints that are inconsistent at a kink can have consistent linearizations. That shows as
# multipliers this many times their usual size, with steps that the search must shorten as much.
# After the second number of such steps, the method has failed.
_CONFLICT_RATIO, _CONFLICT_STEPS = 30.0, 10
# BFGS steps on the merit function are slow along a curved constraint, so they get only this many
# iterations for each unknown.
_PLAIN_ITERATIONS = 10


def _lagrangian_gradient(own: Merit, seen: Evaluation) -> Array:
    slopes = jnp.where(own.penalized, merit.penalty(own, seen)[1], own.multipliers)
    return merit.gradient(own, seen, slopes)


def as_trial(own: Merit, seen: Evaluation, value: Cut) -> Trial:
    """An evaluation on the line, where the merit function has ``value``."""
    point = Point(seen.x, value.f, merit.gradient(own, seen, merit.penalty(own, seen)[1]))
    blocked = jnp.any(~seen.holds & (own.multipliers == 0)) & ~own.plain
    return Trial(point, _lagrangian_gradient(own, seen), blocked)


def is_too_far(notes: Notes, seen: Evaluation) -> Array:
    """Whether the linearized constraints are so wrong at ``seen`` that a low value means nothing."""
    origin = notes.centre
    terms = matmul(finite_sizes(origin.J), jnp.abs(seen.x - origin.x) + jnp.abs(origin.x))
    terms += jnp.abs(origin.excess)
    return jnp.any((seen.violation > _NONLINEARITY * terms) & (terms > 0)) & ~notes.merit.plain


def with_new_merit(task: Task, run: Run, iterate: Evaluation, value: Any) -> Run:
    """Choose the best point anew, after the merit function has changed to ``value`` at the ``iterate``."""
    tally, notes = run.tally, run.tally.notes
    best: Any = merit.cut(task, notes, tally.aux)
    stays = (best.f <= value.f) & (jnp.all(tally.aux.holds) | notes.merit.plain)
    best, aux = select(stays, (best, tally.aux), (value, iterate))
    sizes = notes.sizes._replace(highest=jnp.fmax(notes.sizes.highest, iterate.f))
    # The weights say nothing of the objective's units, so they stay out of the span of the values.
    top = jnp.maximum(sizes.highest, best.f + jnp.abs(sizes.first - best.f))
    scales = run.scales._replace(top=jnp.where(notes.merit.goal == OBJECTIVE, top, run.scales.top))
    tally = tally._replace(best=best, aux=aux, lowest=best.f, notes=notes._replace(sizes=sizes))
    return run._replace(tally=tally, scales=scales)


def _reweighted(own: Merit, step: Solution) -> Merit:
    """The merit function for ``step``. While it holds the violations alone, its weights stay."""
    multipliers, usual = (each[: own.weights.size] for each in (step.multipliers, step.usual))
    least, most = _LEAST_WEIGHT * jnp.abs(multipliers), _MOST_MULTIPLIER * usual
    weights = jnp.clip((least + own.weights) / 2, least, _MOST_WEIGHT * jnp.maximum(least, usual))
    return own._replace(
        weights=jnp.where((least > 0) & (own.goal == OBJECTIVE), weights, own.weights),
        multipliers=jnp.where(least > 0, jnp.clip(multipliers, -most, most), 0),
    )


def _gain(own: Merit, at: Evaluation, step: Solution, used: Array) -> Array:
    """The fall of the merit function on the whole ``step``, were all functions linear."""
    ahead = at.shifted(step.change[: used.size])
    fall = jnp.where(used, merit.penalty(own, at)[0] - merit.penalty(own, ahead)[0], 0)
    # This form of the objective's fall, unlike g'd, is not a small difference of large terms.
    fall = dot(fall, jnp.ones_like(fall)) + dot(step.multipliers, step.change)
    return dot(step.z, step.z) + jnp.maximum(fall, 0)


def next_line(task: Task, run: Run) -> Run:
    """Solve the subproblem at the iterate and begin its search, or pause if it predicts little gain."""
    notes, state, problem = run.tally.notes, run.state, task.objective
    at, own = notes.iterate, notes.merit
    used = ~own.penalized & at.has_slopes
    g = merit.gradient(own, at, jnp.where(own.penalized, merit.penalty(own, at)[1], 0))
    step = subproblem.solve(state.T, g, at, used, merit.box_of(problem, notes), state.corral)
    sound = max_abs(step.multipliers) + max_abs(step.d) < jnp.inf
    own = select(sound, _reweighted(own, step), own)
    notes = notes._replace(merit=own, centre=at._replace(aux=None))
    value = merit.cut(task, notes, at)
    run = with_new_merit(task, with_notes(run, notes), at, value).with_evidence(value=value.f)
    gain = jnp.where(sound, _gain(own, at, step, used), 0)
    line = Line(Point(at.x, value.f, _lagrangian_gradient(own, at)), step.d, -gain)
    search = task.method.searcher.begin(line, Previous(state.search, state.line.slope))  # type: ignore[attr-defined]

    # Near a smooth minimum the gradient soon cancels by itself, which costs less than probes do.
    scales = run.scales.with_slope(merit.gradient_terms(own, at))
    left = line.origin.g + (0 if problem.box is None else step.multipliers[problem.entries :])
    residual = max_abs(jnp.where(scales.slopes > 0, left / scales.slopes, 0))
    converges = (residual < state.residual) & (residual > problem.gradient_eps**CANCELLED_DIGITS)
    nears = ~jnp.all(at.holds) & ~own.plain & (state.search.t == 1) & (2 * gain < -state.line.slope)
    waits = (residual < review.SMOOTH) & (converges | nears) & ~is_certified(run)
    expected = Step(search.t, jnp.where(waits, jnp.inf, gain), ~sound, line.origin)
    scale = value_scale(run.tally.best.f, scales.top - run.tally.best.f)
    pauses = review.is_due(task, run, expected, scale) & (search.outcome == SEARCHING)
    pauses |= is_far_out(run, at.x) & (own.goal == OBJECTIVE)

    # If the subproblem cannot reduce the violation, more steps will not reach a feasible point.
    failed = (step.share == 0) | pauses & (step.share < 1)
    in_conflict = jnp.any(jnp.abs(step.multipliers) > _CONFLICT_RATIO * step.usual) & (
        state.search.t * _CONFLICT_RATIO < 1
    )
    conflicts = jnp.maximum(state.conflicts + 2 * as_int32(in_conflict) - 1, 0)
    failed |= conflicts > _CONFLICT_STEPS
    is_late = run.nit - run.reviews.began > _PLAIN_ITERATIONS * (2 + at.x.size)
    failed |= own.plain & (own.goal == OBJECTIVE) & is_late
    state = state._replace(
        line=line,
        search=search._replace(outcome=jnp.where(failed, as_int32(FAILED), search.outcome)),
        has_line=jnp.asarray(True),
        z=step.z,
        longest=step.longest,
        residual=residual,
        conflicts=conflicts,
        corral=step.corral,
    )
    run = run._replace(state=state, scales=scales)
    return run.next((pauses & ~failed, enter(Phase.REVIEW)), otherwise=ask(Phase.SEARCH))
