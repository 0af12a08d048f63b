"""What follows when the driver would end a constrained run.

| the driver's finding | decision |
| --- | --- |
| a certificate that covers a feasible point | move that onto its active bounds, and stop |
| the point under test is infeasible, and the method does not linearize | raise the weights, and start again |
| the start is on a bound, and has no value | start again a little inside |
| no more descent, and no feasible point is known | minimize the violation alone, and again from x0 |
| that has fallen far | go back to the objective |
| that has a certificate above zero | lower the largest violation, and stop: `INFEASIBLE` |
"""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import RUNNING
from jaxbfgs._constraints import projection
from jaxbfgs._constraints.problem import clipped
from jaxbfgs._constraints.starts import PLAIN_WEIGHT
from jaxbfgs._constraints.state import FEASIBILITY, LEAST_VIOLATION, OBJECTIVE, Notes, with_notes
from jaxbfgs._driver.decision import Decision
from jaxbfgs._driver.phases import Phase, Request, Turn, enter, first_code
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import Run, Task, is_far_out
from jaxbfgs._numerics.arrays import as_int32, max_abs, select

# The factor by which a weight rises when the merit function's minimum violates its constraint.
_WEIGHT_GROWTH = 10.0
# A weight this many times its multiplier makes a curved constraint so steep a kink that gradients
# cancel before the minimum.
_MOST_WEIGHT_RATIO = 50.0
# Enough starts to raise a weight by the whole range of a float32.
_MOST_STARTS = 40
# At most this many starts may seek a better answer once the run has one.
_OPTIONAL_STARTS = 5
# Of this many starts in a row, the last minimizes the violation alone. The others raise the
# weights.
_RESTORATION_PERIOD = 4
# A start on a bound where the objective has no value moves in by this share of the bound or the width.
_INWARD = 0.01


def _inward(task: Task, x: Array) -> Array:
    if task.objective.box is None:
        return jnp.zeros_like(x)
    lower, upper = task.objective.box
    inward = _INWARD * jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)
    return jnp.where(x <= lower, inward, jnp.where(x >= upper, -inward, 0))


def _diverges(run: Run) -> Array:
    """Whether a feasible point is so low, or so far out, that the problem is unbounded."""
    notes = run.tally.notes
    far_out = is_far_out(run, notes.incumbent.x, 0.75) & (notes.incumbent.f < notes.sizes.first)
    return notes.has_feasible & (far_out | (notes.incumbent.f <= notes.starts.floor))


def _after_objective(task: Task, run: Run, status: Array) -> tuple[Notes, Array, Array]:
    """The notes, the status, which is RUNNING for a new start, and the point of that start."""
    notes, best, linearizes = run.tally.notes, run.tally.aux, task.observer.linearizes
    incumbent, tested, weights = notes.incumbent, notes.tested, notes.merit.weights
    certified, feasible = status == Status.STATIONARY, notes.has_feasible
    found = jnp.abs(tested.multipliers[: task.objective.entries])
    covered = feasible & (
        jnp.abs(incumbent.penalized_value(found) - tested.value) <= 2 * tested.slack
    )
    covered |= not task.objective.entries
    is_unbounded = status == Status.UNBOUNDED
    ended = certified & ~covered | (status == Status.STALLED) | is_unbounded

    too_low = ~best.holds & ended
    too_high = (
        (found > 0)
        & (weights > _MOST_WEIGHT_RATIO * found)
        & (certified | ended)
        & ~jnp.any(too_low)
    )
    too_high &= notes.merit.penalized & (notes.starts.number < _OPTIONAL_STARTS)
    weights = jnp.where(
        too_low, _WEIGHT_GROWTH * weights, jnp.where(too_high, PLAIN_WEIGHT * found, weights)
    )
    has_lower = certified & ~covered & feasible & (incumbent.f < tested.value)
    retries = jnp.any(too_high) | has_lower | jnp.any(too_low) & (not linearizes)

    undefined, inward = status == Status.NONFINITE, _inward(task, best.x)
    moves_in = undefined & (notes.starts.number == 0) & (max_abs(inward) > 0)
    may_raise = (not linearizes) & ((notes.starts.number + 1) % _RESTORATION_PERIOD > 0)
    restores = (
        ~feasible & (ended & ~(retries & may_raise) | undefined & ~jnp.all(best.holds)) & ~moves_in
    )
    # Along a curved constraint the iterates are never feasible, but a point beside them may be.
    is_ahead = linearizes & (status == Status.STALLED) & (notes.starts.number < _OPTIONAL_STARTS)
    is_ahead &= best.penalized_value(found) < incumbent.f - run.evidence.limits.nearby
    follows = (is_unbounded | is_ahead) & jnp.any(too_low) & ~may_raise
    stays = (
        ~is_unbounded
        & ~has_lower
        & (best.penalized_value(weights) <= incumbent.penalized_value(weights))
    )
    stays |= follows | (notes.rank == jnp.inf)
    start = jnp.where(moves_in, best.x + inward, jnp.where(stays, best.x, incumbent.x))
    status = first_code(
        (is_unbounded & jnp.all(best.holds), Status.UNBOUNDED),
        (moves_in | restores | follows | retries, RUNNING),
        (ended, Status.STALLED),
        otherwise=status,
    )
    goal = as_int32(jnp.where(restores | follows, FEASIBILITY, OBJECTIVE))
    return notes.with_merit(goal=goal, weights=jnp.where(undefined, 0, weights)), status, start


