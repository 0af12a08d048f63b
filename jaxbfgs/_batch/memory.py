"""How much memory there is, and refusing work that cannot fit."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNKNOWN = 64 * 2**30


@functools.cache
def limit() -> int:
    """The bytes of the default device: an accelerator's own, or this process's share of the host."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_UNKNOWN]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def size_of(tree: Any) -> int:
    """The bytes of all arrays, or shapes of arrays, in ``tree``."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require(needed: int, what: str, cure: str) -> None:
    """Raise ValueError if ``needed`` bytes cannot fit."""
    if needed > limit():
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit() / 1e9:,.1f} GB. {cure}"
        )
