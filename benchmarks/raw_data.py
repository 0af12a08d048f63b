"""Fits to columns as people have them, with optima from independent solvers.

Each column has its own unit and an offset of many times its spread, like years, timestamps and
money. The optimum is found on an orthonormal basis of the same columns, where it is easy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

LOSSES = ("squares", "absolute", "quantile", "logistic", "poisson")
_TAU = 0.2


class Precision(NamedTuple):
    """How raw the data are in a dtype, and how a run is judged."""

    dtype: Any
    units: float  # a column's unit is 10 to a power of up to this, of either sign
    offset: float  # the largest offset of a column, over its spread
    solved: float  # a relative gap below this is solved
    false: float  # a success with a relative gap above this is false


FLOAT64 = Precision(np.float64, 6, 1e7, 1e-6, 1e-4)
FLOAT32 = Precision(np.float32, 3, 300, 1e-3, 1e-2)


class Fits(NamedTuple):
    """A leading axis of fits: the design with its column of ones, the response, and the loss."""

    X: np.ndarray
    y: np.ndarray
    which: np.ndarray  # an index into LOSSES


def _terms(xp: Any) -> list[Callable[[Any, Any], Any]]:
    """The loss of each row, from the prediction and the response, in NumPy or in JAX."""
    return [
        lambda z, y: (y - z) ** 2,
        lambda z, y: xp.abs(y - z),
        lambda z, y: xp.maximum(_TAU * (y - z), (_TAU - 1) * (y - z)),
        lambda z, y: xp.logaddexp(0, z) - y * z,
        lambda z, y: xp.exp(z) - y * z - y + y * xp.log(xp.maximum(y, 1)),
    ]


def loss(b: Any, X: Any, y: Any, which: Any) -> Any:
    """The objective of one fit."""
    return jax.lax.switch(which, _terms(jnp), X @ b, y).sum()


def units_and_offsets(
    rng: np.random.Generator, shape: tuple[int, ...], precision: Precision
) -> tuple[np.ndarray, np.ndarray]:
    """Both log-uniform; a quarter of the offsets are the largest."""
    offsets = precision.offset ** np.minimum(rng.uniform(0, 4 / 3, shape), 1)
    return 10 ** rng.uniform(-precision.units, precision.units, shape), offsets


def generate(seed: int, count: int, n: int, precision: Precision = FLOAT64) -> Fits:
    """``count`` fits with ``n`` unknowns and correlated columns; the losses take turns."""
    rng, rows = np.random.default_rng([seed, n]), 40 + 10 * n
    which = np.arange(count) % len(LOSSES)
    common = rng.normal(size=(count, rows, 1)) * rng.uniform(0, 2, (count, 1, n - 1))
    Z = rng.normal(size=(count, rows, n - 1)) + common
    Z /= Z.std(axis=1, keepdims=True)
    signal = (Z @ rng.normal(size=(count, n - 1, 1)))[..., 0]
    signal /= signal.std(axis=1, keepdims=True)
    unit = 10 ** rng.uniform(-2, 4, (count, 1))
    measured = unit * (
        rng.uniform(-10, 10, (count, 1)) + 2 * signal + rng.laplace(size=signal.shape)
    )
    labels = rng.random(signal.shape) < scipy.special.expit(signal)
    counts = rng.poisson(np.exp(0.5 * signal + rng.uniform(0, 3, (count, 1))))
    y = np.choose(which[:, None], [measured, measured, measured, labels, counts])
    units, offsets = units_and_offsets(rng, (count, 1, n - 1), precision)
    X = np.concatenate([np.ones((count, rows, 1)), units * (offsets + Z)], axis=2)
    return Fits(X.astype(precision.dtype), y.astype(precision.dtype), which)


def affine_maps(seed: int, count: int, n: int, precision: Precision = FLOAT64) -> np.ndarray:
    """Matrices that mix the unknowns as a raw design does, and then turn them at random."""
    rng = np.random.default_rng([seed, n])
    units, offsets = units_and_offsets(rng, (count, n), precision)
    mixing = np.tile(np.eye(n), (count, 1, 1))
    mixing[:, 0, 1:] = offsets[:, 1:]
    turns = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    return (turns @ mixing * units[:, None]).astype(precision.dtype)


def _optimum(X: np.ndarray, y: np.ndarray, which: int) -> float:
    # Subtracting the first row is exact where the offset is large, and keeps the span.
    X, y = X.astype(float), y.astype(float)
    Q = np.linalg.qr(np.column_stack([X[:, 0], X[:, 1:] - X[0, 1:]]))[0]
    name, term = LOSSES[which], _terms(np)[which]
    y = y if name in ("logistic", "poisson") else y - y[0]
    if name == "squares":
        return term(Q @ (y @ Q), y).sum()
    if name in ("absolute", "quantile"):
        bounds, size = (-1, 1) if name == "absolute" else (_TAU - 1, _TAU), np.abs(y).max()
        dual = scipy.optimize.linprog(-y / size, A_eq=Q.T, b_eq=np.zeros(Q.shape[1]), bounds=bounds)
        return -size * dual.fun
    z = np.zeros_like(y) if name == "logistic" else Q @ (np.log(y + 1) @ Q)
    for _ in range(30):  # Newton's method
        mean = scipy.special.expit(z) if name == "logistic" else np.exp(z)
        variance = mean * (1 - mean) if name == "logistic" else mean
        z = z + Q @ np.linalg.solve((Q.T * variance) @ Q, (y - mean) @ Q)
    return term(z, y).sum()


def optima(fits: Fits) -> np.ndarray:
    """The least value of each fit, by least squares, linear programming or Newton's method."""
    return np.array([_optimum(*fit) for fit in zip(*fits, strict=True)])


def gaps(fits: Fits, b: Any, least: np.ndarray) -> np.ndarray:
    """How far the value at each ``b``, in extended precision, is above the least, relative to it."""
    X, y, b = (np.asarray(array, np.longdouble) for array in (fits.X, fits.y, b))
    with np.errstate(all="ignore"):
        z = np.einsum("tij,tj->ti", X, b)
        values = np.choose(fits.which, [term(z, y).sum(axis=1) for term in _terms(np)])
        return np.where(np.isnan(values), np.inf, (values / least - 1).astype(float))
