"""What the examination of an answer finds: all that a derivative needs."""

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


class System(NamedTuple):
    """The conditions for a minimum on an active set, solved."""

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
        """With no weights."""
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
        """As the start of a round, which wants no multiplier of the wrong sign."""
        sides, multipliers, (lower, upper) = *lagrangian[1:3], lagrangian.limits
        multipliers = jnp.where((sides * multipliers > 0) | (lower == upper), multipliers, 0)
        return self._replace(sides=sides, multipliers=multipliers, pieces=self.pieces._replace(x=x))

    def lagrangian(self, problem: Problem) -> Lagrangian:
        """That of ``problem``."""
        return Lagrangian(problem, self.sides, self.multipliers, self.unit)

    @property
    def is_isolated(self) -> Array:
        """Whether it gives the derivative of the minimizer."""
        return self.status == Derivative.EXISTS

    @property
    def has_value(self) -> Array:
        """Whether it gives that of the least value."""
        return self.status <= Derivative.NO_CURVATURE
