"""Whether a constrained run ends, goes on, or begins a round with other weights.

A weight must exceed its multiplier, or the penalty's minimum is infeasible. One that exceeds it by
far makes a curved constraint a steep kink, along which a method crawls and gradients cancel early.

| finding | decision |
| --- | --- |
| a certificate that covers a feasible point | stop: `STATIONARY` |
| the same, but the run has not explored every direction | a round from aside, once for each value |
| no certificate, and no more descent | the same |
| the best point settles outside some constraints | raise their weights |
| it runs away from them | raise them, with lower ceilings, from the incumbent |
| a multiplier is far below its weight | lower that weight, unless doing so last gained nothing |
| raising does not help, and no feasible point is known | minimize the violation alone, and again from x0 |
| that has a certificate above zero | lower the largest violation, and stop: `INFEASIBLE` |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import PAUSED, RUNNING
from jaxbfgs._constraints import estimates
from jaxbfgs._constraints.estimates import Scale
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._constraints.state import FEASIBILITY, LEAST_VIOLATION, OBJECTIVE, Notes
from jaxbfgs._driver import certificate
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.phases import first_code
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Run, Settings
from jaxbfgs._numerics.arrays import as_int32, dot, generic_signed, max_abs, norm, select

# A weight is set to this multiple of its multiplier's estimate.
_MARGIN = 2.5
# The factor of a raise. Those that do not halve the violation grow by it too, every second time.
_RAISE = 4.0
# The most by which a weight changes at once without a certificate, as estimates may then be poor.
_LARGEST_CHANGE = 1e3
# With one, it may fall to this power of the rounding.
_LOWERED_DIGITS = 0.4
# A constraint that this share of the recent iterates violate on one side is not held by its weight.
_SATURATED = 0.9
# A multiplier below this share of its weight slows a method on a curved constraint by more than a
# new round costs. Below the second it also spoils a certificate there.
_CRAWLS, _SPOILS = 0.08, 0.02
# What is left of a violation's trace in `Watch.touched` after about one window.
_RECENT = 0.3
# The raises in a row that may fail to halve the violation before feasibility itself is in doubt.
_PATIENCE = 4
# A ceiling is this multiple of a constraint's slope, or of its violation if that is more.
_CEILING = 10.0
# Offsets make slopes too large for that, so each of the first few runaways divides them by this.
_NARROWING, _NARROWINGS = 30.0, 3
# A certificate for the violation is trusted if that is still this share of what the round began with.
_RESOLVED = 1e-3
# A round that checks for a saddle begins about this share of the scale of values above it.
_ASIDE = 0.1
# A start on a bound where the objective has no value moves in by this share of the bound or the width.
_INWARD = 0.01
# Enough to raise a weight by the whole range of a float32, twice.
_MOST_ROUNDS = 40


class Decision(NamedTuple):
    """The notes, and the run's status: PAUSED if a round begins."""

    notes: Notes
    status: Array


def _resolution(limits: Limits) -> Array:
    """The least difference of values that counts."""
    return limits.gap + certificate.value_rounding(limits, limits.centre.g)


def _narrowed(notes: Notes, scale: Scale) -> Array:
    times = jnp.minimum(notes.steering.runaways, _NARROWINGS).astype(scale.slope.dtype)
    return scale.slope / _NARROWING**times


def _ceiling(notes: Notes, scale: Scale) -> Array:
    ceiling = _CEILING * jnp.maximum(_narrowed(notes, scale), jnp.abs(scale.excess))
    return jnp.where(notes.round.goal == OBJECTIVE, ceiling, jnp.inf)


def for_round(notes: Notes, scale: Scale, g: Array) -> Notes:
    """The notes for a round at whose start the constraints have ``scale``.

    The first weights compare that with the objective's gradient ``g``. A round without the objective
    begins at the value 1.
    """
    steering, goal, violations = notes.steering, notes.round.goal, jnp.abs(scale.excess)
    change = norm(g * scale.size)
    guess = _MARGIN * jnp.where((change > 0) & (change < jnp.inf), change, 1) / scale.slope
    weights = jnp.where(steering.weights > 0, steering.weights, guess)
    relative = 1 / (scale.slope * dot(violations, 1 / scale.slope))
    alone = jnp.where(goal == FEASIBILITY, relative, 1 / max_abs(violations))
    return notes.with_steering(weights=weights).with_round(
        weights=jnp.where(goal == OBJECTIVE, weights, jnp.where(alone < jnp.inf, alone, 1)),
        tolerance=jnp.fmin(scale.rounding, steering.worth),
        ceiling=_ceiling(notes, scale),
    )


