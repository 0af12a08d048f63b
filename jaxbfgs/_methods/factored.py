"""Methods that keep a factor of the metric, ``H = T'T``: factored BFGS and Shor's r-algorithm."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs import updates
from jaxbfgs._methods.line import Pair, SearchedMethod, State, start_factor
from jaxbfgs._methods.protocol import Context
from jaxbfgs._numerics.arrays import Scalar, dot, matmul, norm, outer, product, select, unit
from jaxbfgs._numerics.checks import require
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line, LineSearch
from jaxbfgs._searches.march import March


class _Factored(SearchedMethod):
    """A method whose model holds a factor, so that it restarts in any metric at no cost."""

    def model_of(self, factor: Array, point: Point) -> Any:
        """The model whose first step from ``point`` is ``-factor' factor g``."""
        raise NotImplementedError

    def restart(self, context: Context, state: State, point: Point, factor: Array) -> State:
        model, line = self.next_line(context, self.model_of(factor, point), point)
        return State(line, self.searcher.begin(line), model, jnp.asarray(True))


class Factor(NamedTuple):
    """The model of `FactoredBFGS`."""

    T: Array
    Tg: Array  # at the iterate; keeping it saves a product with T in each iteration


@pytree_dataclass
class FactoredBFGS(_Factored):
    """BFGS on a factor of ``H``, which stays positive definite at twice the digits of condition."""

    def model_of(self, factor: Array, point: Point) -> Factor:
        return Factor(factor, jnp.zeros_like(point.g))

    def start(self, context: Context, point: Point, scale: Array) -> Factor:
        return self.model_of(start_factor(context, point, scale), point)

    def next_line(self, context: Context, model: Factor, point: Point) -> tuple[Factor, Line]:
        return _with_line(model.T, matmul(model.T, point.g), point)

    def next_model(
        self,
        context: Context,
        model: Factor,
        pair: Pair,
        factor: Scalar,
        usable: Array,
        point: Point,
    ) -> tuple[Factor, Line]:
        # This is `updates.bfgs_factored` on the scaled T, with each product taken from T g.
        (T, before), p, g = model, pair.p, pair.trial.g
        Tg, py, root = matmul(T, g), dot(p, pair.y), jnp.sqrt(factor)
        share = jnp.sqrt(pair.t / py / dot(before, before))
        Tq = jnp.where(usable & (share < jnp.inf), root / py * (Tg - before) + share * before, 0)
        after = select(pair.ended, root * Tg - dot(p, g) * Tq, before)
        # An idle lane keeps its T even if p is not finite.
        return _with_line(
            root * T - outer(Tq, select(pair.ended, p, jnp.zeros_like(p))), after, point
        )

    def hess_inv(self, state: State) -> Array:
        return product(state.model.T.T, state.model.T)


def _with_line(T: Array, Tg: Array, point: Point) -> tuple[Factor, Line]:
    direction = -matmul(Tg, T)
    return Factor(T, Tg), Line(point, direction, dot(point.g, direction))


@pytree_dataclass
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

    def model_of(self, factor: Array, point: Point) -> Array:
        return factor * norm(matmul(factor, point.g)) if self.line_search.keeps_length else factor

    def start(self, context: Context, point: Point, scale: Array) -> Array:
        if self.line_search.keeps_length and self.safeguards:
            scale = (scale * norm(point.g)) ** 2  # the direction below is of degree one in V
        return start_factor(context, point, scale)

    def direction(self, context: Context, model: Array, point: Point) -> Array:
        Vg = matmul(model, point.g)
        return -matmul(unit(Vg) if self.line_search.keeps_length else Vg, model)

    def update(self, model: Array, pair: Pair) -> Array:
        return updates.shor_dilation(model, pair.y, self.beta)

    def hess_inv(self, state: State) -> Array:
        return product(state.model.T, state.model)
