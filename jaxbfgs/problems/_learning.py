"""Fits with many unknowns, on made-up data whose size is proportional to n."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs.problems._problem import Problem, box_minimum, check_size

_ENTRIES = 10  # in each row of a matrix


class SparseRows(NamedTuple):
    """A matrix with the same number of entries in each row."""

    columns: Any
    values: Any

    @classmethod
    def random(cls, rng: np.random.Generator, rows: int, n: int) -> "SparseRows":
        """A matrix with standard normal entries, and equally many in each column."""
        check_size("n", n)
        columns = rng.permutation(np.arange(rows * _ENTRIES, dtype=np.int32) % n)
        return cls(columns.reshape(rows, _ENTRIES), rng.normal(size=(rows, _ENTRIES)))

    def times(self, x: Any) -> Any:
        """``A x``, in NumPy or JAX as ``x`` is."""
        return (self.values * x[self.columns]).sum(axis=1)

    def transposed_times(self, u: np.ndarray) -> np.ndarray:
        """``A'u``, in NumPy."""
        return np.bincount(self.columns.ravel(), (self.values * u[:, None]).ravel())


def _lasso(x: Array, columns: Array, values: Array, y: Array, penalty: Array) -> Array:
    return 0.5 * jnp.sum((SparseRows(columns, values).times(x) - y) ** 2) + penalty * jnp.sum(
        jnp.abs(x)
    )


def _lasso_optimum(A: SparseRows, y: np.ndarray, penalty: float, n: int) -> float:
    def split(z: np.ndarray) -> tuple[float, np.ndarray]:  # x is the difference of z's halves
        r = A.times(z[:n] - z[n:]) - y
        g = A.transposed_times(r)
        return 0.5 * r @ r + penalty * z.sum(), np.concatenate([g, -g]) + penalty

    return box_minimum(split, 2 * n, 0, np.inf)


def lasso(n: int = 50) -> Problem:
    """``|A x - y|^2 / 2 + |x|_1``, with half as many rows as unknowns. Most of x ends at zero.

    Examples:
        >>> import jaxbfgs
        >>> jaxbfgs.problems.lasso(20).x0.shape
        (20,)
    """
    rng = np.random.default_rng(0)
    A = SparseRows.random(rng, (n + 1) // 2, n)
    y = A.times(rng.normal(size=n) * (rng.random(n) < 0.1)) + 0.1 * rng.normal(size=len(A.values))
    optimum = functools.partial(_lasso_optimum, A, y, 1.0, n)
    return Problem(_lasso, np.zeros(n), optimum, True, (*A, y, 1.0))


def _l1(x: Array, columns: Array, values: Array, y: Array) -> Array:
    return jnp.sum(jnp.abs(SparseRows(columns, values).times(x) - y))


def sparse_l1_regression(n: int = 50) -> Problem:
    """``|A x - y|_1``, with 3 n rows, of which n end at zero.

    The data are made from a solution of the dual problem, so the optimum is exact at any size.

    Examples:
        >>> import jaxbfgs
        >>> jaxbfgs.problems.sparse_l1_regression(20).x0.shape
        (20,)
    """
    rng = np.random.default_rng(0)
    A = SparseRows.random(rng, 3 * n, n)
    residuals = np.concatenate([np.zeros(n), rng.laplace(size=2 * n)])
    dual = np.where(residuals == 0, rng.uniform(-1, 1, 3 * n), np.sign(residuals))
    pattern = A._replace(values=np.ones_like(A.values))
    excess = A.transposed_times(dual) / pattern.transposed_times(dual**2)
    A = A._replace(values=A.values - dual[:, None] * excess[A.columns])  # now A'dual = 0
    y = A.times(rng.normal(size=n)) - residuals
    return Problem(_l1, np.zeros(n), float(np.abs(residuals).sum()), True, (*A, y))


def _hinge(x: Array, columns: Array, values: Array, labels: Array) -> Array:
    return jnp.sum(jnp.maximum(1 - labels * SparseRows(columns, values).times(x), 0)) + 0.5 * x @ x


def _hinge_optimum(A: SparseRows, labels: np.ndarray) -> float:
    def dual(u: np.ndarray) -> tuple[float, np.ndarray]:
        x = A.transposed_times(labels * u)
        return 0.5 * x @ x - u.sum(), labels * A.times(x) - 1

    return -box_minimum(dual, len(labels), 0, 1)


def hinge_classifier(n: int = 50) -> Problem:
    """``sum max(1 - label a.x, 0) + |x|^2 / 2``: a support vector machine on 3 n noisy examples.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.hinge_classifier(20)
        >>> float(p.fun(p.x0, *p.args))
        60.0
    """
    rng = np.random.default_rng(0)
    A = SparseRows.random(rng, 3 * n, n)
    labels = np.sign(A.times(rng.normal(size=n)) + rng.normal(size=3 * n))
    optimum = functools.partial(_hinge_optimum, A, labels)
    return Problem(_hinge, np.zeros(n), optimum, True, (*A, labels))


def _total_variation(x: Array, image: Array, penalty: Array) -> Array:
    x = jnp.reshape(x, image.shape)
    variation = sum(jnp.sum(jnp.abs(jnp.diff(x, axis=axis))) for axis in (0, 1))
    return 0.5 * jnp.sum((x - image) ** 2) + penalty * variation


def _total_variation_optimum(image: np.ndarray, penalty: float) -> float:
    height, width = image.shape
    vertical = (height - 1) * width

    def dual(u: np.ndarray) -> tuple[float, np.ndarray]:
        down, right = u[:vertical].reshape(-1, width), u[vertical:].reshape(height, -1)
        x = image + np.diff(down, axis=0, prepend=0, append=0)
        x += np.diff(right, axis=1, prepend=0, append=0)
        slopes = np.concatenate([np.diff(x, axis=axis).ravel() for axis in (0, 1)])
        return 0.5 * np.sum(x * x - image * image), -slopes

    return -box_minimum(dual, vertical + height * (width - 1), -penalty, penalty)


def total_variation(n: int = 50) -> Problem:
    """``|x - y|^2 / 2`` plus a fifth of the absolute differences of neighbouring pixels.

    ``y`` is a noisy image of a disk and a bar, as nearly square as n allows. It is also the start.

    Examples:
        >>> import jaxbfgs
        >>> jaxbfgs.problems.total_variation(1000).args[0].shape
        (25, 40)
    """
    check_size("n", n, 2)
    height = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
    row, column = np.ogrid[0 : 1 : height * 1j, 0 : 1 : n // height * 1j]
    image = (np.hypot(row - 0.4, column - 0.4) < 0.3) + 0.5 * (np.abs(column - 0.7) < 0.15)
    image += 0.2 * np.random.default_rng(0).normal(size=image.shape)
    optimum = functools.partial(_total_variation_optimum, image, 0.2)
    return Problem(_total_variation, image.flatten(), optimum, True, (image, 0.2))
