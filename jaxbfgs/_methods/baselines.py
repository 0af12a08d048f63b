"""Steepest descent and Newton's method, the papers' baselines."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.line import Pair, SearchedMethod
from jaxbfgs._methods.protocol import Context
from jaxbfgs._numerics.arrays import is_finite, matmul
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point


class _Scalar(SearchedMethod):
    """The model is the multiple of the gradient to try first."""

    needs_curvature: ClassVar[bool] = False
    learns_kinks: ClassVar[bool] = False

    def start(self, context: Context, point: Point, scale: Array) -> Array:
        return scale


@pytree_dataclass
class SteepestDescent(_Scalar):
    """Search along minus the gradient; with safeguards, starting from the last step taken."""

    is_dense: ClassVar[bool] = False

    def footprint(self, size: int) -> int:
        return 0

    def direction(self, context: Context, model: Array, point: Point) -> Array:
        return -model * point.g

    def update(self, model: Array, pair: Pair) -> Array:
        carry = self.safeguards and not self.line_search.keeps_length
        return jnp.where(pair.t > 0, 2 * pair.t * model, model) if carry else model


@pytree_dataclass
class Newton(_Scalar):
    """Newton's method, with the Hessian from autodiff; Hessians do not count in ``nfev``.

    Negative eigenvalues change sign. Where an eigenvalue vanishes, or the Hessian is not finite,
    the step follows the gradient.
    """

    suits_lockstep: ClassVar[bool] = False
    uses_hessian: ClassVar[bool] = True

    def direction(self, context: Context, model: Array, point: Point) -> Array:
        hessian = context.hessian(point.x)
        values, vectors = jnp.linalg.eigh(jnp.where(is_finite(hessian), hessian, 0))
        values = jnp.abs(values)
        curved = values > 8 * jnp.finfo(values.dtype).eps * jnp.max(values)
        return -matmul(vectors, jnp.where(curved, 1 / values, model) * matmul(point.g, vectors))

    def update(self, model: Array, pair: Pair) -> Array:
        return model
