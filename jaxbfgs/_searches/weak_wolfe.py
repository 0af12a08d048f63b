"""The weak Wolfe search of Lewis and Overton, Nonsmooth optimization via BFGS, Algorithm 2.6."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._arrays import Scalar, dot
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line, LineSearch, Search, decide
from jaxbfgs._spec import require, spec, static

# Enough doublings to pass the driver's threshold for an unbounded problem.
_MAX_TRIALS = 128


@spec
class WeakWolfe(LineSearch):
    """Double, then bisect, until ``h(t) < c1 t h'(0)`` and ``h'(t) > c2 h'(0)``.

    Here ``h(t) = f(x + t p) - f(x)``. A trial with a value or gradient that is not finite counts as
    too long. The constants need ``0 <= c1 < c2 < 1``, or ``c1 = c2 = 0`` as in Shor's method.

    With ``interpolate``, a step that is too long shrinks to the minimizer of a cubic, by a factor
    from 2 to 100, and a step too short to change the value grows. Near a kink that takes half the
    evaluations of bisection.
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

    def first(self, line: Line, previous: Search | None) -> tuple[Array, Any]:
        one = jnp.ones_like(line.slope)
        return one, (0 * one, jnp.inf * one)

    def observe(self, search: Search, line: Line, point: Point) -> Search:
        t, (low, high) = search.t, search.memory
        eps = float(jnp.finfo(t.dtype).eps)
        slope = dot(point.g, line.direction)
        rise = point.f - line.origin.f
        finite = jnp.abs(slope) < jnp.inf
        armijo = (rise < self.c1 * t * line.slope) & finite
        wolfe = slope > self.c2 * line.slope
        found = armijo & wolfe
        short = armijo
        if self.interpolate:
            short |= (rise == 0) & finite & ~wolfe
        low, high = jnp.where(short, t, low), jnp.where(short, high, t)
        following = jnp.where(high < jnp.inf, 0.5 * (low + high), 2 * t)
        if self.interpolate:
            fraction = _cubic_minimizer(rise, t * line.slope, t * slope)
            following = jnp.where((low == 0) & (fraction < 0.5), t * fraction, following)
        width = high - low
        hopeless = (
            (width * line.slope >= -0.25 * eps * jnp.abs(line.origin.f))
            | (width <= eps**0.75 * low)
            | (search.trials >= _MAX_TRIALS - 1)
        )
        t = jnp.where(found, t, following)
        return Search(decide(found, hopeless), t, point, search.trials + 1, (low, high))


def _cubic_minimizer(rise: Array, start: Array, end: Array) -> Array:
    """Where on [0, 1] the cubic with this rise and these end slopes is least: 0.01 or more, or NaN."""
    middle = start + end - 3 * rise
    root = jnp.sqrt(middle * middle - start * end)
    fraction = (root + middle - start) / (end - start + 2 * root)
    return jnp.where(fraction < 0.01, 0.01, fraction)
