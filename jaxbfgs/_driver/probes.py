"""The evaluations that the stopping test makes for itself.

- `check_gradient`: whether autodiff's gradient at the best point can be trusted.
- `seek_certificate`: gradients that complete a certificate, or else a way down.
- `search_flats`: a way down where gradients say nothing, as on a plateau or at a saddle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import certificate, metric
from jaxbfgs._driver.certificate import Comparison, Limits
from jaxbfgs._driver.rays import SHRINK, Plan, descends, search_ray
from jaxbfgs._driver.samples import Samples
from jaxbfgs._driver.state import (
    Run,
    Support,
    Tally,
    Task,
    evaluate_and_count,
    is_finite_point,
    may_evaluate,
)
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    generic_vector,
    get_row,
    length,
    max_abs,
    put_row,
    select,
)
from jaxbfgs._objective.function import Point

# The factor by which a probe may outdo the last, and pass the run's extent in an unexplored direction.
_GROWTH = 8
# A flat direction is searched to this multiple of a coordinate's extent, as its unit may be unknown.
_FLAT_REACH = 1e6
# The times that a ray may start over without the coordinates that proved not to be flat.
_RETRIES = 4
# A probe for a saddle aims at a rise of this many gaps: enough for a method to notice a way down.
_SADDLE_RISE = 100
# The papers' algorithms must not escape, so their probes gain at most this share of the gap.
_PAPERS_SHARE = 1 / 16
# A search for a certificate starts over in new units when a gradient is this many times the old.
_OUTGROWN = 1e3
# The pivots that count as one ray. A new gradient needs a few, but hundreds in a degenerate hull.
_RAY_PIVOTS = 16


def check_gradient(task: Task, run: Run, limits: Limits, active: Array) -> tuple[Run, Limits]:
    """The run and the limits with a true subgradient at the centre, and no sample in doubt.

    Exactly on a kink autodiff may give NaN, or a vector that is no subgradient at all. A true one
    lies between the gradients a few roundings to either side.
    """
    centre = limits.centre
    offset = limits.rounding * generic_vector(centre.x.size, centre.x.dtype)
    # So short a move changes a smooth gradient by far less than a quarter of its digits.
    margin = limits.eps**0.25 * limits.slopes
    Carry = tuple[Tally, Array, Point, Point]

    def is_between(one: Point, other: Point) -> Array:
        below, above = jnp.fmin(one.g, other.g) - centre.g, centre.g - jnp.fmax(one.g, other.g)
        return max_abs(jnp.maximum(jnp.maximum(below, above), 0) / margin) <= 1

    def undecided(carry: Carry) -> Array:
        tally, sides, *found = carry
        wanted = (sides == 0) | (sides == 1) & ~is_between(*found)
        return active & wanted & may_evaluate(task, tally)

    def try_side(carry: Carry) -> Carry:
        tally, sides, first, _ = carry
        move = jnp.where(sides == 0, offset, -offset)
        tally, point = evaluate_and_count(task, tally, centre.x + move, move)
        return tally, sides + 1, select(sides == 0, point, first), point

    start = run.tally, as_int32(0), centre, centre
    tally, _, first, second = lax.while_loop(undecided, try_side, start)
    beside = select(is_finite_point(first), first, second)
    replaced = ~is_between(first, second) & is_finite_point(beside)
    centre = centre._replace(g=jnp.where(replaced, beside.g, centre.g))
    # The other samples may lie on the same kink.
    samples = run.samples.invalidated(active & replaced)
    samples = samples.add(second, active & replaced).add(centre, active)
    best = select(tally.best.f == centre.f, centre, tally.best)
    run = run._replace(tally=tally._replace(best=best), samples=samples)
    return run, limits._replace(centre=centre)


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
    going: Array


class _Combination(NamedTuple):
    corral: hull.Corral
    rows: Array
    t: Array  # the first step on the next ray
    going: Array


def seek_certificate(
    task: Task, run: Run, limits: Limits, rays: Array, needed: Array, active: Array
) -> Attempt:
    """Combine the samples, and probe along at most ``rays`` rays for the gradients that are missing.

    This is a level method. While no combination is a certificate, the samples' cutting planes
    leave a step that might gain the whole gap. A probe toward it finds descent, or a plane that
    cuts it off. If no certificate is ``needed``, this only finds the nearby slopes.
    """
    size, dtype = limits.centre.x.size, limits.centre.x.dtype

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
        start = (
            attempt._replace(slopes=slopes, near=comparison.is_near),
            _Combination(corral, rows, one, needed),
        )
        end, (corral, *_) = lax.while_loop(
            lambda carry: carry[1].going, lambda carry: _extend(task, known, units, *carry), start
        )
        return end._replace(going=end.going & needed, support=_support_of(end, corral))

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
        going=active,
    )
    return lax.while_loop(lambda attempt: attempt.going, in_new_units, start)


def _support_of(attempt: Attempt, corral: hull.Corral) -> Support | None:
    """The points of the corral: from the ring, or from where `_extend` saved them."""
    if attempt.support is None:
        return None
    ring, tags = attempt.samples, corral.tags
    stored = lax.map(lambda tag: get_row(ring.rows, tag), jnp.maximum(tags, 0))
    x = attempt.support.x
    x = jnp.where((tags == ring.capacity)[:, None], x, stored[:, : x.shape[1]])
    return Support(x, hull.convex_weights(corral))


def _extend(
    task: Task, limits: Limits, units: Array, attempt: Attempt, combination: _Combination
) -> tuple[Attempt, _Combination]:
    """Find the best combination so far and, unless it is a certificate, probe against it."""
    enough = 0.5 / max_abs(units / limits.slack)
    corral, pivots = hull.shorten(combination.corral, combination.rows, attempt.near, enough)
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
    tally, samples = attempt.tally, attempt.samples
    probing = (shortfall > 1) & changed & (attempt.rays > 0)
    direction, aim = limits.gap * way / units, 0.25 * limits.gap
    first = jnp.minimum(jnp.minimum(combination.t, 1 / fall), limits.radius / max_abs(direction))
    # A few roundings in a new direction each time keep the probes off the kinks themselves.
    plan = Plan(direction, first, _GROWTH, longest, aim, judge, jitter=limits.rounding)
    ray = search_ray(task, limits, tally, plan, probing)

    row, usable = certificate.as_rows(ray.point, ray.comparison, units), ray.comparison.is_near
    going = usable & ~ray.descended
    outgrown = max_abs(row[:-1]) > _OUTGROWN * (1 + ray.comparison.error)
    support = attempt.support
    if support is not None:  # the probe takes the row of a sample that the corral may still need
        lost, oldest = corral.tags == samples.next, get_row(samples.points.x, samples.next)
        support = support._replace(x=jnp.where(lost[:, None], oldest[None], support.x))
        corral = corral._replace(tags=jnp.where(lost, samples.capacity, corral.tags))
    # The next ray starts at the length that would have made this one rise by half the gap.
    reached = jnp.abs(dot(row[:-1], way)) * ray.t
    combination = _Combination(
        corral,
        put_row(combination.rows, samples.next, row),
        ray.t * jnp.clip(lax.rsqrt(2 * reached), SHRINK[1], _GROWTH),
        going & ~outgrown,
    )
    combined = jnp.sum(corral.tags != hull.FREE, dtype=jnp.int32)
    slopes = jnp.fmax(attempt.slopes, jnp.where(usable, jnp.abs(ray.point.g), 0))
    is_first = combination.corral.residual[-1] == 1  # an empty corral takes a pivot for each sample
    attempt = Attempt(
        tally=ray.tally,
        samples=samples.add(ray.point, usable),
        shortfall=shortfall,
        near=put_row(attempt.near, samples.next, usable, usable),
        slopes=slopes,
        combined=combined,
        support=support,
        descended=ray.descended,
        rays=attempt.rays - 1 - jnp.where(is_first, 0, lax.div(pivots, as_int32(_RAY_PIVOTS))),
        going=going,
    )
    return attempt, combination


class Flats(NamedTuple):
    """The outcome of `search_flats`."""

    tally: Tally
    descended: Array
    edge: Array  # a move from the centre to where the value begins to rise; zero if it never did


class _FlatSearch(NamedTuple):
    flats: Flats
    ray: Array
    retries: Array  # how often this ray has started over
    moving: Array  # the coordinates that it still moves


def _lengths(limits: Limits) -> Array:
    """For each coordinate, a move that should show whether it matters."""
    return jnp.maximum(limits.extent, jnp.minimum(limits.scale / limits.slopes, limits.radius))


def _unused(limits: Limits) -> Array:
    """The coordinates whose slopes have all been too slight to change the value."""
    return limits.steepest * _lengths(limits) <= _SADDLE_RISE * limits.gap


def flat_coordinates(limits: Limits, slopes: Array) -> Array:
    """Those that are unused, or whose nearby ``slopes`` are nothing beside their usual ones."""
    return _unused(limits) | (slopes <= metric.floor(limits))


def search_flats(
    task: Task, run: Run, limits: Limits, flat: Array, unexplored: Array, active: Array
) -> Flats:
    """Search where a certificate rests on gradients that are zero, until the value falls or rises.

    First come the ``flat`` coordinates: back toward the start, as the way onto a plateau is also a
    way off it, and then either way. Last is the direction ``unexplored``, either way.
    """
    centre = limits.centre
    back = jnp.where(flat, run.scales.start - centre.x, 0)
    aside = jnp.where(flat, generic_vector(flat.size, back.dtype) * _lengths(limits), 0)
    coordinates = [(back, 1), (aside, _FLAT_REACH), (-aside, _FLAT_REACH)]
    rays = [*coordinates, (unexplored, _GROWTH), (-unexplored, _GROWTH)]
    directions = jnp.stack([direction for direction, _ in rays])
    reach = jnp.asarray([longest for _, longest in rays], back.dtype)
    # Mere rounding must not carry the answer far along a direction in which it is free.
    margin = limits.gap + jnp.minimum(limits.noise, limits.nearby)
    aim = _SADDLE_RISE * limits.gap

    def judge(point: Point, comparison: Comparison) -> tuple[Array, Array]:
        level = comparison.rise <= limits.gap + comparison.rounding
        return (point.f < centre.f - margin) | ~level & comparison.is_near, level

    def try_ray(search: _FlatSearch) -> _FlatSearch:
        direction = jnp.where(search.moving, get_row(directions, search.ray), 0)
        first, longest = jnp.ones_like(aim), get_row(reach, search.ray)
        plan = Plan(direction, first, _FLAT_REACH, longest, aim, judge, margin=margin)
        ray = search_ray(task, limits, search.flats.tally, plan, active)
        rose = ray.comparison.is_near & ~judge(ray.point, ray.comparison)[1] & (direction != 0)
        rose &= ~flat | (jnp.abs(ray.point.g) > metric.floor(limits))
        # A run that has moved along a coordinate has not stayed on a saddle of it.
        by_coordinate = search.ray < len(coordinates)
        doubted = rose & (_unused(limits) | ~by_coordinate)
        edge = jnp.where(doubted, ray.t * direction, search.flats.edge)
        # The coordinates that climb may hide a way down along the others.
        rising = rose & (ray.point.g * direction > 0)
        again = by_coordinate & jnp.any(rising) & (search.retries < _RETRIES)
        return _FlatSearch(
            Flats(ray.tally, ray.tally.best.f < centre.f - margin, edge),
            search.ray + as_int32(~again),
            jnp.where(again, search.retries + 1, 0),
            search.moving & ~rising | ~again,
        )

    def unfinished(search: _FlatSearch) -> Array:
        return active & (search.ray < len(rays)) & ~search.flats.descended

    flats = Flats(run.tally, jnp.asarray(False), jnp.zeros_like(back))
    start = _FlatSearch(flats, as_int32(0), as_int32(0), jnp.ones_like(flat))
    return lax.while_loop(unfinished, try_ray, start).flats
