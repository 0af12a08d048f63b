"""Methods that keep a factor of the metric, ``H = T'T``: factored BFGS and Shor's r-algorithm."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbfgs import updates
from jaxbfgs._arrays import Scalar, matmul, norm, unit
from jaxbfgs._methods.base import Context, Pair, SearchedMethod, State, start_factor
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import LineSearch
from jaxbfgs._searches.march import March
from jaxbfgs._spec import require, spec


class _Factored(SearchedMethod):
    def start(self, context: Context, point: Point, scale: Array) -> Array:
        return start_factor(context, point, scale)

    def direction(self, context: Context, model: Array, point: Point) -> Array:
        return -matmul(matmul(model, point.g), model)

    def hess_inv(self, state: State) -> Array:
        return matmul(state.model.T, state.model)


@spec
class FactoredBFGS(_Factored):
    """BFGS on a factor of ``H``, which stays positive definite at twice the digits of condition."""

    def update(self, model: Array, pair: Pair) -> Array:
        return updates._factored_along(model, pair.p, pair.y, pair.origin.g, pair.t)

    def scaled(self, model: Array, factor: Scalar) -> Array:
        return jnp.sqrt(factor) * model


@spec
class Shor(_Factored):
    """Shor's r-algorithm: shrink the metric by ``beta`` along each change of gradient.

    The default is a practical form. The form in the papers is
    ``Shor(beta=0.5, line_search=WeakWolfe(c1=0.0, c2=0.0), safeguards=False)``.
    """

    beta: Scalar = 1 / 3
    needs_curvature: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(lambda beta: (beta > 0) & (beta < 1), "Shor needs 0 < beta < 1", beta=self.beta)

    def default_search(self) -> LineSearch:
        return March()

    def start(self, context: Context, point: Point, scale: Array) -> Array:
        if self.line_search.keeps_length and self.safeguards:
            scale = (scale * norm(point.g)) ** 2  # the direction below is of degree one in V
        return start_factor(context, point, scale)

    def direction(self, context: Context, model: Array, point: Point) -> Array:
        if self.line_search.keeps_length:
            return -matmul(unit(matmul(model, point.g)), model)
        return super().direction(context, model, point)

    def update(self, model: Array, pair: Pair) -> Array:
        return updates.shor_dilation(model, pair.y, self.beta)
