"""Inputs whose types say how they lie on a mesh: along explicit axes, or inside ``shard_map``."""

from typing import Any

import jax
from jax import lax
from jax.sharding import PartitionSpec


def is_split(leaf: Any) -> bool:
    """Whether explicit axes divide ``leaf`` among devices."""
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def has_explicit_axes() -> bool:
    """Whether the caller has set a mesh with explicit axes, whose arrays do not mix with the host's."""
    return bool(jax.sharding.get_abstract_mesh().explicit_axes)


def replicated(leaf: Any) -> Any:
    """``leaf``, whole on every device if explicit axes split it."""
    if not is_split(leaf):
        return leaf
    return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))


def sharded_like(tree: Any, example: Any) -> Any:
    """``tree``, with each leaf split along the explicit axes of that of ``example``."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, jax.tree.leaves(example), strict=True)
    placed = [
        jax.sharding.reshard(a, jax.typeof(b).sharding) if is_split(b) else a for a, b in pairs
    ]
    return jax.tree.unflatten(structure, placed)


def axes_of(aval: Any) -> frozenset[Any]:
    """The axes of a ``shard_map`` along which a value of this type differs from device to device."""
    return getattr(getattr(aval, "manual_axis_type", None), "varying", frozenset())


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a ``shard_map`` along which any leaf differs from device to device."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in tracers))


def varying(leaf: Any, axes: frozenset[Any]) -> Any:
    """``leaf``, typed as differing along these ``axes`` too."""
    missing = axes - varying_axes(leaf)
    return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf


def struct(shape: Any, dtype: Any, axes: frozenset[Any], weak_type: bool = False) -> Any:
    """The ``ShapeDtypeStruct`` of an array that differs along these ``axes``."""
    if not axes:
        return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type)
    kind = jax.sharding.ManualAxisType(varying=axes)
    whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return jax.ShapeDtypeStruct(
        shape, dtype, sharding=whole, weak_type=weak_type, manual_axis_type=kind
    )
