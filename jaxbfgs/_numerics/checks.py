"""Checks on values that may be traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def allows_transfers(function: Function) -> Function:
    """Let ``function`` move data between host and device, whatever JAX's transfer guard says."""
    return jax.transfer_guard("allow")(function)  # type: ignore[no-any-return]


def is_ours(kind: type) -> bool:
    """Whether a class is one of jaxbfgs's or of Python's own, and so none of the user's."""
    return kind.__module__.partition(".")[0] in ("jaxbfgs", "builtins")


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
