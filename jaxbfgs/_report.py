"""Putting the statuses of one trial or many into words."""

import enum
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


class Text(str):
    """A string that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def to_host(values: Any) -> np.ndarray:
    """``values`` as a NumPy array, gathered from all processes if it is spread over them."""
    if isinstance(values, jax.core.Tracer):
        raise TypeError("Messages and summaries need concrete results: ask outside jit and vmap.")
    if isinstance(values, jax.Array) and not values.is_fully_addressable:
        return np.asarray(multihost_utils.process_allgather(values, tiled=True))
    return np.asarray(values)


def explain(status: Any, messages: Mapping[Any, str]) -> Any:
    """The message for a status code, or an array of them for an array of codes."""
    return np.array([messages[code] for code in range(len(messages))], object)[to_host(status)]


def status_lines(status: np.ndarray, kinds: type[enum.IntEnum]) -> list[str]:
    """A heading, and a line for each status that occurs."""
    lines = [f"{status.size:,} trial{'s' * (status.size != 1)}"]
    for kind in kinds:
        if number := int(np.sum(status == kind)):
            lines.append(f"  {kind.name:<16}{number:,} ({number / status.size:.1%})")
    return lines
