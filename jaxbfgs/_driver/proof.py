"""The search for a certificate: combine the samples, and probe for the gradients that are missing.

This is a level method. While no combination is a certificate, the samples' cutting planes leave a
step that might gain the whole gap. A probe toward it finds descent, or a plane that cuts it off.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import certificate, effort, rays
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.evidence import Combination, Ray
from jaxbfgs._driver.phases import Phase, Request, ask, enter
from jaxbfgs._driver.state import Run, Task
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import (
    Flag,
    as_int32,
    dot,
    generic_signed,
    length,
    max_abs,
    put_row,
    row_squares,
    row_sums,
)

# Without safeguards the test must not improve on the method's iterates, so its probes aim at no
# more than this share of the gap.
_PAPERS_SHARE = 1 / 16
# The rows are scaled anew once a probe's gradient is this many times their unit.
_RESCALE_RATIO = 1e3
# The pivots that count as one ray. A new gradient needs a few, but hundreds in a degenerate hull.
_RAY_PIVOTS = 16


def _limits(run: Run) -> Limits:
    """The limits, with the gap at which the probes aim and the slopes from the last `gather`."""
    limits = run.evidence.limits.with_slopes(run.evidence.combination.slopes)
    return dataclasses.replace(limits, gap=run.reviews.gap_factor * limits.gap)


def gather(task: Task, run: Run) -> Run:
    """Set up the quadratic program. A point that is already certified needs only the slopes."""
    points, evidence, size = run.samples.points, run.evidence, run.scales.start.size
    observer = task.observer
    alike: Flag = True
    if normals := observer is not None and observer.linearizes:
        own = evidence.limits.centre.multipliers  # type: ignore[attr-defined]
        alike = row_sums(jnp.abs(run.samples.multipliers[:-1] - own[None])) == 0
    comparison = certificate.compare(_limits(run), points, alike)
    slopes = certificate.mean_slopes(points, comparison, 1.0)
    slopes = jnp.maximum(slopes, observer.terms(run)) if normals else slopes
    run = run.with_evidence(combination=evidence.combination._replace(slopes=slopes))
    # A gradient with a large error can get only a small weight.
    weighted = certificate.mean_slopes(points, comparison, 1 / (1 + comparison.error))
    weighted = jnp.maximum(weighted, observer.terms(run)) if normals else weighted
    units = size**0.5 * jnp.maximum(weighted, _limits(run).slack)
    rows, one = certificate.as_rows(points, comparison, units), jnp.ones((), units.dtype)
    near = comparison.is_near
    if normals:
        more, usable = observer.rows(task, run, _limits(run), units)
        rows, near = jnp.concatenate([rows, more]), jnp.concatenate([near, usable])
    corral = hull.empty(run.samples.slots, size, units.dtype)
    corral = corral._replace(notes=evidence.combination.corral.notes)
    run = run.with_evidence(
        combination=Combination(corral, rows, row_squares(rows), near, slopes, units, one),
        attempt=evidence.attempt._replace(slopes=slopes),
    )
    return run.next((evidence.is_new, enter(Phase.COMBINE)), otherwise=enter(Phase.ASSESS))


def _descent(corral: hull.Corral) -> tuple[Array, Array]:
    """A direction in which the cutting planes fall, and their slope there in gaps for a unit step."""
    residual, part = length(corral.residual), length(corral.residual[:-1])
    return corral.residual[:-1] / part, residual / part * residual


def _along(run: Run, ray: Ray) -> Run:
    # A few roundings in a new direction each time keep the probes off the kinks themselves.
    limits, direction = run.evidence.limits, ray.direction
    jitter = generic_signed(direction.size, direction.dtype, run.tally.nfev) * limits.rounding
    request = Request.beside(limits.centre.x, ray.t * direction + jitter)
    return run._replace(request=request).with_evidence(ray=ray)


def combine(task: Task, run: Run) -> Run:
    """Improve the combination and, unless it is a certificate, ask for a probe against it."""
    limits, attempt, combination = _limits(run), run.evidence.attempt, run.evidence.combination
    units, each = combination.units, effort.pivots_a_probe(run)
    is_first = combination.corral.residual[-1] == 1  # an empty corral takes a pivot for each sample
    most = jnp.where(is_first, each + run.samples.slots, each)
    corral, pivots = hull.shorten(
        combination.corral,
        combination.rows,
        combination.near,
        enough=0.5 / max_abs(units / limits.slack),
        active=run.phase == Phase.COMBINE,
        most=jnp.where(attempt.rays > 0, jnp.minimum(most, attempt.pivots), attempt.pivots),
        squares=combination.squares,
        # A probe may take the row of a sample that is in the corral.
        notes=run.samples.multipliers,
    )
    shortfall, residual = certificate.shortfall(limits, corral, units), length(corral.residual)
    changed = (residual < length(combination.corral.residual)) & (residual > 0)
    probing = (shortfall > 1) & changed & (attempt.rays > 0) & (pivots < attempt.pivots)

    falling, fall = _descent(corral)
    direction = limits.gap * falling / units
    first = jnp.minimum(jnp.minimum(combination.t, 1 / fall), limits.radius / max_abs(direction))
    longest = jnp.full_like(fall, jnp.inf) if task.method.safeguards else _PAPERS_SHARE / fall
    ray, possible = rays.begin(task, run, direction, first, longest)
    attempt = attempt._replace(
        shortfall=shortfall,
        combined=jnp.sum(corral.tags != hull.FREE, dtype=jnp.int32),
        rays=attempt.rays - 1 - jnp.where(is_first, 0, lax.div(pivots, as_int32(_RAY_PIVOTS))),
        pivots=attempt.pivots - pivots,
    )
    run = _along(run, ray).with_evidence(
        attempt=attempt, combination=combination._replace(corral=corral)
    )
    return run.next((probing & possible, ask(Phase.PROBE)), otherwise=enter(Phase.ASSESS))


def probe(task: Task, run: Run) -> Run:
    """Take in a point on the ray. The last one becomes a sample, if it is near."""
    limits, attempt, combination = _limits(run), run.evidence.attempt, run.evidence.combination
    point, units, (falling, fall) = run.answer, combination.units, _descent(combination.corral)
    comparison, slope = certificate.compare(limits, point), dot(point.g / units, falling)
    is_low = comparison.rise <= limits.gap + comparison.rounding
    cuts = (slope >= (comparison.error - 0.5) * fall) & (is_low | (comparison.error < 1))
    short, descends = ~cuts & is_low & (slope < 0), rays.descends(limits, comparison)
    good = cuts & comparison.is_near | descends & ~short
    rise = comparison.rise / (0.25 * limits.gap)
    ray, going = rays.observe(task, run, rise, good, short, rays.GROWTH)
    ray = ray._replace(descended=ray.descended | descends)

    row, usable = certificate.as_rows(point, comparison, units), comparison.is_near & ~going
    rescales, place = max_abs(row[:-1]) > _RESCALE_RATIO * (1 + comparison.error), run.samples.next
    combination = combination._replace(
        rows=put_row(combination.rows, place, row, usable),
        squares=put_row(combination.squares, place, dot(row, row), usable),
        near=put_row(combination.near, place, usable, usable),
        # The next ray starts at the length that would have made this one rise by half the gap.
        t=ray.t * jnp.clip(lax.rsqrt(2 * jnp.abs(slope) * ray.t), rays.SHRINK[1], rays.GROWTH),
    )
    slopes = jnp.fmax(attempt.slopes, jnp.where(usable, jnp.abs(point.g), 0))
    attempt = attempt._replace(slopes=slopes, descended=ray.descended)
    run = _along(run, ray).with_evidence(attempt=attempt, combination=combination)
    return run._replace(samples=run.samples.add(point, usable)).next(
        (going, ask(Phase.PROBE)),
        (~usable | ray.descended, enter(Phase.ASSESS)),
        (rescales, enter(Phase.GATHER)),
        otherwise=enter(Phase.COMBINE),
    )
