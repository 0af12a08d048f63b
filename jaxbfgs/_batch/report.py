"""Putting the statuses of one trial or many into words."""

import enum
import textwrap
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

_LEAVES, _WIDTH = 4, 88  # of a result as it prints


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


def is_readable(values: Any) -> bool:
    """Whether ``values`` is an array that this process can read by itself."""
    if isinstance(values, jax.Array):
        return not isinstance(values, jax.core.Tracer) and values.is_fully_addressable
    return isinstance(values, np.ndarray | np.generic)


def brief(tree: Any) -> str:
    """A few entries of each of the first few arrays in ``tree``."""
    leaves, parts = jax.tree.leaves_with_path(tree), []
    for path, leaf in leaves[:_LEAVES]:
        values = np.array2string(np.ravel(leaf), 10_000, precision=6, threshold=8, edgeitems=2)
        shape = f"shape {np.shape(leaf)}" if np.ndim(leaf) > 1 else ""
        text = values if np.ndim(leaf) else values[1:-1]
        parts.append(" ".join(filter(None, (jax.tree_util.keystr(path), text, shape))))
    return "\n".join(parts + [f"and {len(leaves) - _LEAVES} more"] * (len(leaves) > _LEAVES))


def labelled(label: str, value: Any) -> str:
    """``value`` in a column to the right of ``label``."""
    lines = [part for line in str(value).splitlines() for part in textwrap.wrap(line, _WIDTH)]
    return f"  {label:<10}" + ("\n" + " " * 12).join(lines)


def explain(status: Any, messages: Mapping[Any, str]) -> Any:
    """The message for a status code, or an array of them for an array of codes."""
    texts = [messages.get(code) for code in range(max(messages) + 1)]
    return np.array(texts, object)[to_host(status)]


def status_lines(status: np.ndarray, kinds: type[enum.IntEnum]) -> list[str]:
    """A heading, and a line for each status that occurs."""
    lines = [f"{status.size:,} trial{'s' * (status.size != 1)}"]
    for kind in kinds:
        if number := int(np.sum(status == kind)):
            lines.append(f"  {kind.name:<16}{number:,} ({number / status.size:.1%})")
    return lines
