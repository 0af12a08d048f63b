"""The search for a certificate: combine the samples, and probe for the gradients that are missing.

This is a level method. While no combination is a certificate, the samples' cutting planes leave a
step that might gain the whole gap. A probe toward it finds descent, or a plane that cuts it off.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import certificate, effort
from jaxbfgs._driver.certificate import Comparison, Limits
from jaxbfgs._driver.rays import GROWTH, SHRINK, Plan, descends, search_ray
from jaxbfgs._driver.samples import Samples
from jaxbfgs._driver.state import Run, Support, Tally, Task
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import as_int32, dot, length, max_abs, put_row, row_squares
from jaxbfgs._objective.function import Point

# The papers' algorithms must not escape, so their probes gain at most this share of the gap.
_PAPERS_SHARE = 1 / 16
# A search starts over in new units when a gradient is this many times the old.
_OUTGROWN = 1e3
# The pivots that count as one ray. A new gradient needs a few, but hundreds in a degenerate hull.
_RAY_PIVOTS = 16


class Attempt(NamedTuple):
    """The outcome of `seek_certificate`."""

    tally: Tally
    samples: Samples
    shortfall: Array  # at most 1 is proof
    near: Array  # which samples are near
    slopes: Array  # the size of each entry of the nearby gradients
    combined: Array  # how many gradients: n + 1 surround the point
    support: Support | None  # if the run keeps one
    descended: Array
    rays: Array  # how many are left
    pivots: Array  # likewise
    going: Array


class _Combination(NamedTuple):
    corral: hull.Corral
    rows: Array
    squares: Array  # of the rows
    t: Array  # the first step on the next ray
    going: Array


def seek_certificate(
    task: Task, run: Run, limits: Limits, rays: Array, pivots: Array, needed: Array, active: Array
) -> Attempt:
    """With at most so many ``rays`` and ``pivots``. If none is ``needed``, find the nearby slopes."""
    size, dtype = limits.centre.x.size, limits.centre.x.dtype
    extend = functools.partial(_extend, task, effort.pivots_a_probe(run))

    def in_new_units(attempt: Attempt) -> Attempt:
        points = attempt.samples.points
        comparison = certificate.compare(limits, points)
        slopes = certificate.mean_slopes(points, comparison, 1.0)
        known = limits.with_slopes(slopes)
        # A gradient with a large error can get only a small weight.
        weighted = certificate.mean_slopes(points, comparison, 1 / (1 + comparison.error))
        units = size**0.5 * jnp.maximum(weighted, known.slack)
        rows = certificate.as_rows(points, comparison, units)
        corral, one = hull.empty(run.samples.slots, size, dtype), jnp.ones((), dtype)
        if (
            attempt.support is not None
        ):  # a probe may take the row of a sample that is in the corral
            corral = corral._replace(
                notes=jnp.zeros_like(attempt.samples.rows[: run.samples.slots])
            )
        start = (
            attempt._replace(slopes=slopes, near=comparison.is_near),
            _Combination(corral, rows, row_squares(rows), one, needed),
        )
        end, (corral, *_) = lax.while_loop(
            lambda carry: carry[1].going, lambda carry: extend(known, units, *carry), start
        )
        if corral.notes is not None:
            end = end._replace(support=Support(corral.notes[:, :size], hull.convex_weights(corral)))
        return end._replace(going=end.going & needed)

    start = Attempt(
        tally=run.tally,
        samples=run.samples,
        shortfall=jnp.full((), jnp.inf, dtype),
        near=jnp.zeros(run.samples.capacity, bool),
        slopes=limits.steepest,
        combined=as_int32(0),
        support=run.reviews.support,
        descended=jnp.asarray(False),
        rays=rays,
        pivots=pivots,
        going=active,
    )
    return lax.while_loop(lambda attempt: attempt.going, in_new_units, start)


def _extend(
    task: Task, each: int, limits: Limits, units: Array, attempt: Attempt, combination: _Combination
) -> tuple[Attempt, _Combination]:
    """Improve the combination by ``each`` pivots and, unless it is a certificate, probe against it."""
    tally, samples = attempt.tally, attempt.samples
    is_first = combination.corral.residual[-1] == 1  # an empty corral takes a pivot for each sample
    most = jnp.where(is_first, each + samples.slots, each)
    corral, pivots = hull.shorten(
        combination.corral,
        combination.rows,
        attempt.near,
        enough=0.5 / max_abs(units / limits.slack),
        most=jnp.where(attempt.rays > 0, jnp.minimum(most, attempt.pivots), attempt.pivots),
        squares=combination.squares,
        notes=None if attempt.support is None else samples.rows,
    )
    shortfall = certificate.shortfall(limits, corral, units)
    residual = length(corral.residual)
    changed = (residual < length(combination.corral.residual)) & (residual > 0)

    # Along ``way`` the planes fall with the slope ``fall``, and so by the whole gap at t = 1 / fall.
    way = corral.residual[:-1] / length(corral.residual[:-1])
    fall = residual / length(corral.residual[:-1]) * residual

    def judge(point: Point, comparison: Comparison) -> tuple[Array, Array]:
        slope = dot(point.g / units, way)
        is_low = comparison.rise <= limits.gap + comparison.rounding
        cuts = (slope >= (comparison.error - 0.5) * fall) & (is_low | (comparison.error < 1))
        short = ~cuts & is_low & (slope < 0)
        return cuts & comparison.is_near | descends(limits, comparison) & ~short, short

    longest = jnp.full_like(fall, jnp.inf) if task.method.safeguards else _PAPERS_SHARE / fall
    probing = (shortfall > 1) & changed & (attempt.rays > 0) & (pivots < attempt.pivots)
    direction, aim = limits.gap * way / units, 0.25 * limits.gap
    first = jnp.minimum(jnp.minimum(combination.t, 1 / fall), limits.radius / max_abs(direction))
    # A few roundings in a new direction each time keep the probes off the kinks themselves.
    plan = Plan(direction, first, GROWTH, longest, aim, judge, jitter=limits.rounding)
    ray = search_ray(task, limits, tally, plan, probing)

    row, usable = certificate.as_rows(ray.point, ray.comparison, units), ray.comparison.is_near
    going = usable & ~ray.descended
    outgrown = max_abs(row[:-1]) > _OUTGROWN * (1 + ray.comparison.error)
    # The next ray starts at the length that would have made this one rise by half the gap.
    reached = jnp.abs(dot(row[:-1], way)) * ray.t
    combination = _Combination(
        corral,
        put_row(combination.rows, samples.next, row),
        put_row(combination.squares, samples.next, dot(row, row)),
        ray.t * jnp.clip(lax.rsqrt(2 * reached), SHRINK[1], GROWTH),
        going & ~outgrown,
    )
    attempt = attempt._replace(
        tally=ray.tally,
        samples=samples.add(ray.point, usable),
        shortfall=shortfall,
        near=put_row(attempt.near, samples.next, usable, usable),
        slopes=jnp.fmax(attempt.slopes, jnp.where(usable, jnp.abs(ray.point.g), 0)),
        combined=jnp.sum(corral.tags != hull.FREE, dtype=jnp.int32),
        descended=ray.descended,
        rays=attempt.rays - 1 - jnp.where(is_first, 0, lax.div(pivots, as_int32(_RAY_PIVOTS))),
        pivots=attempt.pivots - pivots,
        going=going,
    )
    return attempt, combination
