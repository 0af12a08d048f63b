"""The evaluations by which the stopping test checks its evidence.

- `check_centre`: whether autodiff's gradient at the best point can be trusted, and whether the run
  has only run out of digits on its way to minus infinity.
- `search_flats`: a way down where gradients say nothing, as on a plateau or at a saddle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import metric
from jaxbfgs._driver.certificate import Comparison, Limits
from jaxbfgs._driver.rays import GROWTH, Plan, search_ray
from jaxbfgs._driver.state import (
    Run,
    Tally,
    Task,
    evaluate_and_count,
    is_finite_point,
    may_evaluate,
)
from jaxbfgs._numerics.arrays import (
    as_int32,
    dot,
    generic_vector,
    get_row,
    max_abs,
    select,
)
from jaxbfgs._objective.function import Point

# A flat direction is searched to this multiple of a coordinate's extent, as its unit may be unknown.
_FLAT_REACH = 1e6
# The times that a ray may start over without the coordinates that proved not to be flat.
_RETRIES = 4
# A probe for a saddle aims at a rise of this many gaps: enough for a method to notice a way down.
_SADDLE_RISE = 100
_BEYOND = 3  # the last step of `check_centre`, after its two sides


class Divergence(NamedTuple):
    """What lies beyond a point at which rounding has stopped a long descent."""

    possible: Array  # the function does not clearly rise there
    found: Array  # and it is finite


def check_centre(
    task: Task, run: Run, limits: Limits, active: Array
) -> tuple[Run, Limits, Divergence]:
    """The run and the limits with a true subgradient at the centre, and no sample in doubt.

    Exactly on a kink autodiff may give NaN, or a vector that is no subgradient at all. A true one
    lies between the gradients a few roundings to either side.

    Far down a valley with no end, the rounding of x becomes wider than the valley. The gradients
    of its walls then hide its slope, and cancel. So where f has fallen by more than its first size
    and rounding hides what is near, one more point, as far again from the start, must show a rise.
    """
    centre = limits.centre
    offset = limits.rounding * generic_vector(centre.x.size, centre.x.dtype)
    # So short a move changes a smooth gradient by far less than a quarter of its digits.
    margin = limits.eps**0.25 * limits.slopes
    path, first_value = centre.x - run.scales.start, run.scales.first
    Carry = tuple[Tally, Array, Point, Point, Divergence]

    def is_between(one: Point, other: Point) -> Array:
        below, above = jnp.fmin(one.g, other.g) - centre.g, centre.g - jnp.fmax(one.g, other.g)
        return max_abs(jnp.maximum(jnp.maximum(below, above), 0) / margin) <= 1

    def wants_side(sides: Array, first: Point, second: Point) -> Array:
        return (sides == 0) | (sides == 1) & ~is_between(first, second)

    def undecided(carry: Carry) -> Array:
        tally, sides, first, second, _ = carry
        hidden = dot(jnp.fmax(jnp.abs(first.g), limits.steepest), limits.rounding) > limits.nearby
        far = hidden & (first_value - centre.f > 1 + jnp.abs(first_value)) & (sides < _BEYOND)
        return active & (wants_side(sides, first, second) | far) & may_evaluate(task, tally)

    def try_point(carry: Carry) -> Carry:
        tally, sides, first, second, _ = carry
        is_side = wants_side(sides, first, second)
        move = jnp.where(is_side, jnp.where(sides == 0, offset, -offset), path)
        tally, point = evaluate_and_count(task, tally, centre.x + move, move)
        finite = is_finite_point(point)
        rises = finite & (dot(point.g, path) > dot(jnp.abs(point.g), limits.rounding))
        divergence = Divergence(~is_side & ~rises, ~is_side & ~rises & finite)
        first, second = select(sides == 0, point, first), select(is_side, point, second)
        return tally, jnp.where(is_side, sides + 1, _BEYOND), first, second, divergence

    no = jnp.asarray(False)
    start = run.tally, as_int32(0), centre, centre, Divergence(no, no)
    tally, _, first, second, divergence = lax.while_loop(undecided, try_point, start)
    beside = select(is_finite_point(first), first, second)
    replaced = ~is_between(first, second) & is_finite_point(beside)
    centre = centre._replace(g=jnp.where(replaced, beside.g, centre.g))
    # The other samples may lie on the same kink.
    samples = run.samples.invalidated(active & replaced)
    samples = samples.add(second, active & replaced).add(centre, active)
    best = select(tally.best.f == centre.f, centre, tally.best)
    run = run._replace(tally=tally._replace(best=best), samples=samples)
    return run, limits._replace(centre=centre), divergence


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
    rays = [*coordinates, (unexplored, GROWTH), (-unexplored, GROWTH)]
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
