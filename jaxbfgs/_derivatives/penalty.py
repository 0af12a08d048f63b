"""A problem as one function without constraints, whose smooth pieces can be differentiated."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.problem import Problem
from jaxbfgs._numerics.arrays import dot
from jaxbfgs._objective.function import Point, parts_of, value_and_gradient

# A point beyond a bound is mirrored this much nearer to it, which keeps it off every kink there.
_MIRROR = 0.3


def _violation(value: Array, lower: Array, upper: Array) -> Array:
    """Choosing by comparisons leaves a constraint that is exactly at its limit out of the gradient."""
    above = (value > upper) & ~(lower - value > value - upper)
    holds = (value >= lower) & (value <= upper)
    return jnp.where(holds, 0, jnp.where(above, value - upper, lower - value))


class ExactPenalty(NamedTuple):
    """The objective plus the weighted violations of the constraints and the bounds, over ``unit``.

    A point ``z`` names the smooth piece that is active there.
    """

    problem: Problem
    weights: Array  # one for each entry of the constraints
    bound_weights: Array  # one for each unknown
    unit: Array

    @property
    def eps(self) -> float:
        """The rounding of the narrowest type on the way from x to the value."""
        return max(part.eps for part in parts_of(self.problem)[0])

    def uses(self, primitive: str) -> bool:
        """Whether the objective or a constraint has this operation."""
        return any(primitive in part.graph.primitives for part in parts_of(self.problem)[0])

    def locate(self, z: Array) -> Array:
        """Where the user's functions are evaluated for ``z``: within the bounds."""
        if self.problem.box is None:
            return z
        box = lax.stop_gradient(self.problem.box)
        nearest = jnp.clip(z, *box)
        return jnp.clip(nearest + _MIRROR * (nearest - z), *box)

    def piece(self, z: Array, move: Array) -> Array:
        """The value of the piece of ``z``, an infinitesimal ``move`` from where that is located."""
        x = self.locate(z) + move
        objective = self.problem.objective
        value = objective.graph(x, objective.operands)[0]
        if self.problem.limits is not None:
            value += dot(self.weights, _violation(self.problem.values(x), *self.problem.limits))
        if self.problem.box is not None:
            lower, upper = self.problem.box
            beyond = jnp.where(z < lower, lower - x, jnp.where(z > upper, x - upper, 0))
            value += dot(self.bound_weights, beyond)
        return value / self.unit

    def differentiate(self, function: Callable[[Any], Array], at: Any) -> tuple[Array, Any]:
        """The value and the gradient of a ``function`` that is made of pieces."""
        loops = self.uses("while")
        (value, _), gradient = value_and_gradient(lambda at: (function(at), None), at, loops)
        return value, gradient

    def jacobian(self, function: Callable[[Any], Array], at: Any) -> Any:
        """That of such a ``function`` with a few values."""

        def gradient(row: Array) -> Any:
            return self.differentiate(lambda at: dot(row, function(at)), at)[1]

        values = jax.eval_shape(function, at)
        return jax.vmap(gradient)(jnp.eye(values.size, dtype=values.dtype))

    def gradient(self, z: Array, move: Array) -> Array:
        """That of `piece` in the move."""
        return self.differentiate(lambda move: self.piece(z, move), move)[1]

    def cut(self, z: Array) -> Point:
        """The tangent plane of the piece of ``z``."""
        f, g = self.differentiate(lambda move: self.piece(z, move), jnp.zeros_like(z))
        return Point(self.locate(z), f, g)

    def piece_at(self, x: Array, z: Array, move: Array) -> Array:
        """As `piece`, but carried by its tangent plane from the sample to ``x``."""
        return self.piece(z, move) + dot(self.gradient(z, move), x - self.locate(z))

    def cut_at(self, x: Array, z: Array) -> Point:
        """As `cut`, but carried by the piece's Hessian from the sample to ``x``."""
        away = x - self.locate(z)
        (f, g), (_, bend) = self._bent(z, away)
        return Point(x, f + dot(g + bend / 2, away), g + bend)

    def _bent(self, z: Array, direction: Array) -> Any:
        both = functools.partial(self.differentiate, functools.partial(self.piece, z))
        return jax.jvp(both, (jnp.zeros_like(z),), (direction,))

    def curvature(self, z: Array, direction: Array) -> Array:
        """The Hessian of the piece of ``z`` times ``direction``."""
        return self._bent(z, direction)[1][1]


def height(cut: Point, x: Array) -> Array:
    """The value of a tangent plane at ``x``."""
    return cut.f + dot(cut.g, x - cut.x)
