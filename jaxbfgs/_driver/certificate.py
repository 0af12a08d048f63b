"""What proves a point stationary: nearby gradients that cancel.

A gradient ``g_i`` from ``x_i`` has the linearization error ``e_i = f(x) - f(x_i) - g_i.(x - x_i)``
at the best point ``x``. For convex weights ``w``, a convex f obeys

    f(z) >= f(x) - sum w_i e_i + (sum w_i g_i).(z - x)    for all z.

If the gradients cancel, the gap is at most the weighted error, however far off the minimizer is.
That takes no norm and no radius, so no affine change of the unknowns affects it. They must cancel
in each coordinate to the rounding of that coordinate, because a column with a large offset hides a
slope in the last digits of the gradient.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver.state import Scales, Task, default_tol, value_scale
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import Flag, dot, generic_signed, matmul, row_squares, row_sums
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point

# The share of the tolerance that a certificate may use. On a curved kink the gap exceeds its bound.
_GAP_SHARE = 0.25
# Gradients cancel if they do so in this share of their digits. The rest is left to the rounding
# of a long sum: 8,000 roundings in float64, and 50 in float32.
CANCELLED_DIGITS = 0.75
# A run that starts at a minimum of value zero has no values from which to take a scale. So the
# scale is at least this power of the rounding times the size of the terms that cancel in the value.
# Their rounding then stays within `Limits.nearby`.
_TERM_DIGITS = 0.4
# The roundings by which a coordinate or a value is uncertain.
_ROUNDINGS = 4
# A negative error shows that f is not convex, and then the bound is weaker than it looks.
_CONCAVITY_PENALTY = 16
# The quick estimate of the shortfall assumes gradients of the mean size, and may be too high by
# this factor.
_FAR_FROM_PROOF = 1e3


@pytree_dataclass
class Limits:
    """What counts as small at the point under test, each in the units of the problem."""

    centre: Point
    scale: Array  # of the values
    gap: Array  # the weighted error that proves the point stationary
    nearby: Array  # the difference of values within which a sample is near
    noise: Array  # the most by which a computed value may be wrong
    radius: Array  # a length that the run knows to be sensible
    extent: Array  # the same for each coordinate
    steepest: Array  # for each coordinate, the slope that it has shown
    rounding: Array  # for each coordinate, a few roundings of it
    eps: float = static()
    cancelled: float = static()  # the share of its terms below which a sum of gradients is zero

    @property
    def least_slope(self) -> Array:
        """A slope so small that it is zero in any units."""
        return self.eps**2 * self.scale / self.radius + jnp.finfo(self.scale.dtype).tiny

    @property
    def slopes(self) -> Array:
        """The usual size of each entry of the gradient; a guess where none has shown."""
        return jnp.where(self.steepest > self.least_slope, self.steepest, self.scale / self.radius)

    @property
    def slack(self) -> Array:
        """The size of each entry of a gradient that is zero but for rounding."""
        # The second bound keeps one very steep slope, as of a penalty, from making all others count
        # as zero.
        slack = jnp.minimum(self.cancelled * self.steepest, self.gap / self.extent)
        return jnp.maximum(slack, self.least_slope)

    @property
    def resolution(self) -> Array:
        """The least gain that counts."""
        return 0.5 * self.gap + value_rounding(self, self.centre.g)

    def generic_move(self, seed: Array) -> Array:
        """A move in general position that changes the value by about 1, and no unused coordinate."""
        signed = generic_signed(self.steepest.size, self.steepest.dtype, seed)
        return jnp.where(self.steepest > self.least_slope, signed / self.steepest, 0)

    def with_slopes(self, slopes: Array) -> "Limits":
        """The limits once probes have shown these ``slopes`` too."""
        return dataclasses.replace(self, steepest=jnp.maximum(self.steepest, slopes))


def limits_at(task: Task, scales: Scales, centre: Point) -> Limits:
    """The limits at ``centre``."""
    tol, eps, f = task.settings.tol, task.objective.eps, centre.f
    if eps > task.objective.layout.eps:
        tol = jnp.maximum(tol, default_tol(eps))
    extent, radius = scales.extent(centre.x), scales.radius(centre.x)
    steepest = scales.with_slope(centre.g).slopes
    terms = dot(steepest, extent)
    scale = jnp.maximum(value_scale(f, scales.top - f), jnp.minimum(eps**_TERM_DIGITS * terms, 1))
    scale = jnp.where(scale > 0, scale, 1)
    nearby = jnp.sqrt(tol) * scale
    noise = _ROUNDINGS**2 * eps * (jnp.abs(scales.top) + terms)
    # The function may also subtract large terms inside, whose size its values and slopes do not
    # show.
    hidden = jnp.maximum(eps**CANCELLED_DIGITS * jnp.abs(f), jnp.minimum(tol, eps**0.5))
    limits = Limits(
        centre=centre,
        scale=scale,
        gap=_GAP_SHARE * tol * scale + jnp.finfo(f.dtype).tiny,
        nearby=nearby,
        noise=jnp.minimum(noise, nearby) + hidden,
        radius=radius,
        extent=jnp.where(extent > 0, extent, radius),
        steepest=steepest,
        rounding=extent,
        eps=eps,
        cancelled=task.objective.gradient_eps**CANCELLED_DIGITS,
    )
    size = jnp.maximum(jnp.abs(centre.x), jnp.minimum(scale / limits.slopes, radius))
    return dataclasses.replace(limits, rounding=_ROUNDINGS * eps * size)


def blank_limits(task: Task, like: Point) -> Limits:
    """Zeros in the form of `limits_at`."""
    x, f, eps = jnp.zeros_like(like.x), jnp.zeros_like(like.f), task.objective.eps
    cancelled = task.objective.gradient_eps**CANCELLED_DIGITS
    return Limits(jax.tree.map(jnp.zeros_like, like), f, f, f, f, f, x, x, x, eps, cancelled)


def own_rounding(limits: Limits) -> Array:
    """The rounding of the value at the centre, if x were exact."""
    return _ROUNDINGS * limits.eps * jnp.abs(limits.centre.f)


def value_rounding(limits: Limits, g: Array) -> Array:
    """The change of value that rounding explains, where the gradient is ``g``, or a row of it.

    It is capped at `Limits.nearby`, since a larger rounding hides the answer and must not pass as
    proof.
    """
    return jnp.minimum(
        own_rounding(limits) + 2 * matmul(jnp.abs(g), limits.rounding), limits.nearby
    )


class Comparison(NamedTuple):
    """How an evaluation, or each of a stack, stands to the centre."""

    rise: Array  # of the value
    rounding: Array  # of the value
    error: Array  # the linearization error beyond rounding, in units of the gap
    is_near: Array


def compare(limits: Limits, points: Point, alike: Flag = True) -> Comparison:
    """Compare ``points`` with the centre. They are not ``alike`` if their multipliers differ."""
    centre = limits.centre
    away = points.x - jnp.broadcast_to(centre.x, points.x.shape)
    there, here = row_sums(points.g * away), matmul(away, centre.g)
    # For a convex f the rise lies between the slopes at the two ends, which are free of the noise
    # in values. But a jump, such as a constant penalty, shows in the values alone.
    measured = points.f - centre.f
    rise = jnp.clip(measured, jnp.minimum(here, there), jnp.maximum(here, there))
    rise = jnp.where(jnp.abs(measured - rise) <= limits.noise, rise, measured)
    rise = rise if alike is True else jnp.where(alike, rise, jnp.minimum(rise, measured))
    rounding = value_rounding(limits, points.g)
    error = jnp.maximum(there - rise - rounding, _CONCAVITY_PENALTY * (rise - there - rounding))
    error = jnp.maximum(error, 0) / limits.gap
    is_near = (jnp.abs(rise) <= limits.nearby + rounding) & (error * limits.eps < 1)
    return Comparison(rise, rounding, error, is_near)


def mean_slopes(points: Point, comparison: Comparison, weights: Array | float) -> Array:
    """The weighted mean size of each entry of the nearby gradients."""
    weights = jnp.where(comparison.is_near, weights, jnp.zeros_like(points.f))
    sizes = jnp.where(comparison.is_near[:, None], jnp.abs(points.g), 0)
    return matmul(weights, sizes) / jnp.maximum(jnp.sum(weights), 1)


def as_rows(points: Point, comparison: Comparison, units: Array) -> Array:
    """Rows for `hull`: a combination that is zero but for a positive last entry is a certificate.

    The ``units`` of the gradient's entries serve only the condition of the search for it.
    """
    gradients = points.g / jnp.broadcast_to(units, points.g.shape)
    return jnp.concatenate([gradients, (1 - comparison.error)[..., None]], axis=-1)


def shortfall(limits: Limits, corral: hull.Corral, units: Array) -> Array:
    """What is left of the corral's gradients, over what rounding explains: at most 1 is proof.

    Near 1 it is summed from the gradients themselves. Far above, the corral's own residual is
    enough. The size is a root mean square over the coordinates.
    """

    def over_rounding(left: Array, terms: Array | float) -> Array:
        return _mean_size(left / (limits.slack / units + limits.cancelled * terms))

    def summed() -> Array:
        weights = hull.convex_weights(corral)
        left, terms = matmul(weights, corral.points), matmul(weights, jnp.abs(corral.points))
        return jnp.where(left[-1] > 0, over_rounding(left[:-1], terms[:-1]), jnp.inf)

    estimate = over_rounding(hull.nearest(corral), units.size**-0.5)
    return lax.cond(estimate < _FAR_FROM_PROOF, summed, lambda: estimate)


def shortfall_alone(limits: Limits, g: Array) -> Array:
    """The `shortfall` of a gradient by itself, or of each row of ``g``."""
    return _mean_size(g / jnp.broadcast_to(limits.slack, g.shape))


def _mean_size(v: Array) -> Array:
    size = jnp.sqrt(row_squares(v) / v.shape[-1])
    return jnp.where(size < jnp.inf, size, jnp.inf)
