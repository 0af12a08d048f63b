"""The Lagrangian of a problem, whose smooth pieces can be evaluated and differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives import double
from jaxbfgs._numerics.arrays import dot
from jaxbfgs._objective.function import Point, value_and_gradient

# The Lagrangian is measured in this share of the scale of the values, so that a step stays local.
UNIT = 1 / 64
# The samples lie above the minimum by this share of the value's terms, and at least by this many
# roundings. The share balances two errors near a cone's apex: a gradient's is the rounding over the
# share, and a Hessian's the share itself.
_SHARE, ROUNDINGS = 1e-11, 32
# A slope or a Newton step of this size is zero: it is under a millionth of what doubles the value.
_TOLERANCE = 5e-6
# A point beyond a bound is reflected inside, to this share of its distance. That keeps it off any
# kink on the bound.
_REFLECTION = 0.3


def joined(problem: Problem, of_bounds: Any, of_constraints: Any) -> Array:
    """An array over the *entries* that have limits: the bounded unknowns, then the constraints."""
    size, parts = problem.layout.size, (of_bounds, of_constraints)
    counts = (0 if problem.box is None else size, problem.entries)
    arrays = [
        jnp.broadcast_to(a, (k, *jnp.shape(a)[1:])) for a, k in zip(parts, counts, strict=True) if k
    ]
    return jnp.concatenate(arrays) if arrays else jnp.atleast_1d(of_bounds)[:0]


class Lagrangian(NamedTuple):
    """The objective plus the multipliers times the gaps of the entries, over ``unit``.

    A point ``z`` names the smooth piece that is active there.
    """

    problem: Problem
    sides: Array  # for each entry: -1 if it is held at its lower limit, 1 at its upper, or else 0
    multipliers: Array
    unit: Array

    @property
    def eps(self) -> float:
        """The rounding of its evaluations."""
        return double.rounding(self.problem)

    @property
    def share(self) -> float:
        """The share of its terms by which the samples of its pieces rise. That rise is the *level*."""
        return max(ROUNDINGS * self.eps, _SHARE)

    @property
    def tolerance(self) -> float:
        """The size of a slope, or of a Newton step, that counts as zero."""
        return max(self.share / UNIT, _TOLERANCE)

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper limit of each entry."""
        problem, none = self.problem, (0 * self.unit,) * 2
        lower, upper = map(
            functools.partial(joined, problem), problem.box or none, problem.limits or none
        )
        return lower, upper

    @property
    def targets(self) -> Array:
        """The limit at which each entry is held. Two that are equal move by their mean."""
        lower, upper = self.limits
        chosen = jnp.where(self.sides < 0, lower, jnp.where(self.sides > 0, upper, 0))
        return jnp.where(lower == upper, (lower + upper) / 2, chosen)

    @property
    def signed(self) -> Array:
        """The multipliers, with zero for any of the wrong sign."""
        is_right = (self.sides * self.multipliers > 0) | jnp.equal(*self.limits)
        return jnp.where(is_right, self.multipliers, 0)

    def locate(self, z: Array) -> Array:
        """Where the user's functions are evaluated for ``z``: within the bounds.

        A bound that is held is avoided by its rounding, as a kink that near is meant to be on it.
        """
        if self.problem.box is None:
            return z
        lower, upper = lax.stop_gradient(self.problem.box)
        sides = self.sides[: z.size]
        rounding = 2 * self.problem.eps * jnp.abs(jnp.where(sides < 0, lower, upper))
        rounding = jnp.minimum(rounding, (upper - lower) / 2)
        box = (
            jnp.where(sides < 0, lower + rounding, lower),
            jnp.where(sides > 0, upper - rounding, upper),
        )
        nearest = jnp.clip(z, *box)
        return jnp.clip(nearest + _REFLECTION * (nearest - z), *box)

    def gaps(self, z: Array, move: Array) -> Array:
        """By how much the entries exceed their targets, an infinitesimal ``move`` from ``z``."""
        problem, x = self.problem, self.locate(z) + move
        return joined(problem, x, problem.values(x) if problem.entries else x) - self.targets

    def tangent_planes(self, z: Array) -> tuple[Array, Array]:
        """The values of the entries where ``z`` is located, and their gradients as rows."""
        problem, x = self.problem, self.locate(z)
        rows = own = jnp.concatenate([jnp.eye(x.size, dtype=x.dtype), x[:, None]], axis=1)
        if problem.constraints is not None:
            rows = dataclasses.replace(problem.constraints, ties="autodiff").evaluate(x, x)[1]
        rows = joined(problem, own, rows)
        return rows[:, -1], jnp.where(jnp.isfinite(rows), rows, 0)[:, :-1]

    def piece(self, z: Array, move: Array) -> Array:
        """The value of the piece of ``z``, an infinitesimal ``move`` from where that is located."""
        objective = self.problem.objective
        value = objective.graph(self.locate(z) + move, objective.operands)[0]
        if self.sides.size:
            value += dot(self.multipliers, jnp.where(self.sides != 0, self.gaps(z, move), 0))
        return value / self.unit

    def differentiate(self, function: Callable[[Any], Array], at: Any) -> tuple[Array, Any]:
        """The value and the gradient of a ``function`` that is made of pieces."""
        loops = "while" in self.problem.primitives
        (value, _), gradient = value_and_gradient(lambda at: (function(at), None), at, loops)
        return value, gradient

    def jacobian(self, function: Callable[[Any], Array], at: Any) -> Any:
        """The Jacobian of such a ``function`` with a few values."""

        def gradient(row: Array) -> Any:
            return self.differentiate(lambda at: dot(row, function(at)), at)[1]

        values = jax.eval_shape(function, at)
        return jax.vmap(gradient)(jnp.eye(values.size, dtype=values.dtype))

    def gradient(self, z: Array, move: Array) -> Array:
        """The gradient of `piece` in the move."""
        return self.differentiate(functools.partial(self.piece, z), move)[1]

    def cut(self, z: Array) -> Point:
        """The tangent plane of the piece of ``z``."""
        return _cut(self, z)

    def piece_at(self, x: Array, z: Array, move: Array) -> Array:
        """As `piece`, but carried by its tangent plane from the sample to ``x``."""
        return self.piece(z, move) + dot(self.gradient(z, move), x - self.locate(z))

    def cut_at(self, x: Array, z: Array) -> Point:
        """As `cut`, but carried by the piece's Hessian from the sample to ``x``."""
        away = x - self.locate(z)
        (f, g), (_, bend) = _bent(self, z, away)
        return Point(x, f + dot(g + bend / 2, away), g + bend)

    def curvature(self, z: Array, direction: Array) -> Array:
        """The Hessian of the piece of ``z`` times ``direction``."""
        return _bent(self, z, direction)[1][1]


def _both(lagrangian: Lagrangian, z: Array, move: Array) -> tuple[Array, Array]:
    return lagrangian.differentiate(functools.partial(lagrangian.piece, z), move)


# These two are jitted so that they are traced once, however many places call them.
@jax.jit
def _cut(lagrangian: Lagrangian, z: Array) -> Point:
    return Point(lagrangian.locate(z), *_both(lagrangian, z, jnp.zeros_like(z)))


@jax.jit
def _bent(lagrangian: Lagrangian, z: Array, direction: Array) -> Any:
    return jax.jvp(functools.partial(_both, lagrangian, z), (jnp.zeros_like(z),), (direction,))


def height(cut: Point, x: Array) -> Array:
    """The value of a tangent plane at ``x``."""
    return cut.f + dot(cut.g, x - cut.x)
