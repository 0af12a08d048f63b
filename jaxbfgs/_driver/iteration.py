"""The start of a run, its evaluations and its iterations. Only `evaluate` calls the objective."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import PAUSED, RUNNING
from jaxbfgs._driver import certificate, history, review
from jaxbfgs._driver.decision import imposed_status
from jaxbfgs._driver.evidence import Evidence
from jaxbfgs._driver.phases import Phase, Request, Turn, enter
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.samples import Samples
from jaxbfgs._driver.state import (
    Reviews,
    Run,
    Scales,
    Tally,
    Task,
    count_iteration,
    divergence_factor,
    may_evaluate,
    tie_key,
    value_scale,
)
from jaxbfgs._driver.warm import first_state
from jaxbfgs._numerics.arrays import Flag, as_int32, both, max_abs, select
from jaxbfgs._objective.function import Point

# The first step, over the length of x0. A round fraction would land on the kinks of symmetric problems.
_FIRST_STEP = 0.3819


def start_at(
    task: Task,
    point: Point,
    aux: object,
    record: history.Record,
    keep_hess_inv: bool,
    rows: int = 0,
) -> Run:
    """The state of a run whose first evaluation gave ``point``. Its certificate has ``rows`` more."""
    method, size = task.solver, point.x.size
    scales = Scales(point.x, point.f, jnp.zeros_like(point.x), point.f).with_slope(point.g)
    radius = scales.radius(point.x)
    # The first step must change the value by more than its rounding.
    visible = task.objective.layout.eps**0.75 * jnp.abs(point.f) / max_abs(point.g)
    length = jnp.maximum(_FIRST_STEP * radius, jnp.where(jnp.isfinite(visible), visible, 0))
    state = first_state(task, Point(*point[:3]), length)
    log = history.start(record, point, method.hess_inv(state) if record.spectrum else None)
    span = 1 + jnp.abs(point.f) + max_abs(scales.slopes) * radius
    stop_value = jnp.maximum(task.settings.f_target, point.f - span * divergence_factor(point))
    kept = keep_hess_inv and task.method.has_matrix and task.method.safeguards
    samples = Samples.of(point, task.method.is_dense)
    limits = certificate.blank_limits(task, point)
    run = Run(
        status=as_int32(RUNNING),
        phase=as_int32(Phase.SEARCH),
        failed=jnp.asarray(False),
        nit=as_int32(0),
        step=jnp.zeros_like(point.f),
        state=state,
        tally=Tally(point, aux, point.f, stop_value, as_int32(1), log),
        samples=samples,
        scales=scales,
        reviews=Reviews.none(point.f),
        hess_inv=jnp.zeros((size, size), point.x.dtype) if kept else None,
        request=Request.beside(point.x, jnp.zeros_like(point.x)),
        answer=point,
        evidence=Evidence.blank(limits, samples, task.method.has_full_metric(size), rows),
    )
    return run._replace(status=imposed_status(task, run, RUNNING))


def wants_evaluation(task: Task, run: Run) -> Array:
    """Whether a running trial has a request, or its method a point that the budget allows."""
    searching = task.solver.wants_trial(run.state) & may_evaluate(task, run.tally)
    return (run.status == RUNNING) & (searching | (run.phase != Phase.SEARCH))


def evaluate(task: Task, run: Run, active: Flag, is_request: bool | None = None) -> Run:
    """Evaluate for the phase whose turn it is, count that, and hand it the point, if ``active``.

    A caller that knows whether this ``is_request`` of a phase, or a trial of the method, gets code
    for that case alone.
    """
    tally, asked = run.tally, run.phase != Phase.SEARCH if is_request is None else is_request
    searching = run.phase == Phase.SEARCH if is_request is None else not is_request
    trial = Request(*task.solver.trial(run.state), jnp.zeros_like(tally.lowest))
    x, direction, margin = select(asked, run.request, trial)
    key = tie_key(task, tally.nfev)
    if task.observer is None:
        told, seen = point, _ = task.objective.evaluate(x, direction, key)
    else:
        point, seen, told = task.observer.evaluate(task, run, x, direction, key)
    lower = both(active, (point.f < tally.lowest - margin) | (point.f <= tally.stop_value))
    is_best = lower & (point.f > -jnp.inf) | both(active, run.phase == Phase.START)
    shown = point if task.observer is None else task.observer.shown(seen)
    best, aux = select(is_best, (point, seen), (tally.best, tally.aux))
    log = history.add_evaluation(tally.log, tally.nfev, shown.f, active)
    lowest, nfev = jnp.where(lower, point.f, tally.lowest), tally.nfev + as_int32(active)
    tally = Tally(best, aux, lowest, tally.stop_value, nfev, log, tally.notes)
    if task.observer is not None:
        tally = task.observer.observe(task, run, tally, seen, active, margin)
    return run._replace(
        status=jnp.where(both(active, asked), PAUSED, run.status),
        state=select(both(active, searching), task.solver.observe(run.state, told), run.state),
        tally=tally,
        answer=select(is_request is not False and active, point, run.answer),
    )


def advance(task: Task, run: Run, running: Flag) -> Run:
    """End the iteration if its search is over, and pause the run if it needs attention."""
    method, tally = task.solver, run.tally
    due, before = both(running, ~method.wants_trial(run.state)), method.iterate(run.state)
    state, step = method.advance(task.context(), run.state, due)
    made, failed, after = due & ~step.failed, due & step.failed, method.iterate(state)
    # The recorded slopes decay with the values, as those of a parabola do. Otherwise, after a
    # distant start, every later slope would count as zero.
    scale = value_scale(tally.lowest, run.scales.top - tally.lowest)
    change = jnp.abs(before.f - after.f)
    scales = run.scales.with_slope(
        tally.best.g, jnp.where(change > 0, jnp.sqrt(scale / (scale + change)), 1)
    )
    sample = step.sample if task.observer is None else task.observer.sample(task, run)
    run = run._replace(
        state=state,
        samples=run.samples.add(sample, made),
        scales=select(made, scales, run.scales),
    )
    run = count_iteration(task, run, after, step.t, made)

    failed |= made & review.restart_has_failed(task, run)
    pause = failed | (made & review.is_due(task, run, step, scale))
    pause = both(running, pause | (run.nit >= task.settings.maxiter) | ~may_evaluate(task, tally))
    return run._replace(status=jnp.where(pause, PAUSED, run.status), failed=run.failed | failed)


def pause(task: Task, run: Run) -> Run:
    """End a run that has reached a limit, and hand any other to the review."""
    status = imposed_status(task, run, PAUSED)
    # A search that the target cut short still made a step.
    cut = (status == Status.TARGET_REACHED) & task.solver.wants_trial(run.state)
    best, origin = run.tally.best, task.solver.iterate(run.state)
    t = max_abs(best.x - origin.x) / max_abs(task.solver.trial(run.state)[1])
    run = count_iteration(task, run, best, t, cut & (best.f < origin.f)).with_evidence(
        value=origin.f
    )
    return run.next((status >= 0, Turn(status, Phase.SEARCH)), otherwise=enter(Phase.REVIEW))
