"""What the examination of an answer starts from, remembers and finds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives.lagrangian import Lagrangian
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._driver.result import Derivative
from jaxbfgs._numerics.arrays import as_int32

# The further samples that look for needless kinks. Each shows one with a chance of a half.
OTHERS = 16


class Answer(NamedTuple):
    """The task: a problem, and what a run found."""

    problem: Problem
    x0: Array
    tol: Array
    x: Array
    f: Array
    multipliers: tuple[Array, ...]
    is_settled: Array  # whether the run ended by itself, where it could not go down


class System(NamedTuple):
    """The result: the conditions for a minimum on an active set, solved."""

    status: Array  # a `Derivative`
    sides: Array  # these three complete the `Lagrangian`
    multipliers: Array
    unit: Array
    pieces: Pieces
    weights: Array  # for which the gradients of the pieces cancel
    is_curved: Array  # for each row of their basis
    sizes: Array  # of the gradients of the gaps
    others: Array  # more points that name pieces
    redundancy: Array  # other weights that cancel them: for the points, the others and the gaps

    @classmethod
    def of(cls, lagrangian: Lagrangian, pieces: Pieces, status: Array) -> "System":
        """The system before any weights are found."""
        x, count = pieces.x, len(pieces.points)
        return cls(
            as_int32(status),
            *lagrangian[1:],
            pieces,
            jnp.zeros(count, x.dtype),
            pieces.is_kink,
            jnp.ones_like(lagrangian.sides),
            jnp.broadcast_to(x, (OTHERS, x.size)),
            jnp.zeros(count + OTHERS + lagrangian.sides.size, x.dtype),
        )

    def at(self, lagrangian: Lagrangian, x: Array) -> "System":
        """The system with the point and the multipliers from which the next round starts."""
        pieces = self.pieces._replace(x=x)
        return self._replace(sides=lagrangian.sides, multipliers=lagrangian.signed, pieces=pieces)

    def lagrangian(self, problem: Problem) -> Lagrangian:
        """The Lagrangian of ``problem`` with the system's multipliers."""
        return Lagrangian(problem, self.sides, self.multipliers, self.unit)

    @property
    def is_isolated(self) -> Array:
        """Whether it gives the derivative of the minimizer."""
        return self.status == Derivative.EXISTS

    @property
    def has_value(self) -> Array:
        """Whether it gives the derivative of the least value."""
        return self.status <= Derivative.NO_CURVATURE


class State(NamedTuple):
    """The state between two rounds. The next starts from the point and the multipliers of the system."""

    status: Array
    system: System
    steps: Array
    value: Array  # the solver's
    gap: Array  # the most by which that should be above the least
    rounds: Array
    moved: Array  # as in the `Pieces` of the last round
    reach: Array  # these two are as in a `Search`
    lead: Array
    decrement: Array  # the longest that the next Newton step may be
    largest: Array  # the curvature so far
    released: Array  # whether a kink or a limit was left
