"""Choosing between the engines, and the width of the pool."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxbfgs._batch import memory
from jaxbfgs._objective.graph import equations

ENGINES = ("auto", "sequence", "pool")
_CPU_LANES = 64
_ACCELERATOR_LANES = 2**15


def largest_value(jaxpr: Any) -> int:
    """The elements of the largest intermediate value in ``jaxpr``."""
    shapes = (getattr(v.aval, "shape", ()) for each in equations(jaxpr) for v in each.outvars)
    return max(map(math.prod, shapes), default=1)


def pool_width(engine: str, lane_bytes: int, prefers_pool: Callable[[], bool]) -> int:
    """The lanes of the pool, a power of two; or 0 for trials in sequence.

    ``prefers_pool`` is asked only on a CPU, and only if the engine is left to us.
    """
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {', '.join(map(repr, ENGINES))}; got {engine!r}.")
    on_cpu = jax.default_backend() == "cpu"
    if engine == "sequence" or (engine == "auto" and on_cpu and not prefers_pool()):
        return 0
    room, most = (2**28, _CPU_LANES) if on_cpu else (memory.limit() // 4, _ACCELERATOR_LANES)
    return min(1 << (max(room // lane_bytes, 1).bit_length() - 1), most)
