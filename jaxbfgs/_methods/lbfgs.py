"""BFGS with the matrix held implicitly, as its pairs."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._methods.line import Pair, SearchedMethod
from jaxbfgs._methods.protocol import Context
from jaxbfgs._numerics.arrays import Scalar, as_int32, dot, get_row, matmul, put_row, select
from jaxbfgs._numerics.checks import is_traced, require_count
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point
from jaxbfgs._searches.base import Line

# Up to this memory an accelerator passes over the empty slots too, and so never asks the host how far.
_FIXED_PAIRS = 64


class _Pairs(NamedTuple):
    p: Array  # a ring of directions
    y: Array
    t: Array
    py: Array
    stored: Array
    scale: Array  # of the matrix that the pairs update
    given: Array  # whether ``hess_inv0`` stands in its place


@pytree_dataclass
class LBFGS(SearchedMethod):
    """Limited-memory BFGS with a weak Wolfe search, in O(memory n) space.

    With ``rescale`` the first matrix is ``s'y / y'y`` times the identity, from the newest pair.
    ``memory=None`` keeps all pairs and the first matrix: that is BFGS itself, held implicitly.
    """

    memory: int | None = static(10)
    rescale: bool = static(True)
    is_dense: ClassVar[bool] = False
    suits_lockstep: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory is not None:
            require_count("memory", self.memory, 1)

    @property
    def takes_matrix(self) -> bool:
        return True

    def with_memory_for(self, maxiter: Any) -> "LBFGS":
        """The method with a number for its memory."""
        if self.memory is not None:
            return self
        if is_traced(maxiter):
            raise ValueError("LBFGS(memory=None) keeps maxiter pairs, so maxiter cannot be traced.")
        return dataclasses.replace(self, memory=max(int(np.max(maxiter)), 1), rescale=False)

    def footprint(self, size: int) -> int:
        return 4 * (self.memory or 0) * size

    def start(self, context: Context, point: Point, scale: Array) -> _Pairs:
        assert self.memory is not None
        rows = jnp.zeros((self.memory, point.x.size), scale.dtype)
        numbers = jnp.ones(self.memory, scale.dtype)
        given = jnp.asarray(context.hess_inv0 is not None)
        return _Pairs(rows, rows, numbers, numbers, as_int32(0), scale, given)

    def direction(self, context: Context, model: _Pairs, point: Point) -> Array:
        memory = model.t.size
        kept = jnp.minimum(model.stored, memory)

        def pair(age: Array) -> tuple[Array, ...]:
            slot = (model.stored - 1 - age) % memory
            return tuple(get_row(rows, slot) for rows in model[:4])

        def backward(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (p, y, _, py), (q, shares) = pair(age), carry
            share = dot(p, q) / py
            return q - share * y, put_row(shares, age, share)

        def forward(index: Array, r: Array) -> Array:
            age = kept - 1 - index
            p, y, t, py = pair(age)
            return r + (t * get_row(shares, age) - dot(y, r) / py) * p

        def over_pairs(body: Callable[[Array, Any], Any], start: Any) -> Any:
            if on_cpu() or memory > _FIXED_PAIRS:
                return lax.fori_loop(as_int32(0), kept, body, start)
            ages = lax.iota(jnp.int32, memory)
            return lax.scan(lambda c, i: (select(i < kept, body(i, c), c), None), start, ages)[0]

        q, shares = over_pairs(backward, (-point.g, jnp.zeros_like(model.t)))
        r = model.scale * q
        if context.hess_inv0 is not None:
            r = jnp.where(model.given, matmul(context.hess_inv0, q), r)
        return over_pairs(forward, r)

    def next_model(
        self,
        context: Context,
        model: _Pairs,
        pair: Pair,
        factor: Scalar,
        usable: Array,
        point: Point,
    ) -> tuple[_Pairs, Line]:
        # One row is masked, where the shared code would select between two whole rings.
        slot, py = model.stored % model.t.size, dot(pair.p, pair.y)
        scale = factor * model.scale
        if self.rescale:
            scale = jnp.where(usable & (pair.t > 0), pair.t * py / dot(pair.y, pair.y), scale)
        else:  # the whole matrix is linear in the scale and the steps together
            model = model._replace(t=factor * model.t)
        new = (pair.p, pair.y, pair.t, py)
        p, y, t, py = (put_row(a, slot, b, usable) for a, b in zip(model[:4], new, strict=True))
        stored = model.stored + as_int32(usable)
        return self.next_line(context, _Pairs(p, y, t, py, stored, scale, model.given), point)
