"""Restarting any method in a new metric, by running it in other coordinates."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.bfgs import BFGS
from jaxbfgs._methods.factored import FactoredBFGS
from jaxbfgs._methods.protocol import Context, Method, Step
from jaxbfgs._numerics.arrays import Flag, both, matmul, norm, product
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.function import Point


class Coordinates(NamedTuple):
    """The state of `Rescaled`: that of its method, in the coordinates z of ``x = origin + T'z``."""

    inner: Any
    origin: Array
    T: Array  # a matrix, or its diagonal
    last: Point  # the last evaluation, in x


@pytree_dataclass
class Rescaled(Method):
    """``method`` in coordinates that each restart chooses anew. Until the first they are x itself."""

    method: Method = dataclasses.field(kw_only=True)

    def footprint(self, size: int) -> int:
        return self.method.footprint(size) + size ** (1 + self.method.has_full_metric(size))

    def init(self, context: Context, point: Point, length: Array) -> Coordinates:
        ones = jnp.ones_like(point.x)
        T = jnp.eye(ones.size, dtype=ones.dtype) if self.method.has_full_metric(ones.size) else ones
        return Coordinates(self.method.init(context, point, length), 0 * ones, T, point)

    def restart(
        self, context: Context, state: Coordinates, point: Point, factor: Array
    ) -> Coordinates:
        """The state for a fresh start, in the metric whose inverse Hessian is ``factor' factor``."""
        state = Coordinates(None, point.x, factor, point)
        start = _in_z(state, jnp.zeros_like(point.x), point)
        context = _context(context, state)._replace(hess_inv0=None)
        return state._replace(inner=self.method.init(context, start, norm(start.g)))

    def resume(self, context: Context, state: Coordinates, point: Point) -> Coordinates:
        z = self.method.iterate(state.inner).x
        state = state._replace(origin=point.x - _move(state, z), last=point)
        inner = self.method.resume(_context(context, state), state.inner, _in_z(state, z, point))
        return state._replace(inner=inner)

    def iterate(self, state: Coordinates) -> Point:
        """The current iterate. Its gradient stays in z, as only its place and value are asked for."""
        point = self.method.iterate(state.inner)
        return point._replace(x=state.origin + _move(state, point.x))

    def wants_trial(self, state: Coordinates) -> Array:
        return self.method.wants_trial(state.inner)

    def trial(self, state: Coordinates) -> tuple[Array, Array]:
        z, direction = self.method.trial(state.inner)
        return state.origin + _move(state, z), _move(state, direction)

    def observe(self, state: Coordinates, point: Point) -> Coordinates:
        seen = _in_z(state, self.method.trial(state.inner)[0], point)
        return state._replace(inner=self.method.observe(state.inner, seen), last=point)

    def advance(
        self, context: Context, state: Coordinates, active: Flag
    ) -> tuple[Coordinates, Step]:
        inner, step = self.method.advance(_context(context, state), state.inner, active)
        state = state._replace(inner=inner)
        if context.projects:  # the method knows only the z that it asked for, so the origin moves
            arrived = self.iterate(state)
            moved = both(active, arrived.f == state.last.f)
            shift = jnp.where(moved, state.last.x - arrived.x, 0)
            state = state._replace(origin=state.origin + shift)
        return state, step._replace(sample=state.last)

    def hess_inv(self, state: Coordinates) -> Array:
        return _congruent(state.T.T, self.method.hess_inv(state.inner))


def restartable(method: Method) -> Method:
    """The form in which the driver runs ``method``."""
    if not method.safeguards or hasattr(method, "restart"):
        return method
    if isinstance(method, BFGS):
        return FactoredBFGS(line_search=method.line_search)
    return Rescaled(method=method)


def _move(state: Coordinates, z: Array) -> Array:
    return matmul(z, state.T) if state.T.ndim == 2 else z * state.T


def _in_z(state: Coordinates, z: Array, point: Point) -> Point:
    return Point(z, point.f, matmul(state.T, point.g) if state.T.ndim == 2 else state.T * point.g)


def _congruent(T: Array, matrix: Array) -> Array:
    return product(product(T, matrix), T.T)


def _context(context: Context, state: Coordinates) -> Context:
    def hessian(z: Array) -> Array:
        return _congruent(state.T, context.hessian(state.origin + _move(state, z)))

    return context._replace(hessian=hessian)
