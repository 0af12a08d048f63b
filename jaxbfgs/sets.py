"""Compact convex sets for `jaxbfgs.separate`.

Subtract to separate from something other than zero: ``a - point`` or ``a - b``. For
`jaxbfgs.separate_batch`, give any array of a set one more, leading, axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.arrays import argmax, as_int32, dot, get_row, matmul, norm, unit
from jaxbfgs._numerics.checks import require, require_count
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.layout import as_inexact

__all__ = ["Ball", "Ellipsoid", "Oracle", "Polytope", "Segment"]


def _rounding(terms: Array, direction: Array) -> Array:
    """The most by which rounding changes a product of ``direction`` and entries of size ``terms``."""
    return (direction.size + 2) * jnp.finfo(terms.dtype).eps * matmul(terms, jnp.abs(direction))


class ConvexSet:
    """A set known through linear optimization."""

    ranks: ClassVar[dict[str, int]] = {}  # of its arrays, without a batch axis
    _positions: ClassVar[tuple[str, ...]] = ()  # those of them that move with the set
    __array_ufunc__ = None  # so that ``array - set`` comes to __rsub__

    def __post_init__(self) -> None:
        for name, rank in self.ranks.items():
            label = f"{type(self).__name__}'s {name}"
            array = as_inexact(getattr(self, name), label)
            if array.ndim not in (rank, rank + 1) or array.size == 0 or array.dtype.kind == "c":
                raise ValueError(
                    f"{label} must be real and not empty, with {rank} axes or one more for a "
                    f"batch; got {array.dtype} of shape {array.shape}."
                )
            object.__setattr__(self, name, array)
        if len(set(self._dimensions())) > 1:
            raise ValueError(
                f"The parts of this {type(self).__name__} lie in dimensions {self._dimensions()}; "
                "give them all the same."
            )

    def _dimensions(self) -> list[int]:
        return [getattr(self, name).shape[-1] for name, rank in self.ranks.items() if rank]

    @property
    def size(self) -> int:
        """The dimension of the space."""
        return self._dimensions()[0]

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        """A point of the set that minimizes the product with ``direction``, and its label."""
        raise NotImplementedError

    def _sizes(self) -> Array:
        """For each coordinate, about the largest magnitude that it takes in the set."""
        raise NotImplementedError

    def _floor(self, direction: Array) -> Array:
        """A number below every product with ``direction``, whatever `lowest` rounded."""
        return dot(self.lowest(direction)[0], direction) - _rounding(self._sizes(), direction)

    def __sub__(self, other: Any) -> "ConvexSet":
        return Difference(self, other if isinstance(other, ConvexSet) else Ball(other, 0.0))

    def __rsub__(self, other: Any) -> "ConvexSet":
        return Difference(Ball(other, 0.0), self)


@pytree_dataclass
class Polytope(ConvexSet):
    """The convex hull of the rows of ``points``."""

    points: Any
    ranks: ClassVar[dict[str, int]] = {"points": 2}
    _positions: ClassVar[tuple[str, ...]] = ("points",)

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        index = argmax(-matmul(self.points, direction))
        return get_row(self.points, index), index

    def _sizes(self) -> Array:
        return jnp.abs(self.points).max(axis=0)

    def _floor(self, direction: Array) -> Array:
        return jnp.min(matmul(self.points, direction) - _rounding(jnp.abs(self.points), direction))


@pytree_dataclass
class Segment(ConvexSet):
    """The segment from ``start`` to ``end``."""

    start: Any
    end: Any
    ranks: ClassVar[dict[str, int]] = {"start": 1, "end": 1}
    _positions: ClassVar[tuple[str, ...]] = ("start", "end")

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        return Polytope(jnp.stack([self.start, self.end])).lowest(direction)

    def _sizes(self) -> Array:
        return jnp.maximum(jnp.abs(self.start), jnp.abs(self.end))

    def _floor(self, direction: Array) -> Array:
        return Polytope(jnp.stack([self.start, self.end]))._floor(direction)


@pytree_dataclass
class Ellipsoid(ConvexSet):
    """``center + matrix @ u`` for all ``u`` of length at most one."""

    matrix: Any
    center: Any
    ranks: ClassVar[dict[str, int]] = {"matrix": 2, "center": 1}
    _positions: ClassVar[tuple[str, ...]] = ("center",)

    def _dimensions(self) -> list[int]:
        return [self.matrix.shape[-2], self.center.shape[-1]]

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        return self.center - matmul(self.matrix, unit(matmul(direction, self.matrix))), as_int32(0)

    def _sizes(self) -> Array:
        return jnp.abs(self.center) + jax.vmap(norm)(self.matrix)


@pytree_dataclass
class Ball(ConvexSet):
    """The points within ``radius`` of ``center``."""

    center: Any
    radius: Any = 1.0
    ranks: ClassVar[dict[str, int]] = {"center": 1, "radius": 0}
    _positions: ClassVar[tuple[str, ...]] = ("center",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            lambda radius: ~(radius < 0), "A Ball's radius cannot be negative", radius=self.radius
        )

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        return self.center - self.radius * unit(direction), as_int32(0)

    def _sizes(self) -> Array:
        return jnp.abs(self.center) + self.radius


@pytree_dataclass
class Difference(ConvexSet):
    """All ``a - b`` for ``a`` in ``first`` and ``b`` in ``second``."""

    first: ConvexSet
    second: ConvexSet

    def _dimensions(self) -> list[int]:
        return [self.first.size, self.second.size]

    def _centred(self) -> list[ConvexSet]:
        """Both sets, moved alike so that a common offset costs no digits where they may meet."""
        parts = [self.first, self.second]
        if not all(part._positions for part in parts):
            return parts
        rows = [jnp.vstack([getattr(part, name) for name in part._positions]) for part in parts]
        low = jnp.maximum(*(each.min(axis=0) for each in rows))
        high = jnp.minimum(*(each.max(axis=0) for each in rows))
        origin = jnp.clip(0, jnp.minimum(low, high), jnp.maximum(low, high))

        def moved(part: ConvexSet) -> ConvexSet:
            def move(path: Any, array: Array) -> Array:
                shift = (
                    jnp.broadcast_to(origin, array.shape) if path[0].name in part._positions else 0
                )
                return array - shift

            return jax.tree.map_with_path(move, part)

        return list(map(moved, parts))

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        first, second = self._centred()
        return first.lowest(direction)[0] - second.lowest(-direction)[0], as_int32(0)

    def _sizes(self) -> Array:
        return jnp.add(*(part._sizes() for part in self._centred()))

    def _floor(self, direction: Array) -> Array:
        first, second = self._centred()
        return first._floor(direction) + second._floor(-direction)


@pytree_dataclass
class Oracle(ConvexSet):
    """The set whose extreme point for a direction is the JAX function ``fn(direction, *args)``.

    Attributes:
        fn: returns a point of the set with the least, or the greatest, product with the direction.
        dimension: of the space; needed only if ``fn`` would accept several, or if it is above 64.
        args: further arguments of ``fn``.
        in_axes: for a batch, 0 or None for each element of ``args``.
        sense: ``"min"`` or ``"max"``. If None, ``fn`` is called for both signs of each direction.
    """

    fn: Callable[..., Any] = static()
    dimension: int | None = static(None)
    args: Any = dataclasses.field(default=(), kw_only=True)
    in_axes: Any = static(None, kw_only=True)
    sense: str | None = static(None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"Oracle's fn must be a function of a direction; got {self.fn!r}.")
        if self.sense not in (None, "min", "max"):
            raise ValueError(f"sense must be 'min', 'max' or None; got {self.sense!r}.")
        if self.dimension is None:
            object.__setattr__(self, "dimension", self._infer_dimension())
        require_count("dimension", self.dimension, 1)

    def _infer_dimension(self) -> int:
        args = self.args if type(self.args) is tuple else (self.args,)

        @functools.cache
        def fits(size: int) -> bool:
            direction = jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(float))
            try:
                point = jax.eval_shape(lambda d: jnp.asarray(self.fn(d, *args)), direction)
            except (TypeError, ValueError, IndexError):
                return False
            return point.shape == (size,)

        size = next((size for size in range(1, 65) if fits(size)), None)
        if size is None or fits(size + 1):
            raise ValueError("The dimension of this set is not clear: write Oracle(fn, dimension).")
        return size

    def _dimensions(self) -> list[int]:
        return [self.dimension or 0]


@pytree_dataclass
class TracedOracle(ConvexSet):
    """An `Oracle` whose function has been traced."""

    operands: tuple[Any, ...]
    graph: Graph = static()
    sense: str | None = static()

    def _dimensions(self) -> list[int]:
        return [self.graph.jaxpr.outvars[0].aval.shape[0]]

    def lowest(self, direction: Array) -> tuple[Array, Array]:
        if self.sense is not None:
            return self.graph(
                direction if self.sense == "min" else -direction, self.operands
            ), as_int32(0)
        a, b = self.graph(direction, self.operands), self.graph(-direction, self.operands)
        return jnp.where(dot(a - b, direction) > 0, b, a), as_int32(0)

    def _sizes(self) -> Array:
        axes = lax.iota(jnp.int32, self.size)

        def along(step: Array) -> Array:
            direction = jnp.where(axes == step // 2, 1 - 2 * (step % 2), 0).astype(dtype)
            return jnp.abs(dot(self.lowest(direction)[0], direction))

        dtype = self.graph.jaxpr.outvars[0].aval.dtype
        return lax.map(along, lax.iota(jnp.int32, 2 * self.size)).reshape(-1, 2).max(axis=1)

    def _floor(self, direction: Array) -> Array:
        point = self.lowest(direction)[0]
        return dot(point, direction) - _rounding(jnp.abs(point), direction)
