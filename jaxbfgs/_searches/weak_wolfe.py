"""The weak Wolfe search of Lewis and Overton, Nonsmooth optimization via BFGS, Algorithm 2.6."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import Scalar, dot
from jaxbfgs._numerics.checks import require
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line, LineSearch, Previous, Search, decide

# Enough doublings to pass the driver's threshold for an unbounded problem.
_MAX_TRIALS = 128
_LEAST, _MOST = 0.01, 16.0  # the factors by which a guess may change a step
# On a smooth function, slopes alone find a step in a trial or two. More trials than this mean a
# kink or noise.
_TRIALS_BY_SLOPE = 4
# If this many halvings do not bring a trial back into the domain, the iterate is at its edge. The
# search then keeps the slope condition and fails, since each further step would only halve the
# distance to the edge.
_TRIALS_TO_EDGE = 8
_VISIBLE_ROUNDINGS = 4  # by which a value must fall for that to show


@pytree_dataclass
class WeakWolfe(LineSearch):
    """Double, then bisect, until ``h(t) < c1 t h'(0)`` and ``h'(t) > c2 h'(0)``.

    Here ``h(t) = f(x + t p) - f(x)``. A trial with a value or gradient that is not finite counts as
    too long. The constants need ``0 <= c1 < c2 < 1``, or ``c1 = c2 = 0`` as in Shor's method.

    With ``interpolate``, what has been seen guides the trials. The first, from 0.01 to 1, expects
    the same decrease as the method's last step. A step that is too long shrinks to the minimizer of
    a parabola, by a factor from 2 to 100. One that is too short, or too short to change the value,
    grows toward the zero of the slope, by a factor from 2 to 16. That takes fewer evaluations
    than bisection, on kinks and on badly scaled smooth functions alike.
    """

    c1: Scalar = 1e-4
    c2: Scalar = 0.5
    interpolate: bool = static(False)

    def __post_init__(self) -> None:
        require(
            lambda c1, c2: (c1 >= 0) & (c2 < 1) & ((c1 < c2) | ((c1 == 0) & (c2 == 0))),
            "WeakWolfe needs 0 <= c1 < c2 < 1, such as c1=1e-4, c2=0.5",
            c1=self.c1,
            c2=self.c2,
        )

    @property
    def is_guided(self) -> bool:
        return self.interpolate

    def past_rounding(self, along_kinks: bool = True) -> LineSearch:
        return ApproximateWolfe(self.c1, self.c2, True, along_kinks) if self.interpolate else self

    def rise(self, search: Search, line: Line, point: Point, slope: Array) -> Array:
        """The change of value at a trial, where the slope is ``slope``."""
        return point.f - line.origin.f

    def is_unresolved(self, search: Search, line: Line, width: Array) -> Array:
        """Whether the steps in a bracket of this ``width`` can no longer be told apart."""
        return width * line.slope >= -0.25 * float(jnp.finfo(width.dtype).eps) * abs(line.origin.f)

    def is_at_edge(self, search: Search) -> Array | bool:
        """Whether the step must do without the condition on its slope."""
        return False

    def first(self, line: Line, previous: Previous | None) -> tuple[Array, Any]:
        t = one = jnp.ones_like(line.slope)
        if self.interpolate and previous is not None:
            guess = previous.search.t * previous.slope / line.slope
            t = _within(guess, _LEAST, 1.0)
        return t, (0 * one, jnp.inf * one)

    def observe(self, search: Search, line: Line, point: Point) -> Search:
        t, (low, high) = search.t, search.memory
        eps = float(jnp.finfo(t.dtype).eps)
        slope = dot(point.g, line.direction)
        rise = self.rise(search, line, point, slope)
        finite = jnp.abs(slope) < jnp.inf
        armijo = (rise < self.c1 * t * line.slope) & finite
        wolfe = slope > self.c2 * line.slope
        found = armijo & (wolfe | self.is_at_edge(search))
        short = armijo
        if self.interpolate:
            short |= (rise == 0) & finite & ~wolfe
        low, high = jnp.where(short, t, low), jnp.where(short, high, t)
        if self.interpolate:
            following = _interpolated(t, low, high, rise, line.slope, slope)
        else:
            following = jnp.where(high < jnp.inf, 0.5 * (low + high), 2 * t)
        width = high - low
        failed = (
            self.is_unresolved(search, line, width)
            | (width <= eps**0.75 * low)
            | (search.trials >= _MAX_TRIALS - 1)
        )
        t = jnp.where(found, t, following)
        return Search(decide(found, failed), t, point, search.trials + 1, (low, high))


@pytree_dataclass
class ApproximateWolfe(WeakWolfe):
    """The search of the safeguarded methods. It judges by slopes where rounding hides the values.

    A smooth minimum fixes the value long before the gradient vanishes, and the stopping test needs
    the gradient. Hager and Zhang call these the approximate Wolfe conditions.
    """

    along_kinks: bool = static(True)

    def rise(self, search: Search, line: Line, point: Point, slope: Array) -> Array:
        measured = point.f - line.origin.f
        eps, size = float(jnp.finfo(slope.dtype).eps), jnp.abs(line.origin.f)
        # A change that the slopes at both ends contradict may be the rounding of terms that cancel.
        low, high = (search.t * end(line.slope, slope) for end in (jnp.minimum, jnp.maximum))
        rounding = eps**0.75 * jnp.where((measured < low) | (measured > high), 1 + size, size)
        hidden = (jnp.abs(measured) <= rounding) & (-search.t * line.slope <= rounding)
        if self.along_kinks:  # trust a visible decrease, as on a kink the slopes reject every step
            hidden &= measured > -_VISIBLE_ROUNDINGS * eps * size
        return jnp.where(hidden, 0.5 * search.t * (line.slope + slope), measured)

    def is_unresolved(self, search: Search, line: Line, width: Array) -> Array:
        return super().is_unresolved(search, line, width) & (search.trials >= _TRIALS_BY_SLOPE)

    def is_at_edge(self, search: Search) -> Array:
        # The slope may still be steep where the function's domain ends, as an entropy's is.
        return (
            (search.trials > 0) & (search.trials <= _TRIALS_TO_EDGE) & ~(search.point.f < jnp.inf)
        )


def _within(factor: Array, least: float, most: float) -> Array:
    """``factor`` clipped; but ``most`` if it is not positive, as then its model has no minimum."""
    return jnp.where((factor > 0) & (factor < most), jnp.where(factor > least, factor, least), most)


def _interpolated(
    t: Array, low: Array, high: Array, rise: Array, start: Array, end: Array
) -> Array:
    """The trial after ``t``, over which the value rose by ``rise``, with these slopes at its ends."""
    shorter = t * _within(0.5 * t * start / (t * start - rise), _LEAST, 0.5)
    longer = t * _within(start / (start - end), 2.0, _MOST)
    between = jnp.sqrt(low) * jnp.sqrt(high)
    return jnp.where(low == 0, shorter, jnp.where(high < jnp.inf, between, longer))
