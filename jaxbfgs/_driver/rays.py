"""The search along a ray from the point under test, which the probes share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver import certificate
from jaxbfgs._driver.certificate import Comparison, Limits
from jaxbfgs._driver.state import Tally, Task, evaluate_and_count, is_finite_point, may_evaluate
from jaxbfgs._numerics.arrays import as_int32, generic_signed, max_abs
from jaxbfgs._objective.function import Point

# Enough trials to find a ray's scale, and then to bisect to the last digit.
_RAY_TRIALS = 64
# A trial that is too long shrinks by a factor in this range, as a parabola is only a guess.
SHRINK = 0.01, 0.5
# The factor by which a probe may outdo the last, and pass the run's extent in an unexplored direction.
GROWTH = 8


class Ray(NamedTuple):
    """The state of a search along a ray from the centre."""

    tally: Tally
    t: Array  # the multiple of the direction to try next, and at the end the one tried last
    low: Array
    high: Array
    trials: Array
    point: Point
    comparison: Comparison
    descended: Array
    going: Array


class Plan(NamedTuple):
    """How to search along a ray."""

    direction: Array
    first: Array  # the first multiple of it to try
    growth: float  # the factor after a trial that is too short
    longest: Array
    aim: Array  # one that is too long shrinks to where a parabola would rise by this
    judge: Callable[[Point, Comparison], tuple[Array, Array]]  # (good, too short)
    jitter: Array | float = 0.0  # the size of a random addition to each move
    margin: Array | float = 0.0  # by which a trial must be lower to become the best point


def search_ray(task: Task, limits: Limits, tally: Tally, plan: Plan, active: Array) -> Ray:
    """Bracket and bisect until a trial is good."""
    centre = limits.centre
    shortest = 1 / max_abs(plan.direction / limits.rounding)

    def try_step(ray: Ray) -> Ray:
        jitter = generic_signed(centre.x.size, centre.x.dtype, ray.tally.nfev)
        move = ray.t * plan.direction + jitter * plan.jitter
        tally, point = evaluate_and_count(
            task, ray.tally, centre.x + move, move, margin=plan.margin
        )
        comparison = certificate.compare(limits, point)
        good, short = (is_finite_point(point) & flag for flag in plan.judge(point, comparison))
        low, high = jnp.where(short, ray.t, ray.low), jnp.where(short, ray.high, ray.t)
        shrink = jnp.fmin(jnp.fmax(jnp.sqrt(plan.aim / comparison.rise), SHRINK[0]), SHRINK[1])
        t = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), plan.growth * ray.t)
        t = jnp.minimum(jnp.where(low > 0, t, shrink * ray.t), plan.longest)
        room = (high > shortest) & (low < plan.longest) & (high > low * (1 + 4 * limits.eps))
        going = ~good & room & (ray.trials + 1 < _RAY_TRIALS) & may_evaluate(task, tally)
        descended = ray.descended | descends(limits, comparison)
        t = jnp.where(going, t, ray.t)
        return Ray(tally, t, low, high, ray.trials + 1, point, comparison, descended, going)

    first, zero, no = jnp.minimum(plan.first, plan.longest), 0 * centre.f, jnp.asarray(False)
    going = active & (shortest < jnp.inf) & may_evaluate(task, tally)
    unknown = Comparison(zero, zero, zero, no)
    start = Ray(tally, first, zero, zero + jnp.inf, as_int32(0), centre, unknown, no, going)
    return lax.while_loop(lambda ray: ray.going, try_step, start)


def descends(limits: Limits, comparison: Comparison) -> Array:
    """Whether the value fell by enough to matter."""
    return comparison.rise + comparison.rounding < -0.5 * limits.gap
