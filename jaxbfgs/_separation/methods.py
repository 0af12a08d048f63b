"""The separation methods. Each proposes a normal, and learns from the point that refutes it.

The paper transforms the set. Here the set stays as it is and the transformation moves the query,
so each normal is checked against the original set. The matrices shrink without end, and all the
updates are homogeneous in them, so each is kept at size one beside the logarithm of its scale.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs import updates
from jaxbfgs._numerics.arrays import dot, matmul, max_abs, norm, select, unit


class Model(NamedTuple):
    """A method's state."""

    matrix: Array
    log_scale: Array
    g: Array  # the current point of the set
    x: Array  # the ellipsoid's centre


class Context(NamedTuple):
    """What a method may consult."""

    nit: Array
    nearest: Array  # the shortest vector in the hull of the points seen, each scaled to length one
    lowest: Callable[[Array], Array]
    key: Array | None
    beta: Array


@dataclasses.dataclass(frozen=True)
class Shor:
    """Algorithms 2.2 and 2.3, on a factor ``V`` of the metric ``H = V'V``; 2.4 if ``is_random``."""

    is_random: bool = False
    power: ClassVar[int] = 2  # of the matrix in H
    takes_beta: ClassVar[bool] = True

    def start(self, H: Array) -> Array:
        """The matrix for the metric ``H``."""
        return jnp.linalg.cholesky(H).T

    def metric(self, model: Model, v: Array) -> Array:
        """``H v``, without the scale."""
        return matmul(matmul(model.matrix, v), model.matrix)

    def propose(self, model: Model, context: Context) -> tuple[Model, Array]:
        """The normal to try."""
        if context.key is not None and self.is_random:
            u = jax.random.normal(
                jax.random.fold_in(context.key, context.nit), model.g.shape, model.g.dtype
            )
            model = model._replace(g=context.lowest(matmul(u, model.matrix)))
        return model, self.metric(model, model.g)

    def rescale(self, model: Model, context: Context, normal: Array, point: Array) -> Array:
        """The next matrix."""
        return updates.shor_dilation(model.matrix, model.g - point, context.beta)

    def update(self, model: Model, context: Context, normal: Array, point: Array) -> Model:
        """The model once ``point`` has refuted ``normal``."""
        matrix = self.rescale(model, context, normal, point)
        return Model(
            matrix / max_abs(matrix), model.log_scale + jnp.log(max_abs(matrix)), point, model.x
        )

    def describe(self, model: Model, normal: Array, point: Array) -> tuple[Array, Array, Array]:
        """The step's length, the cosine of ``g`` and ``point`` in the metric, and ``log det H``."""
        g, point = unit(model.g), unit(point)
        Hg = self.metric(model, g)
        cosine = (
            dot(point, Hg) / jnp.sqrt(dot(g, Hg)) / jnp.sqrt(dot(point, self.metric(model, point)))
        )
        log_det = jnp.linalg.slogdet(model.matrix)[1] + g.size * model.log_scale
        return norm(normal) * jnp.exp(self.power * model.log_scale), cosine, self.power * log_det


class CholeskyBFGS(Shor):
    """Algorithms 8.1 to 8.3."""

    takes_beta: ClassVar[bool] = False

    def rescale(self, model: Model, context: Context, normal: Array, point: Array) -> Array:
        return updates.bfgs_factored(model.matrix, -normal, point - model.g, model.g)


class BFGS(Shor):
    """Algorithms 6.2 and 6.3, on ``H`` itself."""

    power: ClassVar[int] = 1
    takes_beta: ClassVar[bool] = False

    def start(self, H: Array) -> Array:
        return H

    def metric(self, model: Model, v: Array) -> Array:
        return matmul(model.matrix, v)

    def rescale(self, model: Model, context: Context, normal: Array, point: Array) -> Array:
        return updates.bfgs_inverse(model.matrix, -normal, point - model.g)


class Ellipsoid(Shor):
    """Algorithm 6.4. Its update is a dilation too; for n = 1 it is bisection."""

    takes_beta: ClassVar[bool] = False

    def propose(self, model: Model, context: Context) -> tuple[Model, Array]:
        # Outside the ball, nothing is tried.
        return model, jnp.where(norm(model.x) > 1, 0, -model.x)

    def update(self, model: Model, context: Context, normal: Array, point: Array) -> Model:
        n = point.size
        # Every point of the set is extreme for the first centre, zero, so that cut is the start.
        cut = jnp.where(norm(model.x) > 1, model.x, jnp.where(context.nit == 0, model.g, point))
        x = model.x - matmul(unit(matmul(model.matrix, cut)), model.matrix) / (n + 1)
        if n == 1:
            return Model(model.matrix / 2, model.log_scale, point, x)
        matrix = updates.shor_dilation(model.matrix, cut, ((n - 1) / (n + 1)) ** 0.5)
        return Model(n / (n * n - 1) ** 0.5 * matrix, model.log_scale, point, x)


class Auto(Shor):
    """Shor's method and Wolfe's by turns.

    Wolfe's tries the shortest vector so far, which shortens at every turn, so it ends on any
    polytope. Shor's may cycle, but is the quicker on a badly conditioned set.
    """

    def propose(self, model: Model, context: Context) -> tuple[Model, Array]:
        normal = self.metric(model, model.g)
        return model, jnp.where(
            (context.nit % 2 == 0) & (max_abs(normal) > 0), normal, context.nearest
        )

    def update(self, model: Model, context: Context, normal: Array, point: Array) -> Model:
        return select(context.nit % 2 == 0, super().update(model, context, normal, point), model)


METHODS: dict[str, Shor] = {
    "auto": Auto(),
    "shor": Shor(),
    "randomized-shor": Shor(is_random=True),
    "bfgs": BFGS(),
    "cholesky-bfgs": CholeskyBFGS(),
    "randomized-cholesky-bfgs": CholeskyBFGS(is_random=True),
    "ellipsoid": Ellipsoid(),
}
