"""What each compiler option, the attribute and each substitute gain: a batch with it and without."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbfgs
from benchmarks.common import fastest, machine, table, timed
from benchmarks.suites import OPERATIONS, SUITE
from jaxbfgs._batch import compiler, fusion, substitutes

_RNG = np.random.default_rng(0)
_A, _TALL = _RNG.normal(size=(2, 6, 3)), _RNG.normal(size=(20_000, 8))
FUNCTIONS = SUITE | OPERATIONS
FUNCTIONS |= {
    "top k, n=8": (lambda x: lax.top_k(abs(x), 3)[0].sum(), 8),
    "matrix product, n=9": (lambda x: abs(_A[0] @ x.reshape(3, 3) - _A[1]).sum(), 9),
    "L1 fit of 20,000 rows, n=8": (lambda x: abs(_TALL @ x - _TALL[:, 0] ** 2).sum(), 8),
}


def _without(table: dict[str, Any], *names: str) -> Callable[[], Any]:
    kept = {name: value for name, value in table.items() if name not in names}
    return functools.partial(mock.patch.dict, table, kept, clear=True)


_SMALL = ["nonsmooth Rosenbrock, n=2", "partly smooth, n=32"]
_LARGE = ["L1 fit of 20,000 rows, n=8"]
# For each shortcut, how to turn it off, and the functions on which it acts.
SHORTCUTS: dict[str, tuple[Callable[[], Any], list[str]]] = {
    "attribute": (lambda: mock.patch.object(fusion, "needs_attribute", lambda *_: False), _SMALL),
    **{name: (_without(compiler._LIGHT, name), _SMALL) for name in compiler._LIGHT},
    **{name: (_without(compiler._ONE_CORE, name), _LARGE) for name in compiler._ONE_CORE},
    "sort": (_without(substitutes._RULES, "sort"), ["sort, n=8"]),
    "top_k": (_without(substitutes._RULES, "top_k"), ["top k, n=8"]),
    "scatter": (_without(substitutes._RULES, *fusion.SCATTERS), ["gather, n=8"]),
    "product": (_without(substitutes._RULES, "dot_general"), ["matrix product, n=9"]),
    "eigh": (_without(substitutes._RULES, "eigh"), ["4 x 4 eigenvalue, n=8"]),
}


def measure(name: str, change: Callable[[], Any]) -> tuple[float, float]:
    """The seconds of a first call on a few trials, and of a warm batch."""
    fun, n = FUNCTIONS[name]
    starts = np.random.default_rng(0).normal(size=(40 if name in _LARGE else 4000, n))
    jax.clear_caches()
    with change():
        cold = timed(lambda: jaxbfgs.minimize_batch(fun, starts[:2]))[1]
        return cold, fastest(lambda: jaxbfgs.minimize_batch(fun, starts, progress=False))[1]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shortcuts", nargs="*", help=f"any of {', '.join(SHORTCUTS)}")
    chosen = parser.parse_args().shortcuts or SHORTCUTS
    jax.config.update("jax_enable_x64", True)
    jaxbfgs.set_cache(None)  # its keys know nothing of these changes
    jaxbfgs.minimize_batch(jnp.abs, [1.0])  # so that no row pays for starting the compiler
    rows = []
    for shortcut in chosen:
        change, names = SHORTCUTS[shortcut]
        for name in names:
            ours, plain = measure(name, contextlib.nullcontext), measure(name, change)
            rows.append(
                [shortcut, name, *(f"{b / a:.2f}" for a, b in zip(ours, plain, strict=True))]
            )
    print(f"{machine()}\n")
    print(table(["time without it, over time with it", "function", "first call", "warm"], rows))


if __name__ == "__main__":
    main()
