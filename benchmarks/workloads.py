"""Batches in which each trial has its own data, each with the solver that is made for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import lasso_path

from benchmarks.suites import symmetric, traceless
from jaxbfgs.problems import quantile_regression

ROWS, COLUMNS = 200, 10
PATH = 50  # the penalties on one lasso path


class Workload(NamedTuple):
    """A batch, and a peer that gives the least values of its first so many trials."""

    fun: Callable[..., Any]
    starts: np.ndarray
    args: tuple[np.ndarray, ...]
    in_axes: tuple[int | None, ...]
    peer: str
    least: Callable[[int], np.ndarray]


def _regression(rng: np.random.Generator, zeros: int = 0) -> tuple[np.ndarray, np.ndarray]:
    X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, COLUMNS - 1))])
    coefficients = rng.normal(size=COLUMNS) * (np.arange(COLUMNS) >= zeros)
    return X, X @ coefficients + rng.laplace(size=ROWS)


def bootstrap(rng: np.random.Generator, trials: int, tau: float) -> Workload:
    """Quantile fits to resampled rows. `f_opt` gives HiGHS the dual program, which is the smaller."""
    (X, y), drawn = _regression(rng), rng.integers(ROWS, size=(trials, ROWS))

    def fun(b: Any, X: Any, y: Any, rows: Any) -> Any:
        r = y[rows] - X[rows] @ b
        return (jnp.abs(r) / 2 if tau == 0.5 else jnp.maximum(tau * r, (tau - 1) * r)).sum()

    def least(count: int) -> np.ndarray:
        fits = (quantile_regression(X[rows, 1:], y[rows], tau) for rows in drawn[:count])
        return np.array([fit.f_opt for fit in fits])

    starts = np.zeros((trials, COLUMNS))
    return Workload(fun, starts, (X, y, drawn), (None, None, 0), "HiGHS", least)


def lasso_paths(rng: np.random.Generator, trials: int) -> Workload:
    """A path for each resample. The peer goes down each path from its last answer."""
    X, y = _regression(rng, zeros=COLUMNS // 2)
    drawn = rng.integers(ROWS, size=(-(-trials // PATH), ROWS))
    penalties = np.abs(X.T @ y).max() / ROWS * np.geomspace(1, 1e-3, PATH)

    def fun(b: Any, X: Any, y: Any, rows: Any, penalty: Any) -> Any:
        return ((y[rows] - X[rows] @ b) ** 2).mean() / 2 + penalty * abs(b).sum()

    def path(rows: np.ndarray) -> np.ndarray:
        B = lasso_path(X[rows], y[rows], alphas=penalties, tol=1e-9)[1]
        return ((y[rows, None] - X[rows] @ B) ** 2).mean(0) / 2 + penalties * abs(B).sum(0)

    def least(count: int) -> np.ndarray:
        return np.concatenate(list(map(path, drawn[: -(-count // PATH)])))[:count]

    own = np.repeat(drawn, PATH, 0)[:trials], np.resize(penalties, trials)
    starts = np.zeros((trials, COLUMNS))
    return Workload(fun, starts, (X, y, *own), (None, None, 0, 0), "scikit-learn", least)


def largest_eigenvalue(rng: np.random.Generator, trials: int) -> Workload:
    """Of ``C + sum x_i A_i``, of order 6. No ``A_i`` has a trace, so there is a minimum."""
    A, C = traceless(rng, COLUMNS, 6), symmetric(rng, trials, 6)

    def fun(x: Any, A: Any, C: Any) -> Any:
        return jnp.linalg.eigvalsh(C + jnp.tensordot(x, A, 1))[-1]

    x, offset = cvxpy.Variable(COLUMNS), cvxpy.Parameter((6, 6), symmetric=True)
    matrix = offset + cvxpy.reshape(x @ A.reshape(COLUMNS, -1), (6, 6), order="C")
    program = cvxpy.Problem(cvxpy.Minimize(cvxpy.lambda_max(matrix)))

    def least(count: int) -> np.ndarray:
        values = []
        for offset.value in C[:count]:  # the program is built once
            values.append(program.solve(cvxpy.CLARABEL))
        return np.array(values)

    starts = np.zeros((trials, COLUMNS))
    return Workload(fun, starts, (A, C), (None, 0), "Clarabel", least)


WORKLOADS: dict[str, Callable[[np.random.Generator, int], Workload]] = {
    "bootstrap L1 fit": functools.partial(bootstrap, tau=0.5),
    "bootstrap quantile fit, 0.9": functools.partial(bootstrap, tau=0.9),
    "lasso paths": lasso_paths,
    "largest eigenvalue, 6 x 6": largest_eigenvalue,
}
