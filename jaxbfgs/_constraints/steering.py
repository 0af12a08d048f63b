"""Whether a constrained run ends, goes on, or begins a round with other weights.

A weight must exceed its multiplier, or the penalty's minimum is infeasible. One that exceeds it by
far makes a curved constraint a steep kink, along which a method crawls and gradients cancel early.

| finding | decision |
| --- | --- |
| a certificate that covers a feasible point | stop: `STATIONARY` |
| the best point settles, or runs away, outside some constraints | raise their weights |
| a multiplier is far below its weight | lower that weight, unless doing so last gained nothing |
| raising does not help, and no feasible point is known | minimize the violation alone |
| that has a certificate above zero | minimize the largest violation, and stop: `INFEASIBLE` |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import PAUSED, RUNNING
from jaxbfgs._constraints import estimates
from jaxbfgs._constraints.estimates import Scale, Shares
from jaxbfgs._constraints.penalty import (
    FEASIBILITY,
    LEAST_VIOLATION,
    OBJECTIVE,
    Notes,
    cost,
    is_feasible,
    offer,
    ranking,
)
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._driver import certificate
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Run, Support, Task
from jaxbfgs._numerics.arrays import as_int32, max_abs, select

# A weight is set to this multiple of its multiplier's estimate.
MARGIN = 2.5
# The factor of a raise. Those that do not halve the violation grow by it too, every second time.
_RAISE = 4.0
# The most by which one change multiplies or divides a weight, as estimates may be poor.
_LARGEST_CHANGE = 1e3
# A constraint that this share of the recent iterates violate on one side is not held by its weight.
_SATURATED = 0.9
# A multiplier below this share of its weight spoils the accuracy on a curved constraint.
_OVERWEIGHT = 0.02
# Below this share it slows a method there by more than a new round costs.
_CRAWLS = 0.08
# On a straight one only rounding suffers, so there the share is this power of it.
_STRAIGHT_DIGITS = 0.3
# The raises in a row that may fail to halve the violation before feasibility itself is in doubt.
_PATIENCE = 4
# A violation of this multiple of a constraint's slope, or of its last violation, gets a look.
CEILING = 10.0
# A certificate for the violation is trusted if that is still this share of what the round began with.
_RESOLVED = 1e-3
# A start on a bound where the objective has no value moves in by this share of the bound or the width.
_INWARD = 0.01
# Enough to raise a weight by the whole range of a float32, twice.
_MOST_ROUNDS = 40


class Steering(NamedTuple):
    """What a run remembers from round to round."""

    begins: Array  # whether a round is about to
    start: Array  # where
    rounds: Array
    weights: Array  # for the objective's rounds; zero until they are guessed
    multipliers: Array
    fruitless: Array  # raises in a row that did not halve the violation
    raised_at: Array  # the least relative violation at any raise
    lowered_at: Array  # the value at the last lowering
    waits: Array  # whether the stopping test waits for a feasible point
    resumed: Array  # whether this round has gone on past a certificate to find one
    stagnant: Array  # whether it gains little, beside what its best point's violation costs
    window_end: Array  # the iteration at which progress is next measured
    window_value: Array  # the value when it last was
    estimate_at: Array  # the iteration at which the multipliers are next estimated
    interval: Array  # between two such estimates
    floor: Array  # a feasible value so low that the problem is unbounded
    worth: Array  # for each entry, the violation that would buy the whole tolerance in value


def _first(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Array:
    """The code of the first case that holds."""
    code = as_int32(otherwise)
    for holds, value in reversed(cases):
        code = jnp.where(holds, as_int32(value), code)
    return code


def _shares(problem: Problem, run: Run, limits: Limits, certified: Array) -> Shares:
    """From the certificate if there is one, and else from the recent iterates."""
    recent, proof = estimates.recent_support(run.samples, limits, ~certified), run.reviews.support
    assert proof is not None
    extra = len(recent.weights) - len(proof.weights)
    proof = Support(
        jnp.concatenate([proof.x, recent.x[:extra]]),
        jnp.concatenate([proof.weights, jnp.zeros(extra, proof.weights.dtype)]),
    )
    return estimates.shares_of(problem, select(certified, proof, recent))


def _judged_anew(run: Run, limits: Limits, scale: Scale, shares: Shares) -> Notes:
    """The notes with tolerances for the best point, by which the incumbent may lose its standing."""
    notes, best = run.tally.notes, run.tally.aux
    # Where a multiplier is huge, even the rounding of a sum would be worth more than the tolerance.
    worth = limits.gap / (notes.round.weights * jnp.abs(shares.signed))
    worth = jnp.where(notes.round.goal == OBJECTIVE, worth, jnp.inf)
    worth = jnp.fmax(worth, 4 * limits.eps * scale.slope)
    tolerance = jnp.minimum(scale.rounding, worth)
    notes = notes._replace(steering=notes.steering._replace(worth=worth))
    ceiling = CEILING * jnp.maximum(scale.slope, jnp.abs(best.excess))
    violation = jnp.where(
        notes.violation == 0, ranking(notes.incumbent, tolerance), notes.violation
    )
    round_ = notes.round._replace(tolerance=tolerance, ceiling=ceiling)
    return offer(notes._replace(round=round_, violation=violation), best)


class Decision(NamedTuple):
    """The notes, and the run's status: PAUSED if a round begins."""

    notes: Notes
    status: Array


