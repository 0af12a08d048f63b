"""The search along a ray from the point under test, which the probes share."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver.certificate import Comparison, Limits
from jaxbfgs._driver.evidence import Ray
from jaxbfgs._driver.state import Run, Task, is_finite_point, may_evaluate
from jaxbfgs._numerics.arrays import as_int32, max_abs

# Enough trials to find a ray's scale, and then to bisect to the last digit.
_RAY_TRIALS = 64
# A trial that is too long shrinks by a factor in this range, as a parabola is only a guess.
SHRINK = 0.01, 0.5
# The factor by which a probe may outdo the last, and pass the run's extent in an unexplored direction.
GROWTH = 8


def _shortest(run: Run, direction: Array) -> Array:
    return 1 / max_abs(direction / run.evidence.limits.rounding)


def begin(task: Task, run: Run, direction: Array, first: Array, most: Array) -> tuple[Ray, Array]:
    """The search that tries ``first`` times the direction, and whether it can."""
    zero, no = jnp.zeros_like(first), jnp.asarray(False)
    ray = Ray(direction, jnp.minimum(first, most), zero, zero + jnp.inf, most, as_int32(0), no)
    return ray, (_shortest(run, direction) < jnp.inf) & may_evaluate(task, run.tally)


def observe(
    task: Task, run: Run, rise: Array, good: Array, short: Array, growth: float
) -> tuple[Ray, Array]:
    """Bracket and bisect, unless the answer is ``good``; and say whether the search goes on.

    A trial that is too ``short`` grows by ``growth``. One that is too long shrinks to where a
    parabola would rise by 1, in the units of ``rise``.
    """
    ray, eps, finite = run.evidence.ray, task.objective.eps, is_finite_point(run.answer)
    good, short = finite & good, finite & short
    low, high = jnp.where(short, ray.t, ray.low), jnp.where(short, ray.high, ray.t)
    shrink = jnp.fmin(jnp.fmax(jnp.sqrt(1 / rise), SHRINK[0]), SHRINK[1])
    t = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), growth * ray.t)
    t = jnp.minimum(jnp.where(low > 0, t, shrink * ray.t), ray.longest)
    room = (high > _shortest(run, ray.direction)) & (low < ray.longest)
    room &= (high > low * (1 + 4 * eps)) & (ray.trials + 1 < _RAY_TRIALS)
    going = ~good & room & may_evaluate(task, run.tally)
    t = jnp.where(going, t, ray.t)
    return ray._replace(t=t, low=low, high=high, trials=ray.trials + 1), going


def descends(limits: Limits, comparison: Comparison) -> Array:
    """Whether the value fell by enough to matter."""
    return comparison.rise + comparison.rounding < -0.5 * limits.gap
