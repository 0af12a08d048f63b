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
    """For an objective alone, which takes a tenth of those maps. A loop may go through many shapes."""
    return cached(function, 4 * _CAPACITY)


def cached_plain(function: Function) -> Function:
    """For entries with no executable, of which a run needs up to ten."""
    return cached(function, 16 * _CAPACITY)


def checked_once(check: Callable[[], bool]) -> Callable[[], bool]:
    """Whether ``check`` passes on this release of JAX. If not, callers take a slower, plain path."""

    @functools.cache
    @functools.wraps(check)
    def passes() -> bool:
        try:
            with jax.disable_jit(False), jax.numpy_dtype_promotion("standard"):
                if check():
                    return True
        except Exception:  # a changed interface may fail in any way
            logging.getLogger("jaxbfgs").debug("%s raised", check.__name__, exc_info=True)
        logging.getLogger("jaxbfgs").warning(
            "The check %s fails on JAX %s, so jaxbfgs takes a slower path. Try a later jaxbfgs.",
            check.__name__,
            jax.__version__,
        )
        return False

    return passes