def decide(problem: Problem, run: Run, limits: Limits, scale: Scale) -> Decision:
    """Attend to a round that has ended or was interrupted. ``scale`` is that at its best point."""
    notes, best = run.tally.notes, run.tally.aux
    goal, weights = notes.round.goal, notes.round.weights
    certified = run.status == Status.STATIONARY
    status = jnp.where(notes.interrupted & ~certified, RUNNING, run.status)
    shares = estimates.shares_of(problem, estimates.support_of(run, limits, certified))
    far = jnp.maximum(notes.round.ceiling, _narrowed(notes, scale) / _CEILING)

    # Where a multiplier is huge, even the rounding of a sum would be worth more than the tolerance.
    multipliers = weights * shares.signed
    worth = jnp.where(goal == OBJECTIVE, _resolution(limits) / jnp.abs(multipliers), jnp.inf)
    multipliers = jnp.where(goal == LEAST_VIOLATION, notes.steering.multipliers, multipliers)
    tolerance = jnp.fmin(scale.rounding, worth)
    # These tolerances are for the best point, so the incumbent can only lose its standing by them.
    rank = jnp.where(notes.has_feasible, notes.incumbent.rank(tolerance), notes.rank)
    notes = notes._replace(rank=rank).with_steering(multipliers=multipliers, worth=worth)
    notes = notes.with_round(tolerance=tolerance, ceiling=_ceiling(notes, scale)).offered(best)
    run = run._replace(status=status, tally=run.tally._replace(notes=notes))
    return select(
        goal == OBJECTIVE,
        _after_objective(run, limits, scale, shares, jnp.abs(best.excess) > far),
        _after_violation(run, problem.entries),
    )


