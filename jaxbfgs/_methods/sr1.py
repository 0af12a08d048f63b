"""The symmetric rank-one update in a trust region."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs import updates
from jaxbfgs._methods.line import LineMethod, Pair, State
from jaxbfgs._methods.protocol import Context
from jaxbfgs._numerics.arrays import Scalar, dot, matmul, norm
from jaxbfgs._numerics.checks import require
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line, LineSearch
from jaxbfgs._searches.unit import UnitStep


class _Region(NamedTuple):
    B: Array
    radius: Array


@pytree_dataclass
class SR1(LineMethod):
    """SR1 for smooth problems. The matrix may be indefinite; each step costs an O(n^3) ``eigh``.

    An update is skipped unless ``|s'r| > skip |s| |r|``, where ``r = y - B s``.
    """

    skip: Scalar = 1e-8
    needs_curvature: ClassVar[bool] = False
    suits_lockstep: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require(lambda skip: (skip >= 0) & (skip < 1), "SR1 needs 0 <= skip < 1", skip=self.skip)

    @property
    def searcher(self) -> LineSearch:
        return UnitStep(1e-4)

    def start(self, context: Context, point: Point, scale: Array) -> _Region:
        if context.hess_inv0 is not None:
            step = matmul(context.hess_inv0, point.g)
            return _Region(jnp.linalg.inv(context.hess_inv0), norm(step))
        return _Region(jnp.eye(point.x.size, dtype=scale.dtype) / scale, scale * norm(point.g))

    def next_line(self, context: Context, model: _Region, point: Point) -> tuple[_Region, Line]:
        step = trust_region_step(model.B, point.g, model.radius)
        return model, Line(point, step, dot(step, point.g + 0.5 * matmul(model.B, step)))

    def update(self, model: _Region, pair: Pair) -> _Region:
        s = pair.t * pair.p
        ratio = (pair.trial.f - pair.origin.f) / (pair.t * pair.expected)
        grown = jnp.where(ratio > 0.75, jnp.maximum(model.radius, 2 * norm(s)), model.radius)
        grown = jnp.where(pair.t < 1, norm(s), grown)  # the full step left the function's domain
        radius = jnp.where(ratio > 0.1, grown, 0.5 * jnp.minimum(model.radius, 4 * norm(s)))
        return _Region(updates.sr1(model.B, pair.y, s, self.skip), radius)

    def hess_inv(self, state: State) -> Array:
        return jnp.linalg.pinv(state.model.B, hermitian=True)


def trust_region_step(B: Array, g: Array, radius: Array) -> Array:
    """The minimizer of ``g's + s'Bs / 2`` over ``|s| <= radius``, for any symmetric ``B``."""
    values, vectors = jnp.linalg.eigh(B)
    along = matmul(g, vectors)
    floor = values - jnp.minimum(values[0], 0)

    def step(shift: Array) -> Array:
        return jnp.where(along == 0, 0, -along / (floor + shift))

    def newton(_: Array, shift: Array) -> Array:
        # 1 / |step| is concave in the shift, so Newton's method rises to the root without passing it.
        s = step(shift)
        length = norm(s)
        rate = jnp.sum(jnp.where(s == 0, 0, (s / length) ** 2 / (floor + shift)))
        return jnp.where(length > radius, shift + (length / radius - 1) / rate, shift)

    shift = lax.fori_loop(0, 20, newton, jnp.maximum(jnp.max(jnp.abs(along) / radius - floor), 0))
    s = step(shift)
    # The hard case: the gradient has no part along the negative curvature, so add a move there.
    spare = radius * jnp.sqrt(jnp.maximum(1 - (norm(s) / radius) ** 2, 0))
    extra = jnp.where((values[0] < 0) & (shift == 0), spare, 0)
    return matmul(vectors, s) + extra * vectors[:, 0]