def _after_violation(task: Task, run: Run, status: Array) -> tuple[Notes, Array, Array]:
    """As `_after_objective`. The driver reports a violation that has fallen far as UNBOUNDED."""
    notes, best, feasible = run.tally.notes, run.tally.aux, run.tally.notes.has_feasible
    is_last, fell = notes.merit.goal == LEAST_VIOLATION, status == Status.UNBOUNDED
    ended = (status == Status.STATIONARY) | (status == Status.STALLED) | fell & is_last
    holds = jnp.all(best.holds)
    # The objective may have led into a local minimum of the violation that x0 would avoid.
    returns = ended & ~feasible & ~notes.starts.returned
    again = fell & ~is_last & ~holds
    again &= is_far_out(run, best.x, 0.5) | ~feasible & (
        notes.starts.returned | ~(best.f < jnp.inf)
    )
    resumes = ~again & (fell & ~is_last | ended & feasible)
    proved = (status == Status.STATIONARY) | ended & is_last
    # A point that meets the constraints and is not feasible has no value.
    status = first_code(
        ((fell | ended) & holds & ~feasible, Status.NONFINITE),
        (again | resumes | returns | proved & ~is_last & (task.objective.entries > 1), RUNNING),
        (proved, Status.INFEASIBLE),
        otherwise=status,
    )
    goal = first_code(
        (resumes, OBJECTIVE), (again | returns, FEASIBILITY), otherwise=LEAST_VIOLATION
    )
    stays = again | ~feasible & (resumes | (notes.rank == jnp.inf))
    start = jnp.where(returns, run.scales.start, jnp.where(stays, best.x, notes.incumbent.x))
    notes = notes.with_merit(goal=goal, weights=notes.starts.weights)
    return notes.with_starts(returned=notes.starts.returned | returns), status, start


def conclude(task: Task, run: Run) -> Run:
    """End the run, or start it again, by the table above."""
    problem, old, settings = task.objective, run.tally.notes, task.settings
    linearizes = task.observer.linearizes
    notes, status, start = _after_objective(task, run, old.starts.pending)
    notes = notes.with_starts(weights=notes.merit.weights)
    if problem.entries:
        other = _after_violation(task, run, old.starts.pending)
        notes, status, start = select(old.merit.goal == OBJECTIVE, (notes, status, start), other)
    spent = (status == RUNNING) & (notes.starts.number >= _MOST_STARTS)
    status = first_code(
        (status == Status.STATIONARY, status),
        ((old.merit.goal == OBJECTIVE) & (run.tally.lowest == -jnp.inf), Status.UNBOUNDED),
        (notes.reaches(task.observer.f_target), Status.TARGET_REACHED),
        (_diverges(run), Status.UNBOUNDED),
        ((status == RUNNING) & (run.nit >= settings.maxiter), Status.MAX_ITER),
        ((status == RUNNING) & (run.tally.nfev >= settings.maxfev), Status.MAX_EVALS),
        (spent, Status.STALLED),
        otherwise=status,
    )
    again, x = status == RUNNING, notes.incumbent.x
    # Unless the run starts again, the incumbent keeps being ranked with the old weights.
    notes = notes.with_merit(weights=jnp.where(again, notes.merit.weights, old.merit.weights))
    phase = first_code((again, Phase.START), otherwise=Phase.SNAP)
    notes = notes.with_starts(number=notes.starts.number + 1, pending=phase)
    decision = first_code(
        (~again, run.reviews.decision),
        (notes.merit.goal == OBJECTIVE, Decision.RESUME),
        otherwise=Decision.RESTORE,
    )
    onto = x if problem.box is None else clipped(x, projection.pinned(task, notes))
    snaps = (max_abs(onto - x) > 0) | (linearizes and projection.lacks_margin(notes.incumbent))
    snaps &= (status == Status.STATIONARY) & (run.tally.nfev < settings.maxfev)
    afresh = Request.beside(start, jnp.zeros_like(x))
    request = select(snaps, Request(onto, onto - x, -notes.tested.slack), afresh)
    run = with_notes(
        run._replace(request=request, reviews=run.reviews._replace(decision=decision)), notes
    )
    projects = linearizes and (snaps | again & projection.leaves_linear(task, run))
    return run.next(
        (jnp.asarray(projects), enter(Phase.PROJECT)),
        (again | snaps, Turn(RUNNING, phase)),
        otherwise=Turn(status, Phase.SEARCH),
    )


def snapped(task: Task, run: Run) -> Run:
    """Stop. The evaluation on the bounds has become the answer, unless it was infeasible or high."""
    return run.next(otherwise=Turn(as_int32(Status.STATIONARY), Phase.SEARCH))
