"""BFGS and the other members of the Broyden family, on the inverse Hessian."""

import jax.numpy as jnp
from jax import Array

from jaxbfgs import updates
from jaxbfgs._methods.line import LineMethod, Pair, SearchedMethod, State, start_matrix
from jaxbfgs._methods.protocol import Context
from jaxbfgs._numerics.arrays import Scalar, dot, matmul
from jaxbfgs._numerics.checks import require
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line


class InverseHessian(LineMethod):
    """A method whose model is the matrix ``H``, and whose direction is ``-H g``."""

    def start(self, context: Context, point: Point, scale: Array) -> Array:
        return start_matrix(context, point, scale)

    def direction(self, context: Context, model: Array, point: Point) -> Array:
        return -matmul(model, point.g)

    def scaled(self, model: Array, factor: Scalar) -> Array:
        return factor * model

    def hess_inv(self, state: State) -> Array:
        return state.model


@pytree_dataclass
class BFGS(SearchedMethod, InverseHessian):
    """BFGS with a weak Wolfe search: the default method.

    With safeguards it runs as `FactoredBFGS`: columns in raw units need a matrix whose condition
    is beyond the precision, and a factor has only the square root of it.
    ``BFGS(line_search=WeakWolfe(c1=0.0, c2=0.5), safeguards=False)`` is the algorithm of Lewis and
    Overton to the letter: no scaling of the first matrix, no restart and no escape from kinks.
    """

    def next_model(
        self,
        context: Context,
        model: Array,
        pair: Pair,
        factor: Scalar,
        usable: Array,
        point: Point,
    ) -> tuple[Array, Line]:
        # One product with H serves both the update and the next direction, since H g_old = -p.
        g = pair.trial.g
        Hg = factor * matmul(model, g)
        Hy = Hg + factor * pair.p
        q, c = updates._bfgs_terms(pair.p, pair.y, Hy, pair.t)
        usable &= (c > 0) & (c < jnp.inf)
        H = jnp.where(usable, updates._add_squares(factor * model, q, Hy, c), model)
        direction = jnp.where(usable, (c * dot(Hy, g)) * Hy - (c * dot(q, g)) * q - Hg, -Hg)
        return H, Line(point, direction, dot(g, direction))


@pytree_dataclass
class Broyden(SearchedMethod, InverseHessian):
    """The Broyden family: ``phi = 0`` is BFGS and ``phi = 1`` is DFP (see `broyden_inverse`)."""

    phi: Scalar = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            lambda phi: abs(phi) < jnp.inf, "phi must be finite, usually in [0, 1]", phi=self.phi
        )

    def update(self, model: Array, pair: Pair) -> Array:
        return updates.broyden_inverse(model, pair.p, pair.y, -pair.origin.g, self.phi, pair.t)


@pytree_dataclass
class DFP(SearchedMethod, InverseHessian):
    """The method of Davidon, Fletcher and Powell."""

    def update(self, model: Array, pair: Pair) -> Array:
        return updates.broyden_inverse(model, pair.p, pair.y, -pair.origin.g, 1.0, pair.t)
