"""When a run is tested, what the test may spend, and what its search for a certificate has shown."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver import centre, certificate, effort, flats
from jaxbfgs._driver.decision import Decision
from jaxbfgs._driver.phases import Phase, Request, ask, enter
from jaxbfgs._driver.state import NEVER, Run, Task, is_certified, may_evaluate
from jaxbfgs._methods.protocol import Step
from jaxbfgs._numerics.arrays import Flag, as_int32, max_abs

# Between two reviews a run grows by one part in this many, so that tests stay a small share of its
# cost.
_REVIEW_INTERVAL = 16
# A method that gains less than this share of the gap between two tests has stopped gaining.
_LEAST_PROGRESS = 1 / 16
# The rays along which any test may probe: enough for a certificate in a dozen dimensions.
_LEAST_RAYS = 24
# A test may probe along one more ray for this many iterations of the run.
_RAY_INTERVAL = 8
# A gradient whose entries are all below this share of their usual size suggests a smooth minimum,
# and not a kink.
SMOOTH = 1e-3
# The iterations in which a run from beside a saddle finds the way down, beyond one review interval.
_CONFIRMATION = 40
# For a method that cannot follow a kink, the descent that probes look for grows by this factor
# after a success, and shrinks by its square after a failure.
_GAP_GROWTH = 4.0


def _relies_on_probes(task: Task) -> bool:
    """Whether the method cannot follow a kink, so that probes and restarts must descend for it."""
    return task.method.safeguards and not task.method.learns_kinks


def _is_limited(task: Task) -> bool:
    """Whether the method has a limited memory, and no other stage to hand over to."""
    return task.method.safeguards and not task.method.is_dense and task.method.stages == 1


def is_due(task: Task, run: Run, step: Step, scale: Array) -> Array:
    """Whether an iteration gained so little, against the ``scale`` of values, that a review is due."""
    settings, f = task.settings, run.tally.lowest
    small = step.gain < settings.trigger * scale
    small &= f - settings.f_target > settings.target_margin * scale
    if task.method.safeguards:  # the safeguarded search goes on even where rounding hides the gain
        small |= step.gain < task.objective.eps * jnp.abs(f)
    return small & (run.nit >= run.reviews.due) | (run.nit >= run.reviews.deadline)


def deadline_after_restart(task: Task, run: Run, confirms: Array) -> Array:
    """The iteration by which a run that restarts now must be reviewed."""
    deadline = run.nit + _CONFIRMATION + run.nit // _REVIEW_INTERVAL
    return jnp.where(confirms | _relies_on_probes(task), deadline, NEVER)


def restart_has_failed(task: Task, run: Run) -> Flag:
    """Whether a restart in a diagonal metric has gained nothing by the time the run has doubled."""
    reviews = run.reviews
    if task.profile.full_metric or not _is_limited(task):
        return False
    late = (reviews.began > 0) & (run.nit - reviews.began > reviews.began + _CONFIRMATION)
    return late & (run.tally.best.f >= reviews.restarted)


def review(task: Task, run: Run) -> Run:
    """Begin a test, unless the run is converging to a smooth minimum."""
    limits = certificate.limits_at(task, run.scales, run.tally.best)
    points, size, is_new = run.samples.points, limits.centre.x.size, ~is_certified(run)
    alone = jnp.where(points.f < jnp.inf, certificate.shortfall_alone(limits, points.g), jnp.inf)
    # Near a smooth minimum one gradient becomes a certificate by itself, with twice the digits that
    # the values needed. Wait for that, but no longer than it would take 2n probes to surround it.
    reviews, interval = run.reviews, 1 + run.nit // _REVIEW_INTERVAL
    smooth = (max_abs(limits.centre.g / limits.slopes) < SMOOTH) & ~run.failed & is_new
    # SQP waits by a rule of its own.
    smooth &= task.observer is None or not task.observer.linearizes
    latest = run.nit + 2 * jnp.minimum(size, run.nit - reviews.began)
    deadline = jnp.where(reviews.deadline == NEVER, latest, reviews.deadline)
    waits = smooth & (jnp.min(alone) > 1) & (run.nit < deadline)
    reviews = reviews._replace(
        due=run.nit + jnp.where(waits, jnp.minimum(interval, 2 + size // 4), interval),
        deadline=jnp.where(waits, deadline, NEVER),
        decision=as_int32(jnp.where(waits, int(Decision.WAIT), int(Decision.NONE))),
    )

    progress = jnp.abs(reviews.value - run.evidence.value)
    stuck = run.failed | (progress <= _LEAST_PROGRESS * limits.gap) | _relies_on_probes(task)
    # A limited-memory method is slow along a kink, so it restarts whenever a full metric is
    # available.
    stuck |= _is_limited(task) and task.profile.full_metric
    # A probe costs as much as a few iterations, so a longer run gets more of them. The test before
    # a restart gets the most.
    most = jnp.minimum(2 * run.samples.capacity, run.tally.nfev)
    attempt = run.evidence.attempt._replace(
        combined=as_int32(0),
        descended=jnp.asarray(False),
        rays=_LEAST_RAYS
        + jnp.where(stuck & task.method.safeguards, most, run.nit // _RAY_INTERVAL),
        pivots=effort.pivots_allowed(task, run),
    )
    check = run.evidence.check._replace(has_first=jnp.asarray(False))
    request = Request.beside(limits.centre.x, centre.offset(limits))
    run = run._replace(reviews=reviews, request=request)
    run = run.with_evidence(limits=limits, check=check, attempt=attempt, is_new=is_new, stuck=stuck)
    return run.next((waits, ask(Phase.SEARCH)), otherwise=ask(Phase.CHECK))


def assess(task: Task, run: Run) -> Run:
    """Note whether the point is proved or the method stuck, and when to test again."""
    evidence, reviews, attempt = run.evidence, run.reviews, run.evidence.attempt
    limits, is_new, stuck = evidence.limits, evidence.is_new, evidence.stuck
    before, proved = limits.centre.f, ~is_new | (attempt.shortfall <= 1)
    # A method that has gained less than the probes needs a restart too.
    probes_gain_more = jnp.abs(reviews.value - evidence.value) < before - run.tally.best.f
    if _relies_on_probes(task):  # adapt the descent that the next probes look for
        narrows = (reviews.gap_factor > 1) & ~attempt.descended
        factor = jnp.where(attempt.descended, _GAP_GROWTH, _GAP_GROWTH**-2)
        gap_factor = jnp.clip(factor * reviews.gap_factor, 1, limits.nearby / limits.gap)
        reviews = reviews._replace(gap_factor=gap_factor, due=jnp.where(narrows, 0, reviews.due))
        proved, stuck, probes_gain_more = (
            proved & ~narrows,
            stuck & ~narrows,
            probes_gain_more & ~narrows,
        )
    pivots = effort.pivots_allowed(task, run) - attempt.pivots
    wait = jnp.maximum(attempt.combined, effort.wait(task, run, 2 * pivots))
    reviews = reviews._replace(
        due=reviews.due + jnp.where(stuck, 0, wait),
        pivots=reviews.pivots + pivots,
        value=evidence.value,
        bound=jnp.where(proved & is_new, before - 2 * limits.resolution, reviews.bound),
        shortfall=jnp.where(is_new, attempt.shortfall, reviews.shortfall),
        confirming=reviews.confirming & ~is_new,
    )
    stuck = ~proved & (stuck | probes_gain_more)
    run = run._replace(scales=run.scales.with_slope(attempt.slopes), reviews=reviews)
    run = run.with_evidence(limits=limits.with_slopes(attempt.slopes), proved=proved, stuck=stuck)
    if not task.method.safeguards:
        return run.next(otherwise=enter(Phase.DECIDE))
    run = run.with_evidence(flats=flats.unsearched(task, run))
    may_restart = stuck | proved & (flats.has_descended(run) | ~may_evaluate(task, run.tally))
    needs_metric = may_restart | flats.is_doubtful(task, run)
    return run.next((needs_metric, enter(Phase.METRIC)), otherwise=enter(Phase.DECIDE))
