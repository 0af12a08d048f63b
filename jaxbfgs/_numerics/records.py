"""Frozen dataclasses that are pytrees: their fields are traced, unless marked as static."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class")


def static(default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that shapes the compiled program, so that changing it recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree_dataclass(cls: type[Class]) -> type[Class]:
    """Make ``cls`` a frozen dataclass and a pytree.

    JAX rebuilds pytrees around arbitrary leaves, so rebuilding skips ``__post_init__``.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    traced = tuple(field.name for field in fields if field.name not in fixed)
    keys = tuple(map(jax.tree_util.GetAttrKey, traced))

    def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = self.__dict__
        return [values[name] for name in traced], tuple(values[name] for name in fixed)

    def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(self)
        return list(zip(keys, children, strict=True)), constants

    def rebuild(constants: Any, children: Any) -> Any:
        self = object.__new__(cls)
        self.__dict__.update(zip(traced + fixed, (*children, *constants), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, rebuild, flatten)
    return cls
