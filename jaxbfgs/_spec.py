"""Frozen option objects whose numeric fields are traced, and checks on those fields."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Class = TypeVar("Class")


def static(default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that shapes the compiled program, so that changing it recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def spec(cls: type[Class]) -> type[Class]:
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


def is_traced(*values: Any) -> bool:
    """Whether any of ``values`` is abstract, as under ``jit`` or ``vmap``."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def is_key(value: Any) -> bool:
    """Whether ``value`` is an array of typed random keys, which NumPy cannot hold."""
    return bool(jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key))


@contextlib.contextmanager
def unchecked_nans() -> Iterator[None]:
    """Suspend JAX's debugging checks. The solver's own code makes NaN and infinity on purpose."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def require(holds: Callable[..., Any], message: str, **values: Any) -> None:
    """Raise ValueError unless ``holds(*values)`` everywhere. Traced values pass unseen."""
    if is_traced(*values.values()):
        return
    arrays = [np.asarray(value) for value in values.values()]
    if any(array.dtype.kind not in "iuf" for array in arrays) or not np.all(holds(*arrays)):
        given = ", ".join(f"{name}={value!r}" for name, value in values.items())
        raise ValueError(f"{message}; got {given}.")


def require_count(name: str, value: Any, least: int) -> None:
    """Raise unless ``value`` is a plain integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}; got {value!r}.")
