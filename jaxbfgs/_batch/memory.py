"""How much memory there is, and refusing work that cannot fit."""

import contextlib
import functools
import math
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbfgs._numerics.devices import default_device, on_cpu

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNKNOWN = 64 * 2**30


def limit() -> int:
    """The bytes of the default device: an accelerator's own, or this process's share of the host."""
    if not on_cpu():
        return int((default_device().memory_stats() or {}).get("bytes_limit", _UNKNOWN))
    limits = [_of_host()]
    with contextlib.suppress(ImportError):  # Windows has no ulimit
        import resource  # noqa: PLC0415

        for kind, field in ((resource.RLIMIT_DATA, "VmData"), (resource.RLIMIT_AS, "VmSize")):
            allowed = resource.getrlimit(kind)[0]
            if allowed != resource.RLIM_INFINITY:
                limits.append(max(allowed - _in_use(field), 0))
    return min(limits)


def _in_use(field: str) -> int:
    """The bytes that count against a ``ulimit`` already, where the system tells."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+) kB", status.read_text())
    return 1024 * int(found[1]) if found else 0


@functools.cache
def _of_host() -> int:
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


def how_many(room: int, each: int, most: int) -> int:
    """The largest power of two, from one to ``most``, of items of ``each`` bytes that fit."""
    return min(1 << (max(room // each, 1).bit_length() - 1), most)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that the CPU backend can adopt without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def require(needed: int, what: str, cure: str) -> None:
    """Raise ValueError if ``needed`` bytes cannot fit."""
    if needed > limit():
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit() / 1e9:,.1f} GB. {cure}"
        )


def require_batch(lane_bytes: int, result_bytes: int, trials: int) -> None:
    """Raise ValueError if a running trial and the results of all cannot fit."""
    cure = "Run fewer trials in each call, or ask for less: a shorter history, no keep_hess_inv."
    require(lane_bytes + result_bytes, f"A batch of {trials:,} trials", cure)
