"""Caches that follow JAX's own, and checks on JAX that are made once."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxbfgs._numerics.devices import on_cpu

Function = TypeVar("Function", bound=Callable[..., Any])

# Entries in each cache. An executable takes some hundred memory maps, of which a process has 65,000.
_CAPACITY = 64


@jax.tree_util.register_static
class _Store(dict[Any, Any]):
    """Our caches, as the output of a trace: JAX keeps one for each combination of its settings."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    __eq__ = object.__eq__


_store = jax.jit(lambda: _Store())  # noqa: PLW0108


def cached(function: Function, capacity: int = _CAPACITY) -> Function:
    """``lru_cache`` for each combination of JAX's settings, emptied by ``jax.clear_caches()``."""

    @functools.wraps(function)
    def lookup(*args: Any) -> Any:
        store = _store.eval_shape()
        if (key := (function, on_cpu())) not in store:
            store[key] = functools.lru_cache(capacity)(function)
        return store[key](*args)

    return lookup  # type: ignore[return-value]


def cached_small(function: Function) -> Function:
    """A larger cache, for objectives alone. Each takes few memory maps, and a loop may use many shapes."""
    return cached(function, 4 * _CAPACITY)


def cached_plain(function: Function) -> Function:
    """A still larger cache, for entries with no executable, of which a run needs up to ten."""
    return cached(function, 16 * _CAPACITY)


@functools.cache
def warn_of_slow_path(reason: str) -> None:
    """Say, once for each ``reason``, that this release of JAX costs speed."""
    logging.getLogger("jaxbfgs").warning(
        "On JAX %s, %s, so jaxbfgs takes a slower path. Try a later jaxbfgs.",
        jax.__version__,
        reason,
    )


class CheckedOnce:
    """Whether ``check`` passes on this release of JAX. If not, callers take a slower, plain path."""

    def __init__(self, check: Callable[[], bool]) -> None:
        self.check, self.__doc__ = check, check.__doc__
        self.passes: bool | None = None

    def __call__(self) -> bool:
        if self.passes is None:
            try:
                with jax.disable_jit(False), jax.numpy_dtype_promotion("standard"):
                    self.passes = bool(self.check())
            except Exception:  # a changed interface may fail in any way
                logging.getLogger("jaxbfgs").debug("%s raised", self.check.__name__, exc_info=True)
                self.passes = False
            if not self.passes:
                warn_of_slow_path(f"the check {self.check.__name__} fails")
        return self.passes
