"""The small functions on which speed is measured from random starts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

SOLVED = 1e-8


def symmetric(rng: np.random.Generator, count: int, order: int) -> np.ndarray:
    """A stack of random symmetric matrices."""
    drawn = rng.normal(size=(count, order, order))
    return drawn + drawn.mT


def traceless(rng: np.random.Generator, count: int, order: int) -> np.ndarray:
    """Symmetric matrices of which no combination is negative definite."""
    A = symmetric(rng, count, order)
    return A - np.eye(order) * np.trace(A, axis1=1, axis2=2)[:, None, None] / order


Suite = dict[str, tuple[Callable[[Any], Any], int]]  # functions whose least value is 0, and their n
SUITE: Suite = {
    "nonsmooth Rosenbrock, n=2": (lambda x: 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, 2),
    "tilted norm, n=8": (lambda x: 8 * jnp.linalg.norm(x) + 7 * x[0], 8),
    "chained Rosenbrock, n=8": (
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        8,
    ),
    "partly smooth, n=32": (lambda x: jnp.linalg.norm(x[::2]) + x @ x, 32),
}
_ENDS = np.triu_indices(8, 3)  # of the edges of a graph
_BASIS = traceless(np.random.default_rng(0), 8, order=4)
OPERATIONS: Suite = {
    "sort, n=8": (lambda x: jnp.sort(abs(x))[-3:].sum(), 8),
    "gather, n=8": (lambda x: abs(x[_ENDS[0]] - x[_ENDS[1]]).sum() + abs(x[0]), 8),
    "cumulative maximum, n=8": (lambda x: lax.cummax(abs(x)).sum(), 8),
    "4 x 4 eigenvalue, n=8": (lambda x: jnp.linalg.eigvalsh(jnp.tensordot(x, _BASIS, 1))[-1], 8),
}
