"""The starts and restarts of a constrained run: its sizes, its weights and its first matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import RUNNING
from jaxbfgs._constraints import direction, merit
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._constraints.state import (
    FEASIBILITY,
    LEAST_VIOLATION,
    OBJECTIVE,
    Evaluation,
    Notes,
    with_notes,
)
from jaxbfgs._driver import history, restart
from jaxbfgs._driver.decision import Decision, imposed_status
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.phases import Phase, Request, Turn, enter
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import (
    NEVER,
    Run,
    Task,
    count_iteration,
    divergence_factor,
    is_finite_point,
)
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    finite_sizes,
    matmul,
    max_abs,
    norm,
    row_squares,
    select,
)

# The length of SQP's first step, in units of the sizes of the unknowns. The constraints shorten it,
# so it is twice the driver's.
_FIRST_STEP = 0.764
# Steps on the merit function alone have this multiple of the multipliers as their weights.
PLAIN_WEIGHT = 2.5
# The violation alone is minimized until it is this share of what it was. A certificate below that
# would be too coarse to show that it is above zero.
RESTORED = 1e-3
# The largest violation of an infeasible problem is lowered for this many times 5 + 2n evaluations.
_LAST_EVALUATIONS = 50


def _sizes(problem: Problem, seen: Evaluation) -> Array:
    """For each unknown, the least move that changes any function by the size of its own terms.

    That does not depend on any units. It is kept between the unknown's size and the largest one's.
    """
    x, slopes = jnp.abs(seen.x), finite_sizes(seen.g)[None]
    radius = jnp.where(max_abs(x) > 0, max_abs(x), 1)
    if seen.J is None:
        return jnp.where(x > 0, x, radius)
    slopes = jnp.concatenate([slopes, finite_sizes(seen.J)])
    terms = matmul(slopes, x) + finite_sizes(jnp.append(seen.f, seen.violation))
    moves = jnp.where((slopes > 0) & (terms > 0)[:, None], terms[:, None] / slopes, jnp.inf)
    sizes = jnp.clip(jnp.min(moves, axis=0), x, radius)
    if problem.box is None:
        return sizes
    width = problem.box[1] - problem.box[0]
    return jnp.where(width > 0, jnp.minimum(sizes, width), sizes)


def _first_factor(sizes: Array, g: Array) -> Array:
    """The diagonal ``T`` of `SQP`, for unknowns of these ``sizes``."""
    scale = _FIRST_STEP * sizes.size**0.5 / norm(g * sizes)
    return jnp.diag(sizes * jnp.sqrt(jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)))


def _slopes(seen: Evaluation, sizes: Array) -> Array:
    """How much each entry of the constraints changes when the unknowns move by their ``sizes``."""
    slopes = jnp.sqrt(row_squares(finite_sizes(seen.J) * sizes[None]))
    away = finite_sizes(seen.excess)
    return jnp.where(slopes > 0, slopes, jnp.where(away > 0, away, 1))


def _guessed_weights(seen: Evaluation, sizes: Array, slopes: Array) -> Array:
    """The weights that make each entry, which has these ``slopes``, as steep as the objective."""
    change = norm(finite_sizes(seen.g) * sizes)
    return jnp.where(change > 0, change, 1) / slopes


def _weighted(task: Task, notes: Notes, seen: Evaluation, is_first: Array) -> Notes:
    """The notes for a start at ``seen``. A run on the violation alone begins at the value 1."""
    own, observer, sizes = notes.merit, task.observer, notes.sizes.unknowns
    slopes, away = _slopes(seen, sizes), finite_sizes(seen.excess)
    if observer.linearizes:  # then a weight that is too low does no harm
        guess = _guessed_weights(seen, sizes, jnp.maximum(slopes, away))
    else:
        guess = PLAIN_WEIGHT * _guessed_weights(seen, sizes, slopes)
    if observer.multipliers is not None:
        known = finite_sizes(observer.multipliers)
        guess = jnp.where(known > 0, PLAIN_WEIGHT * known, guess)
    weights = jnp.where(own.weights > 0, own.weights, guess)
    relative = 1 / (slopes * dot(seen.violation, 1 / slopes))
    alone = jnp.where(own.goal == FEASIBILITY, relative, 1 / max_abs(seen.violation))
    linear = task.objective.linear
    entries = jnp.where(is_first, slopes + away, notes.sizes.entries)
    return notes._replace(sizes=notes.sizes._replace(entries=entries)).with_merit(
        weights=jnp.where(own.goal == OBJECTIVE, weights, jnp.where(alone < jnp.inf, alone, 1)),
        multipliers=jnp.zeros_like(weights),
        plain=(own.goal != OBJECTIVE) | (not observer.linearizes),
        kept=linear & jnp.all(seen.holds | ~linear) & observer.linearizes,
    )


def start(driver: Driver, task: Task, old: Run) -> Run:
    """Start the method afresh at the last evaluation. The counts and the records go on."""
    problem, seen, notes, nfev = task.objective, old.tally.aux, old.tally.notes, old.tally.nfev
    is_first, linearizes = nfev == 1, task.observer.linearizes
    known = jnp.where(seen.f < jnp.inf, seen.f, -jnp.inf)
    sizes = notes.sizes._replace(
        unknowns=_sizes(problem, seen),
        first=jnp.where(jnp.isfinite(notes.sizes.first), notes.sizes.first, seen.f),
        highest=jnp.fmax(notes.sizes.highest, known),
    )
    offer = seen._replace(J=None, z=None), seen.rank
    incumbent, rank = select(is_first, offer, (notes.incumbent, notes.rank))
    notes = notes._replace(sizes=sizes, incumbent=incumbent, rank=rank)
    if seen.J is not None:
        notes = _weighted(task, notes, seen, is_first)
    point: Any = merit.cut(task, notes, seen)
    run = driver.start_at(task, point, seen)
    if linearizes:
        guessed = run.state.unscaled | (notes.starts.number > 0)
        T = jnp.where(guessed, _first_factor(sizes.unknowns, point.g), run.state.T)
        run = run._replace(state=run.state._replace(T=T, unscaled=guessed))
        notes = notes._replace(iterate=seen, centre=seen._replace(aux=None))

    # A feasible point need not fall quite as far as the driver's threshold for the merit function.
    on_objective, stop_value = notes.merit.goal == OBJECTIVE, run.tally.stop_value
    floor = point.f - (point.f - stop_value) * divergence_factor(point) ** -0.25
    floor = jnp.where(on_objective & ~(notes.starts.floor > -jnp.inf), floor, notes.starts.floor)
    notes, log = notes.with_starts(floor=floor), run.tally.log
    if log is not None:
        first: Any = history.start(driver.record, task.observer.shown(seen), None)
        first = first._replace(rows=first.rows._replace(spectrum=log.rows.spectrum))
        log = select(is_first, first, old.tally.log)
    is_last = notes.merit.goal == LEAST_VIOLATION
    stop_value = jnp.where(on_objective, stop_value, jnp.where(is_last, 0, RESTORED))
    ends = notes.reaches(task.observer.f_target)
    stop_value = jnp.where(ends | ~on_objective & (seen.rank == 0), jnp.inf, stop_value)
    length = _LAST_EVALUATIONS * (5 + 2 * seen.x.size)
    notes = notes.with_starts(deadline=jnp.where(is_last, nfev + length, NEVER))
    # A start near the answer must not take the objective to be in small units.
    top = jnp.where(on_objective, jnp.maximum(point.f, sizes.highest), point.f)
    nit, origin = jnp.where(is_first, 0, old.nit), jnp.where(is_first, seen.x, old.scales.start)
    decision = jnp.where(is_first, as_int32(Decision.NONE), old.reviews.decision)
    run = run._replace(
        nit=nit,
        tally=run.tally._replace(stop_value=stop_value, nfev=nfev, log=log, notes=notes),
        scales=run.scales._replace(start=origin, top=top),
        reviews=run.reviews._replace(began=nit, decision=decision),
        evidence=old.evidence,
    )
    run = count_iteration(task, run, point, jnp.zeros_like(point.f), ~is_first)
    status = imposed_status(task, run, RUNNING)
    if not linearizes:
        return run._replace(status=status)

    projects = ~notes.starts.projected & jnp.any(problem.linear & ~seen.holds)
    projects &= (status == RUNNING) | (status == Status.NONFINITE) & (nfev < task.settings.maxfev)
    notes = notes.with_starts(projected=projects, pending=as_int32(Phase.START))
    run = with_notes(run, notes)._replace(request=Request.beside(seen.x, jnp.zeros_like(seen.x)))
    return run.next((projects, enter(Phase.PROJECT)), otherwise=Turn(status, Phase.SEARCH))


def restart_sqp(task: Task, run: Run) -> Run:
    """As the driver's restart. After one that gains nothing, the next takes plain steps for a while."""
    notes, best = run.tally.notes, run.tally.aux
    moved = is_finite_point(run.answer) & jnp.any(run.answer.x != run.tally.best.x)
    seen, own = select(moved, notes.last, best), notes.merit
    stuck, on_objective = run.reviews.decision == Decision.RESTART, own.goal == OBJECTIVE
    plain = jnp.where(stuck, ~own.plain & (run.reviews.failures > 0), own.plain)
    # The weights of a method that got stuck may be far too high. The test may have found better ones.
    sizes = _sizes(task.objective, seen)
    found = jnp.abs(notes.tested.multipliers[: task.objective.entries])
    found = jnp.where(found > 0, found, _guessed_weights(seen, sizes, _slopes(seen, sizes)))
    weights = jnp.where(on_objective & stuck, PLAIN_WEIGHT * found, own.weights)
    notes = notes._replace(iterate=seen).with_merit(weights=weights, plain=plain | ~on_objective)
    value: Any = merit.cut(task, notes, seen)
    run = direction.with_new_merit(task, with_notes(run, notes), seen, value)
    T = _first_factor(sizes, seen.g)
    T = jnp.where(stuck, T, run.state.T)
    # A restart that only checks for a saddle keeps its matrix, so it returns within a few steps and
    # may be tested at once.
    reviews = run.reviews._replace(due=jnp.where(stuck | own.plain, run.reviews.due, run.nit))
    run = restart.restart(task, run._replace(answer=value, reviews=reviews))
    # The metric of the samples suits plain steps. It is too ill-conditioned for a subproblem.
    T = jnp.where(notes.merit.plain, run.state.T, T)
    return run._replace(state=run.state._replace(T=T, unscaled=stuck | notes.merit.plain))
