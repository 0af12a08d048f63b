"""Whether a run stops, restarts its method or goes on.

A run is reviewed when its method fails or gains little. In order:

| finding | decision |
| --- | --- |
| the gradient is small, as near a smooth minimum | go on for a while, without a test |
| a certificate, and no doubt about flat directions | stop: `STATIONARY` |
| a certificate, but a flat direction falls or curves | restart from there |
| no certificate, and the method still gains | go on |
| no certificate, and it does not | restart; after too many that gain nothing, stop: `STALLED` |
| a reason to stop, but only rounding has ended the descent | stop: `UNBOUNDED` |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._batch.program import RUNNING
from jaxbfgs._driver import certificate, effort, metric, probes, proof
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.result import Status
from jaxbfgs._driver.state import (
    NEVER,
    Run,
    Task,
    count_iteration,
    divergence_factor,
    evaluate_and_count,
    is_finite_point,
    may_evaluate,
)
from jaxbfgs._methods.protocol import Step
from jaxbfgs._numerics.arrays import Flag, as_int32, is_finite, max_abs, select

# Between two reviews a run grows by one part in this many, so that they stay a small share of it.
_REVIEW_INTERVAL = 16
# A method that gains less than this share of the gap between two tests has stopped gaining.
_STAGNANT = 1 / 16
# The rays along which any test may probe: enough for a certificate in a dozen dimensions.
_LEAST_RAYS = 24
# A test may probe along one more ray for this many iterations of the run.
_RAY_INTERVAL = 8
# A gradient whose entries are below this share of their usual size is not one at a kink.
_SMOOTH = 1e-3
# The iterations in which a run from beside a saddle finds the way down, beyond one review interval.
_CONFIRMATION = 40
# The factor by which probes raise their aim after a gain; after a miss they lower it by its square.
_WIDENING = 4.0
# After each restart that gains nothing, the next begins this many times as high above the best point.
_RESTART_SPREAD = 100


def first_code(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Array:
    """The code of the first case that holds."""
    chosen = as_int32(otherwise)
    for holds, code in reversed(cases):
        chosen = jnp.where(holds, as_int32(code), chosen)
    return chosen


def imposed_status(task: Task, run: Run, otherwise: Array | int) -> Array:
    """The status that values and budgets impose, in order of precedence."""
    settings, tally = task.settings, run.tally
    return first_code(
        (~(tally.lowest < jnp.inf), Status.NONFINITE),
        (tally.lowest == -jnp.inf, Status.UNBOUNDED),
        (tally.lowest <= settings.f_target, Status.TARGET_REACHED),
        (tally.lowest <= tally.stop_value, Status.UNBOUNDED),
        (run.nit >= settings.maxiter, Status.MAX_ITER),
        (tally.nfev >= settings.maxfev, Status.MAX_EVALS),
        otherwise=otherwise,
    )


def wants_review(task: Task, run: Run, step: Step, scale: Array) -> Array:
    """Whether an iteration gained so little, against the ``scale`` of values, that a review is due."""
    settings, f = task.settings, run.tally.lowest
    small = step.gain < settings.trigger * scale
    small &= f - settings.f_target > settings.target_margin * scale
    if task.method.safeguards:  # their search would go on below the rounding of values
        small |= step.gain < task.objective.eps * jnp.abs(f)
    return small & (run.nit >= run.reviews.due) | (run.nit >= run.reviews.deadline)


def restart_has_failed(task: Task, run: Run) -> Flag:
    """Whether a restart in a diagonal metric, which may be far off, has had its time in vain."""
    reviews = run.reviews
    if task.method.has_full_metric(run.tally.best.x.size) or not _is_limited(task):
        return False
    late = (reviews.began > 0) & (run.nit - reviews.began > reviews.began + _CONFIRMATION)
    return late & (run.tally.best.f >= reviews.restarted)


def review(task: Task, run: Run, active: Array) -> Run:
    """Attend to a run whose method has failed or gains little, if ``active``."""
    limits = certificate.limits_at(task, run.scales, run.tally.best)
    points, size = run.samples.points, limits.centre.x.size
    alone = jnp.where(points.f < jnp.inf, certificate.shortfall_alone(limits, points.g), jnp.inf)
    # Near a smooth minimum one gradient becomes a certificate by itself, with twice the digits that
    # the values needed. Wait for that, but no longer than it would take 2n probes to surround it.
    reviews, interval = run.reviews, 1 + run.nit // _REVIEW_INTERVAL
    smooth = (max_abs(limits.centre.g / limits.slopes) < _SMOOTH) & ~run.failed & ~is_certified(run)
    latest = run.nit + 2 * jnp.minimum(size, run.nit - reviews.began)
    deadline = jnp.where(reviews.deadline == NEVER, latest, reviews.deadline)
    converging = smooth & (jnp.min(alone) > 1) & (run.nit < deadline)
    reviews = reviews._replace(
        due=run.nit + jnp.where(converging, jnp.minimum(interval, 2 + size // 4), interval),
        deadline=jnp.where(converging, deadline, NEVER),
    )
    run = run._replace(status=as_int32(RUNNING), reviews=reviews)
    testing = active & ~converging
    return lax.cond(testing, lambda run: _test(task, run, limits, testing), lambda run: run, run)


def is_certified(run: Run) -> Array:
    """Whether the last certificate covers the best point."""
    return run.tally.best.f >= run.reviews.bound


def _relies_on_probes(task: Task) -> bool:
    """Whether the method cannot follow a kink, so that probes and restarts must descend for it."""
    return task.method.safeguards and not task.method.learns_kinks


def _is_limited(task: Task) -> bool:
    """Whether the method has a limited memory, and no other stage to hand over to."""
    return task.method.safeguards and not task.method.is_dense and task.method.stages == 1


class _Finding(NamedTuple):
    """What a search for a certificate showed."""

    limits: Limits
    attempt: proof.Attempt
    proved: Array
    is_new: Array  # whether no earlier certificate covered the point
    stuck: Array  # whether there is no certificate, and no hope in the method as it is
    resolution: Array  # the least gain that counts
    divergence: probes.Divergence


def _certify(task: Task, run: Run, limits: Limits, active: Array) -> tuple[Run, _Finding]:
    """Seek a certificate, unless an earlier one still holds."""
    reviews, before, is_new = run.reviews, run.tally.best.f, ~is_certified(run)
    value = task.solver.iterate(run.state).f
    progress = jnp.abs(reviews.value - value)
    stuck = run.failed | (progress <= _STAGNANT * limits.gap) | _relies_on_probes(task)
    # A few pairs creep along a kink, and the metric of a restart holds more than they do.
    stuck |= _is_limited(task) and task.method.has_full_metric(limits.centre.x.size)
    # A probe costs a few iterations, so a longer run gets more. Most go before a restart.
    most = jnp.minimum(2 * run.samples.capacity, run.tally.nfev)
    allowed = jnp.where(stuck & task.method.safeguards, most, run.nit // _RAY_INTERVAL)

    run, limits, divergence = probes.check_centre(task, run, limits, active)
    wide = limits._replace(gap=reviews.widening * limits.gap)
    pivots = effort.pivots_allowed(task, run)
    rays = _LEAST_RAYS + allowed
    attempt = proof.seek_certificate(task, run, wide, rays, pivots, is_new, active)
    pivots -= attempt.pivots
    proved = ~is_new | (attempt.shortfall <= 1)
    if _relies_on_probes(task):  # so they aim at as large a gain as they can still get
        narrows = (reviews.widening > 1) & ~attempt.descended
        factor = jnp.where(attempt.descended, _WIDENING, _WIDENING**-2)
        widening = jnp.clip(factor * reviews.widening, 1, limits.nearby / limits.gap)
        reviews = reviews._replace(widening=widening, due=jnp.where(narrows, 0, reviews.due))
        proved, stuck, active = proved & ~narrows, stuck & ~narrows, active & ~narrows
    resolution = 0.5 * limits.gap + certificate.value_rounding(limits, limits.centre.g)
    wait = jnp.maximum(attempt.combined, effort.wait(task, run, 2 * pivots))
    reviews = reviews._replace(
        due=reviews.due + jnp.where(stuck, 0, wait),
        pivots=reviews.pivots + pivots,
        value=value,
        bound=jnp.where(proved & is_new, before - 2 * resolution, reviews.bound),
        shortfall=jnp.where(is_new, attempt.shortfall, reviews.shortfall),
        confirming=reviews.confirming & ~is_new,
        support=select(proved & is_new, attempt.support, reviews.support),
    )
    scales = run.scales.with_slope(attempt.slopes)
    run = run._replace(tally=attempt.tally, samples=attempt.samples, scales=scales, reviews=reviews)
    # A method that gains less than the probes do is as good as stuck.
    stuck = active & ~proved & (stuck | (progress < before - run.tally.best.f))
    limits = limits.with_slopes(attempt.slopes)
    return run, _Finding(limits, attempt, active & proved, is_new, stuck, resolution, divergence)


def _test(task: Task, run: Run, limits: Limits, active: Array) -> Run:
    """Run the stopping test, and decide by the table above."""
    run, finding = _certify(task, run, limits, active)
    limits, attempt, proved, is_new, stuck, resolution, divergence = finding
    if not task.method.safeguards:
        return _conclude(task, run, proved, run.failed, divergence)

    free: Flag = True
    flat = probes.flat_coordinates(limits, attempt.slopes)
    if task.observer is not None:  # a coordinate that a bound holds is no plateau
        free = ~(flat & task.observer.held(run.tally.aux))
        flat &= free
    doubtful = proved & ((attempt.combined <= flat.size) | jnp.any(flat))
    W = metric.whitening(task, run.samples, limits, every=stuck, low=doubtful)
    unexplored = jnp.where(doubtful, metric.unexplored(limits, W, free, run.tally.nfev), 0)
    flats = probes.search_flats(task, run, limits, flat, unexplored, proved)
    # A saddle rises in most directions. Only a run from one of them shows whether it leads back.
    confirm = (max_abs(flats.edge) > 0) & is_new & ~flats.descended
    stationary = proved & ~flats.descended & ~confirm & may_evaluate(task, flats.tally)

    gained = run.reviews.restarted - flats.tally.best.f > resolution
    failures = jnp.where(gained, 0, run.reviews.failures + 1)
    failures = jnp.where(stuck, failures, run.reviews.failures)
    run = run._replace(tally=flats.tally, reviews=run.reviews._replace(failures=failures))
    run = _conclude(task, run, stationary, stuck & (failures > task.method.stages + 1), divergence)

    def restart(run: Run) -> Run:
        # From a kink itself the first search would fail, so with no way down, step off it.
        rise = limits.nearby / flat.size * _RESTART_SPREAD ** failures.astype(limits.gap.dtype)
        aside = jnp.clip(rise * limits.generic_move(run.tally.nfev), -limits.extent, limits.extent)
        move, moved = jnp.where(confirm, flats.edge, aside), confirm | stuck & ~attempt.descended
        return _restart(task, run, move, moved, metric.restart_factor(limits, W), confirm)

    return lax.cond((run.status == RUNNING) & (stuck | proved), restart, lambda run: run, run)


def _conclude(
    task: Task, run: Run, stationary: Array, gives_up: Array, divergence: probes.Divergence
) -> Run:
    """The run with its status after a test."""
    best = run.tally.best
    stalled = jnp.where(is_finite(best.g), as_int32(Status.STALLED), as_int32(Status.NONFINITE))
    gives_up, stationary = gives_up | stationary, stationary & ~divergence.possible
    status = imposed_status(task, run, jnp.where(gives_up, stalled, RUNNING))
    diverged = max_abs(best.x) > divergence_factor(best) * jnp.maximum(max_abs(run.scales.start), 1)
    status = jnp.where(diverged | gives_up & divergence.found, as_int32(Status.UNBOUNDED), status)
    status = jnp.where(stationary, as_int32(Status.STATIONARY), status)
    return run._replace(status=status, failed=jnp.asarray(False))


def _restart(task: Task, run: Run, move: Array, moved: Array, factor: Array, confirm: Array) -> Run:
    """Start afresh at the best point, or ``move`` from it if ``moved``. That is an iteration."""
    tally, point = evaluate_and_count(task, run.tally, run.tally.best.x + move, move, moved)
    point = select(moved & is_finite_point(point), point, tally.best)
    deadline = run.nit + _CONFIRMATION + run.nit // _REVIEW_INTERVAL
    reviews = run.reviews._replace(
        deadline=jnp.where(confirm | _relies_on_probes(task), deadline, NEVER),
        value=jnp.full_like(point.f, jnp.inf),
        began=run.nit,
        restarted=tally.best.f,
        confirming=confirm,
        hess_inv=None if run.reviews.hess_inv is None else task.solver.hess_inv(run.state),
    )
    run = run._replace(
        state=task.solver.restart(task.context(), run.state, point, factor),
        tally=tally,
        samples=run.samples.add(point),
        scales=run.scales._replace(top=jnp.maximum(run.scales.top, point.f)),
        reviews=reviews,
    )
    run = count_iteration(task, run, tally.best, jnp.zeros_like(point.f), jnp.asarray(True))
    return run._replace(status=imposed_status(task, run, RUNNING))
