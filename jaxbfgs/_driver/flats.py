"""The search for a way down where gradients say nothing, as on a plateau or at a saddle.

Each ray is searched until the value falls or rises. The first rays move the flat coordinates: back
toward the start, from where the run came onto the plateau, and then in both senses of a generic
direction. The last two follow a direction in which no sample has a slope, unless the function is
convex.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import certificate, metric, rays
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.evidence import Flats, Ray
from jaxbfgs._driver.phases import Phase, Request, ask, enter
from jaxbfgs._driver.state import Run, Task
from jaxbfgs._numerics.arrays import argmax, as_int32, generic_vector, get_row, row_sums

# A flat direction is searched to this multiple of a coordinate's extent, as its unit may be unknown.
_FLAT_REACH = 1e6
# The times that a ray may start over without the coordinates that proved not to be flat.
_RETRIES = 4
# A probe for a saddle aims at a rise of this many gaps: enough for a method to notice a way down.
_SADDLE_RISE = 100
_REACHES = 1, _FLAT_REACH, _FLAT_REACH, rays.GROWTH, rays.GROWTH  # of the rays, in their order
_COORDINATE_RAYS = 3


def _lengths(limits: Limits) -> Array:
    """For each coordinate, a move that should show whether it matters."""
    return jnp.maximum(limits.extent, jnp.minimum(limits.scale / limits.slopes, limits.radius))


def _unused(limits: Limits) -> Array:
    """The coordinates whose slopes have all been too slight to change the value."""
    return limits.steepest * _lengths(limits) <= _SADDLE_RISE * limits.gap


def _margin(limits: Limits) -> Array:
    """The least gain that makes a probe the best point, so that rounding cannot move the answer far."""
    return limits.gap + jnp.minimum(limits.noise, limits.nearby)


def unsearched(task: Task, run: Run) -> Flats:
    """The coordinates that are unused, or whose nearby slopes are nothing beside their usual ones."""
    limits, zero = run.evidence.limits, jnp.zeros_like(run.scales.start)
    flat = _unused(limits) | (run.evidence.attempt.slopes <= metric.floor(limits))
    free = every = jnp.ones_like(flat)
    if task.observer is not None:  # a coordinate that a bound holds is no plateau
        free = ~((flat | task.observer.linearizes) & task.observer.held(task, run))
    return Flats(flat & free, free, zero, as_int32(0), as_int32(0), every, zero)


def is_doubtful(task: Task, run: Run) -> Array:
    """Whether a certificate may rest on gradients that are zero in some direction."""
    evidence, flat = run.evidence, run.evidence.flats.flat
    may_be_saddle = (evidence.attempt.combined <= flat.size) & ~task.settings.convex
    return evidence.proved & (may_be_saddle | jnp.any(flat))


def has_descended(run: Run) -> Array:
    """Whether the test has found a point that is clearly lower."""
    return run.tally.best.f < run.evidence.limits.centre.f - _margin(run.evidence.limits)


def measure(task: Task, run: Run) -> Run:
    """Find the metric, which a restart needs too, and the unexplored direction."""
    evidence, active = run.evidence, run.phase == Phase.METRIC
    limits, doubtful = evidence.limits, active & is_doubtful(task, run)
    normals = task.observer and task.observer.normals(task, run)
    W = metric.whitening(task, run.samples, limits, active & evidence.stuck, doubtful, normals)
    free = evidence.flats.free & ~task.settings.convex
    unexplored = metric.unexplored(limits, W, free, run.tally.nfev)
    run = run.with_evidence(whitening=W, flats=evidence.flats._replace(unexplored=unexplored))
    return run.next((doubtful, enter(Phase.NEXT_FLAT)), otherwise=enter(Phase.DECIDE))


def _along(run: Run, ray: Ray) -> Run:
    limits = run.evidence.limits
    request = Request.beside(limits.centre.x, ray.t * ray.direction, _margin(limits))
    return run._replace(request=request).with_evidence(ray=ray)


def begin_ray(task: Task, run: Run) -> Run:
    """Ask for the first point on the next ray that has a direction."""
    limits, flats = run.evidence.limits, run.evidence.flats
    back = jnp.where(flats.flat, run.scales.start - limits.centre.x, 0)
    aside = jnp.where(flats.flat, generic_vector(back.size, back.dtype) * _lengths(limits), 0)
    directions = jnp.stack([back, aside, -aside, flats.unexplored, -flats.unexplored])
    numbers = lax.iota(jnp.int32, len(_REACHES))
    directions = jnp.where(flats.moving[None] | (numbers > flats.ray)[:, None], directions, 0)
    left = (numbers >= flats.ray) & (row_sums(jnp.abs(directions)) > 0)
    number = argmax(left)
    reach = get_row(jnp.asarray(_REACHES, back.dtype), number)
    first = jnp.ones_like(reach)
    if task.observer is not None and task.observer.linearizes:
        # SQP takes so few evaluations that shrinking each ray would add a large share. So a ray
        # begins where a parabola would have risen enough.
        short = jnp.sqrt(_SADDLE_RISE * limits.gap / limits.scale)
        first = jnp.where(number < _COORDINATE_RAYS, first, short)
    ray, possible = rays.begin(task, run, get_row(directions, number), first, reach)
    run = _along(run, ray).with_evidence(flats=_following(flats, number - flats.ray))
    goes_on = jnp.any(left) & possible & ~has_descended(run)
    return run.next((goes_on, ask(Phase.FLAT)), otherwise=enter(Phase.DECIDE))


def _following(flats: Flats, passed: Array) -> Flats:
    retries, moving = jnp.where(passed > 0, 0, flats.retries), flats.moving | (passed > 0)
    return flats._replace(ray=flats.ray + passed, retries=retries, moving=moving)


def follow_ray(task: Task, run: Run) -> Run:
    """Take in a point on the ray. Once the value has risen, note where."""
    limits, flats, point = run.evidence.limits, run.evidence.flats, run.answer
    comparison = certificate.compare(limits, point)
    level = comparison.rise <= limits.gap + comparison.rounding
    rose = ~level & comparison.is_near
    good = (point.f < limits.centre.f - _margin(limits)) | rose
    rise = comparison.rise / (_SADDLE_RISE * limits.gap)
    ray, going = rays.observe(task, run, rise, good, level, _FLAT_REACH)

    rose &= ~going & (ray.direction != 0)
    rose &= ~flats.flat | (jnp.abs(point.g) > metric.floor(limits))
    # A saddle is suspected only along coordinates that the run has never used.
    by_coordinate = flats.ray < _COORDINATE_RAYS
    doubted = rose & (_unused(limits) | ~by_coordinate)
    # The coordinates that climb may hide a way down along the others.
    rising = rose & (point.g * ray.direction > 0)
    again = by_coordinate & jnp.any(rising) & (flats.retries < _RETRIES)
    flats = flats._replace(
        edge=jnp.where(doubted, ray.t * ray.direction, flats.edge),
        retries=flats.retries + as_int32(again),
        moving=flats.moving & ~rising,
    )
    run = _along(run, ray).with_evidence(flats=_following(flats, as_int32(~going & ~again)))
    return run.next((going, ask(Phase.FLAT)), otherwise=enter(Phase.NEXT_FLAT))