def decide(task: Task, run: Run, limits: Limits, scale: Scale) -> Decision:
    """Attend to a round that has ended or was interrupted. ``scale`` is that at its best point."""
    problem: Problem = task.objective  # type: ignore[assignment]
    before, best = run.tally.notes, run.tally.aux
    status = jnp.where(before.interrupted & (run.status != Status.STATIONARY), RUNNING, run.status)
    shares = _shares(problem, run, limits, status == Status.STATIONARY)
    notes = _judged_anew(run, limits, scale, shares)
    goal = notes.round.goal
    multipliers = jnp.where(
        goal == LEAST_VIOLATION, notes.steering.multipliers, notes.round.weights * shares.signed
    )
    notes = notes._replace(steering=notes.steering._replace(multipliers=multipliers))
    runaway = jnp.abs(best.excess) > jnp.maximum(before.round.ceiling, scale.slope / CEILING)
    run = run._replace(status=status, tally=run.tally._replace(notes=notes))
    return select(
        goal == OBJECTIVE,
        _after_objective(run, limits, scale, shares, runaway),
        _after_violation(run, problem.entries),
    )


def _after_objective(
    run: Run, limits: Limits, scale: Scale, shares: Shares, runaway: Array
) -> Decision:
    notes, best, value, status = run.tally.notes, run.tally.aux, run.tally.best.f, run.status
    steering, incumbent, weights = notes.steering, notes.incumbent, notes.round.weights
    ended, certified, share = status >= 0, status == Status.STATIONARY, jnp.abs(shares.signed)
    slack = 2 * limits.gap + certificate.value_rounding(limits, limits.centre.g)
    undercut = incumbent.f + cost(weights, incumbent) < value - slack
    covered = (notes.violation == 0) & (incumbent.f <= value + slack) & ~undercut
    violated = jnp.abs(best.excess) > notes.round.tolerance

    too_low = violated & ~covered & (runaway | (share > _SATURATED) & (steering.stagnant | ended))
    # A certificate with gradients from both sides of each limit needs only a few more digits.
    resumes = certified & ~covered & ~undercut & ~jnp.any(too_low) & ~steering.resumed
    too_low |= violated & ~covered & ended & ~resumes
    least = jnp.where(certified, _OVERWEIGHT, _CRAWLS)
    least = jnp.where(scale.straight, jnp.minimum(limits.eps**_STRAIGHT_DIGITS, least), least)
    too_high = (shares.outside > 0) & (share < least) & (value < steering.lowered_at - slack)
    too_high &= ~jnp.any(too_low) & (status != Status.UNBOUNDED)
    raises, lowers = jnp.any(too_low), jnp.any(too_high)

    relative = max_abs(best.excess / scale.slope)
    halved = relative < 0.5 * steering.raised_at
    fruitless = jnp.where(raises, jnp.where(halved, 0, steering.fruitless + 1), steering.fruitless)
    factor = jnp.minimum(_RAISE ** (1 + fruitless // 2).astype(value.dtype), _LARGEST_CHANGE)
    lowered = jnp.maximum(MARGIN * share, 1 / _LARGEST_CHANGE)
    weights *= jnp.where(too_low, factor, jnp.where(too_high, lowered, 1))

    undefined = status == Status.NONFINITE
    doubts = (notes.violation > 0) & (
        undefined & jnp.any(violated) | raises & (fruitless >= _PATIENCE)
    )
    unbounded = (notes.violation == 0) & (incumbent.f <= steering.floor)
    unbounded |= run.tally.lowest == -jnp.inf
    begins = (raises | lowers | doubts | ended & undercut) & ~unbounded
    stays = best.f + cost(weights, best) <= incumbent.f + cost(weights, incumbent)
    stays &= ~jnp.any(runaway) & (status != Status.UNBOUNDED) & ~doubts
    steering = steering._replace(
        start=jnp.where(stays, best.x, incumbent.x),
        weights=jnp.where(undefined, 0, weights),
        fruitless=fruitless,
        raised_at=jnp.where(raises & halved, relative, steering.raised_at),
        lowered_at=jnp.where(lowers, value, steering.lowered_at),
        waits=resumes | steering.waits & ~steering.stagnant,
        resumed=steering.resumed | resumes,
    )
    goal = as_int32(jnp.where(doubts, FEASIBILITY, OBJECTIVE))
    status = _first(
        (unbounded, Status.UNBOUNDED),
        (begins, PAUSED),
        (resumes, RUNNING),
        (certified & ~covered, Status.STALLED),
        otherwise=status,
    )
    return Decision(
        notes._replace(steering=steering, round=notes.round._replace(goal=goal)), status
    )


def _after_violation(run: Run, entries: int) -> Decision:
    notes, best, status = run.tally.notes, run.tally.aux, run.status
    found, last = notes.violation == 0, notes.round.goal == LEAST_VIOLATION
    ended = (status == Status.STATIONARY) | (status == Status.STALLED)
    again = ended & (run.tally.best.f < _RESOLVED)  # each round begins at 1
    proved = (status == Status.STATIONARY) | ended & last
    status = _first(
        (found, PAUSED),
        (ended & is_feasible(best.excess, notes.round.tolerance), Status.NONFINITE),
        (again | proved & ~last & (entries > 1), PAUSED),
        (proved, Status.INFEASIBLE),
        otherwise=status,
    )
    goal = _first((found, OBJECTIVE), (again, FEASIBILITY), otherwise=LEAST_VIOLATION)
    goal = jnp.where(status == PAUSED, goal, notes.round.goal)
    start = jnp.where(~found & (again | (notes.violation == jnp.inf)), best.x, notes.incumbent.x)
    steering = notes.steering._replace(start=start, fruitless=0 * notes.steering.fruitless)
    return Decision(
        notes._replace(steering=steering, round=notes.round._replace(goal=goal)), status
    )


def within_limits(task: Task, run: Run, decision: Decision) -> Run:
    """The run after a ``decision``, unless the target or a budget overrules it."""
    (notes, status), settings = decision, task.settings
    box = task.objective.box
    if box is not None:  # such as a logarithm, whose bound is zero
        x, (lower, upper) = run.tally.aux.x, box
        inward = jnp.where(x <= lower, 1, jnp.where(x >= upper, -1, 0)) * _INWARD
        inward *= jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)
        retries = (run.status == Status.NONFINITE) & (notes.steering.rounds == 1)
        steering = run.tally.notes.steering
        steering = steering._replace(start=x + inward, weights=jnp.zeros_like(steering.weights))
        again = Decision(run.tally.notes._replace(steering=steering), as_int32(PAUSED))
        notes, status = select(retries & (max_abs(inward) > 0), again, decision)
    goes_on = status < 0
    status = _first(
        (status == Status.STATIONARY, status),
        (run.tally.lowest == -jnp.inf, Status.UNBOUNDED),
        ((notes.violation == 0) & (notes.incumbent.f <= settings.f_target), Status.TARGET_REACHED),
        (goes_on & (run.nit >= settings.maxiter), Status.MAX_ITER),
        (goes_on & (run.tally.nfev >= settings.maxfev), Status.MAX_EVALS),
        ((status == PAUSED) & (notes.steering.rounds >= _MOST_ROUNDS), Status.STALLED),
        otherwise=status,
    )
    steering = notes.steering._replace(begins=status == PAUSED, stagnant=jnp.asarray(False))
    notes = notes._replace(steering=steering, interrupted=status == PAUSED)
    status = jnp.where((status == RUNNING) & run.failed, PAUSED, status)
    return run._replace(status=status, tally=run.tally._replace(notes=notes))
