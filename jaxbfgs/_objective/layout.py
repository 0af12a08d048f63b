"""The map between a pytree of parameters and one real vector."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.checks import is_key, is_traced, unchecked_nans
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.foreign import to_numpy
from jaxbfgs._objective.sharding import replicated, varying_axes


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector. A complex leaf is its real parts, then its imaginary."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    size: int
    dtype: np.dtype  # of the vector: the widest of the leaves, and at least float32
    eps: float  # of the narrowest leaf, which limits what can be resolved
    axes: frozenset[Any] = frozenset()  # of a caller's ``shard_map``, along which x differs

    def flatten(self, leaves: Sequence[Array], xp: Any = jnp) -> Array:
        """The vector for ``leaves``, with any leading axes that they share. ``xp`` may be NumPy."""
        parts, lead = [], leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            parts += [xp.real(leaf), xp.imag(leaf)] if dtype.kind == "c" else [leaf]
        rows = [part.reshape(*lead, -1).astype(self.dtype) for part in parts]
        return xp.concatenate(rows, axis=-1)  # type: ignore[no-any-return]

    def unflatten(self, vector: Array, xp: Any = jnp) -> Any:
        """The pytree for ``vector``, or for a stack of them. ``xp`` may be NumPy if it is real."""
        kinds = list(zip(self.shapes, self.dtypes, strict=True))
        sizes = [math.prod(shape) for shape, t in kinds for _ in range(2 if t.kind == "c" else 1)]
        # The gradient of a split is one concatenation, and that of a slice a whole padded vector.
        pieces = iter(xp.split(vector, np.cumsum(sizes)[:-1], -1) if sizes[1:] else [vector])

        def real(shape: tuple[int, ...], dtype: np.dtype) -> Array:
            return next(pieces).reshape(vector.shape[:-1] + shape).astype(jnp.finfo(dtype).dtype)

        return self.tree.unflatten(
            lax.complex(real(*kind), real(*kind)) if kind[1].kind == "c" else real(*kind)
            for kind in kinds
        )

    def flat(self) -> "Layout":
        """The layout of the vector itself, which is all that a solver sees. It keeps ``eps``."""
        tree, shapes = jax.tree.structure(0), ((self.size,),)
        return dataclasses.replace(self, tree=tree, shapes=shapes, dtypes=(self.dtype,))

    def to_vector(self, leaves: Sequence[Any]) -> Any:
        """`flatten` for a user's arrays, which compiles nothing if NumPy can do it."""
        if self == self.flat():
            return leaves[0]
        if self._suits_numpy(leaves):
            return self.flatten(list(map(np.asarray, leaves)), np)  # type: ignore[arg-type]
        return _flatten(self, leaves)

    def to_tree(self, vector: Any) -> Any:
        """`unflatten` for a result, which compiles nothing if NumPy can do it."""
        if self == self.flat():
            return vector
        if self._suits_numpy([vector]) and all(dtype.kind != "c" for dtype in self.dtypes):
            return jax.device_put(self.unflatten(np.asarray(vector), np))  # type: ignore[arg-type]
        with unchecked_nans():
            return _unflatten(self, vector)

    def to_flags(self, flags: Any) -> Any:
        """`to_tree` for a vector of booleans. A complex entry takes the flag of its real part."""
        if self == self.flat():
            return flags
        is_plain, leaves, start = self._suits_numpy([flags]), [], 0
        flags = np.asarray(flags) if is_plain else flags
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            part = flags[..., start : start + math.prod(shape)]
            leaves.append(part.reshape(flags.shape[:-1] + shape))
            start += math.prod(shape) * (2 if dtype.kind == "c" else 1)
        return self.tree.unflatten(jax.device_put(leaves) if is_plain else leaves)

    def _suits_numpy(self, arrays: Sequence[Any]) -> bool:
        placed = is_traced(*arrays) or any(getattr(each, "committed", False) for each in arrays)
        return on_cpu() and not placed

    def add(self, x: Array, move: Array) -> Array:
        """``x + move``, rounded as it is when the two pytrees are added leaf by leaf."""
        return self.flatten(jax.tree.leaves(jax.tree.map(jnp.add, *map(self.unflatten, (x, move)))))


_flatten, _unflatten = (jax.jit(f, static_argnums=0) for f in (Layout.flatten, Layout.unflatten))


def _is_number_list(node: Any) -> bool:
    return (
        type(node) is list
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)
    )


def as_inexact(leaf: Any, name: str, path: Any = ()) -> Any:
    """``leaf``, at ``path`` in the argument ``name``, as a float or complex array that no axis splits."""
    if not isinstance(leaf, Array):
        try:
            leaf = np.asarray(to_numpy(leaf))
        except ValueError as error:
            raise ValueError(f"{name} is a ragged list; make its rows equally long.") from error
    dtype = leaf.dtype
    if is_key(leaf) or not (dtype.kind in "iubfc" or jnp.issubdtype(dtype, jnp.floating)):
        found = "a random key" if is_key(leaf) else repr(leaf)
        raise TypeError(
            f"{name} must hold only numbers, and {name}{jax.tree_util.keystr(path)} is {found}. "
            "Pass other things in args. Split a model into its parameters and the rest, as "
            "nnx.split(model, nnx.Param, ...) does."
        )
    if dtype.kind in "iub":
        dtype = np.dtype(float)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return replicated(leaf if dtype == leaf.dtype else leaf.astype(dtype))


def as_leaves(tree: Any, name: str = "x0") -> tuple[list[Any], Any]:
    """The leaves of ``tree`` as float or complex arrays, and its structure."""
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_number_list)
    return [as_inexact(leaf, name, path) for path, leaf in leaves], structure


def leaves_like(tree: Any, layout: Layout, name: str) -> list[Any]:
    """The leaves of ``tree``, which must have the structure and shapes of ``layout``."""
    leaves, structure = as_leaves(tree, name)
    shapes = tuple(leaf.shape for leaf in leaves)
    if structure != layout.tree or shapes != layout.shapes:
        raise ValueError(
            f"{name} must match the point, a {layout.tree} with shapes {layout.shapes}; "
            f"got a {structure} with shapes {shapes}."
        )
    return leaves


def layout_of(leaves: Sequence[Any], tree: Any, name: str = "x0", skip: int = 0) -> Layout:
    """The layout of ``leaves`` less their first ``skip`` axes."""
    shapes, dtypes = tuple(a.shape[skip:] for a in leaves), tuple(a.dtype for a in leaves)
    size = sum(math.prod(a.shape[skip:]) * (2 if a.dtype.kind == "c" else 1) for a in leaves)
    if size == 0:
        raise ValueError(f"{name} is empty; give at least one number to optimize.")
    wide = any(jnp.finfo(dtype).bits == 64 for dtype in dtypes)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    dtype = np.dtype(np.float64 if wide else np.float32)
    return Layout(tree, shapes, dtypes, size, dtype, eps, varying_axes(leaves))


def leaves_and_layout(tree: Any, name: str) -> tuple[list[Any], Layout]:
    """The leaves of the argument ``name`` as `as_leaves` gives them, and their layout."""
    leaves, structure = as_leaves(tree, name)
    return leaves, layout_of(leaves, structure, name)