def _after_objective(
    run: Run, limits: Limits, scale: Scale, shares: estimates.Shares, runaway: Array
) -> Decision:
    notes, best, value, status = run.tally.notes, run.tally.aux, run.tally.best.f, run.status
    steering, incumbent, weights = notes.steering, notes.incumbent, notes.round.weights
    ended, certified, share = status >= 0, status == Status.STATIONARY, jnp.abs(shares.signed)
    slack = limits.gap + _resolution(limits)
    undercut = incumbent.merit(weights) < value - slack
    covered = notes.has_feasible & (incumbent.f <= value + slack) & ~undercut
    violated = (jnp.abs(best.excess) > notes.round.tolerance) & ~covered

    too_low = violated & (runaway | (share > _SATURATED) & (notes.watch.stagnant | ended))
    # A certificate with gradients from both sides of each limit needs only a few more digits.
    resumes = certified & ~covered & ~undercut & ~jnp.any(too_low) & ~steering.resumed
    too_low |= violated & ended & ~resumes
    is_new = value < steering.doubted_at - slack
    # A weight that barely suffices leaves the far side of its kink too flat to give evidence.
    retries = (status == Status.STALLED) & is_new
    too_low |= retries & (share > 1 / _MARGIN)
    raises, runs_away = jnp.any(too_low), jnp.any(too_low & runaway)
    # Under a weight that is far too high only rejected trials are outside. Then compare the slopes.
    guess = norm(best.g * scale.size) / (scale.slope * weights)
    hidden = ~certified & (shares.outside == 0) & (notes.watch.touched > _RECENT)
    share = jnp.where(hidden, guess, share)
    concludes = certified | (status == Status.STALLED)
    is_due = jnp.where(concludes, is_new, notes.watch.overdue)
    least = jnp.where(certified | hidden | raises, _SPOILS, _CRAWLS)
    too_high = ((shares.outside > 0) | hidden) & (share < least) & (is_due | raises) & ~runs_away
    lowers = jnp.any(too_high) & ~raises

    relative = max_abs(best.excess / scale.slope)
    halved = raises & (relative < 0.5 * steering.raised_at)
    fruitless = jnp.where(halved | lowers, 0, steering.fruitless + as_int32(raises))
    factor = jnp.minimum(_RAISE ** (1 + fruitless // 2).astype(value.dtype), _LARGEST_CHANGE)
    deepest = jnp.where(certified & ~raises, limits.eps**_LOWERED_DIGITS, 1 / _LARGEST_CHANGE)
    lowered = jnp.maximum(_MARGIN * share, deepest)
    weights *= jnp.where(too_low, factor, jnp.where(too_high, lowered, 1))

    undefined = status == Status.NONFINITE
    doubts = (
        undefined & jnp.any(violated)
        | (status == Status.UNBOUNDED)
        | raises & (fruitless >= _PATIENCE)
    )
    doubts &= ~notes.has_feasible
    stays = best.merit(weights) <= incumbent.merit(weights)
    stays &= ~runs_away & (status != Status.UNBOUNDED) & ~doubts
    # Along a curved constraint every straight probe rises, at a maximum too. A round from aside tells.
    steps_aside = certified & covered & run.reviews.confirming & is_new | retries
    aside = generic_signed(best.x.size, value.dtype, run.tally.nfev)
    aside *= _ASIDE * jnp.minimum(limits.scale / limits.slopes, limits.extent)
    notes = notes.with_steering(
        start=jnp.where(stays, best.x, incumbent.x) + jnp.where(steps_aside, aside, 0),
        weights=jnp.where(undefined, 0, weights),
        runaways=steering.runaways + as_int32(runs_away),
        fruitless=fruitless,
        raised_at=jnp.where(lowers, jnp.inf, jnp.where(halved, relative, steering.raised_at)),
        doubted_at=jnp.where(lowers & concludes | steps_aside, value, steering.doubted_at),
        resumed=steering.resumed | resumes,
    )
    notes = notes.with_watch(waits=resumes | notes.watch.waits & ~notes.watch.stagnant)
    status = first_code(
        (notes.has_feasible & (incumbent.f <= steering.floor), Status.UNBOUNDED),
        (raises | lowers | doubts | steps_aside | ended & undercut, PAUSED),
        (resumes, RUNNING),
        (certified & ~covered, Status.STALLED),
        otherwise=status,
    )
    return Decision(
        notes.with_round(goal=as_int32(jnp.where(doubts, FEASIBILITY, OBJECTIVE))), status
    )


def _after_violation(run: Run, entries: int) -> Decision:
    notes, best, status = run.tally.notes, run.tally.aux, run.status
    found, is_last = notes.has_feasible, notes.round.goal == LEAST_VIOLATION
    ended = (
        (status == Status.STATIONARY) | (status == Status.STALLED) | is_last & notes.watch.overdue
    )
    again = ended & (run.tally.best.f < _RESOLVED)
    # The objective may have led into a local minimum of the violation that x0 would avoid.
    returns = ended & ~again & ~notes.steering.returned
    proved = (status == Status.STATIONARY) | ended & is_last
    status = first_code(
        (found, PAUSED),
        (ended & best.is_within(notes.round.tolerance), Status.NONFINITE),  # or it would be found
        (again | returns | proved & ~is_last & (entries > 1), PAUSED),
        (proved, Status.INFEASIBLE),
        otherwise=status,
    )
    goal = first_code((found, OBJECTIVE), (again | returns, FEASIBILITY), otherwise=LEAST_VIOLATION)
    start = jnp.where(~found & (again | (notes.rank == jnp.inf)), best.x, notes.incumbent.x)
    notes = notes.with_round(goal=jnp.where(status == PAUSED, goal, notes.round.goal))
    start = jnp.where(returns & ~found, run.scales.start, start)
    returned = notes.steering.returned | returns
    return Decision(
        notes.with_steering(start=start, fruitless=as_int32(0), returned=returned), status
    )


def carry_out(problem: Problem, settings: Settings, run: Run, decision: Decision) -> Run:
    """The run after a ``decision``, unless its start, the target or a budget overrules that."""
    if problem.box is not None:  # as with a logarithm, whose bound is zero
        x, (lower, upper), notes = run.tally.aux.x, problem.box, run.tally.notes
        inward = _INWARD * jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)
        inward = jnp.where(x <= lower, inward, jnp.where(x >= upper, -inward, 0))
        retries = (run.status == Status.NONFINITE) & (notes.steering.rounds == 1)
        notes = notes.with_steering(start=x + inward, weights=jnp.zeros_like(notes.round.weights))
        decision = select(
            retries & (max_abs(inward) > 0), Decision(notes, as_int32(PAUSED)), decision
        )
    (notes, status), no = decision, jnp.asarray(False)
    status = first_code(
        (status == Status.STATIONARY, status),
        (run.tally.lowest == -jnp.inf, Status.UNBOUNDED),
        (notes.has_feasible & (notes.incumbent.f <= settings.f_target), Status.TARGET_REACHED),
        ((status < 0) & (run.nit >= settings.maxiter), Status.MAX_ITER),
        ((status < 0) & (run.tally.nfev >= settings.maxfev), Status.MAX_EVALS),
        ((status == PAUSED) & (notes.steering.rounds >= _MOST_ROUNDS), Status.STALLED),
        otherwise=status,
    )
    notes = notes._replace(interrupted=status == PAUSED).with_steering(begins=status == PAUSED)
    tally = run.tally._replace(notes=notes.with_watch(stagnant=no, overdue=no))
    return run._replace(
        status=jnp.where((status == RUNNING) & run.failed, PAUSED, status), tally=tally
    )
