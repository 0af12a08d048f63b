"""Polyhedral regressions, whose optima are linear programs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs.problems._problem import Problem, check_size


def _design(X: Any, y: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if X is None and y is None:
        check_size("n", n)
        rng = np.random.default_rng(0)
        X = rng.normal(size=(20 * n, n - 1))
        y = X @ rng.normal(size=n - 1) + rng.laplace(size=20 * n)
    X, y = np.asarray(X, float), np.asarray(y, float)
    if y.ndim != 1 or y.size == 0 or X.ndim not in (1, 2) or len(X) != len(y):
        raise ValueError(
            f"X needs one row for each entry of y; got shapes {X.shape} and {y.shape}."
        )
    return np.column_stack([np.ones(len(y)), X]), y


def _linear_program(A: np.ndarray, y: np.ndarray, tau: float | None) -> float:
    """The optimum of the quantile loss, or of the minimax loss if ``tau`` is None."""
    from scipy.optimize import linprog  # noqa: PLC0415 - slow to import

    rows, n = A.shape
    if tau is None:
        bound = np.column_stack([np.vstack([A, -A]), -np.ones(2 * rows)])
        return linprog(np.eye(n + 1)[n], bound, np.concatenate([y, -y]), bounds=(None, None)).fun
    return -linprog(-y, A_eq=A.T, b_eq=np.zeros(n), bounds=(tau - 1, tau)).fun  # the dual


def _l1(x: Array, A: Array, y: Array) -> Array:
    return jnp.sum(jnp.abs(y - A @ x))


def l1_regression(X: Any = None, y: Any = None, *, n: int = 10) -> Problem:
    """``sum |r|``, over the residuals of ``y`` on ``X``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.l1_regression([1, 2, 3], [1, 2, 6])
        >>> p.x0.tolist(), round(p.f_opt, 3)
        ([0.0, 0.0], 1.5)
    """
    A, y = _design(X, y, n)
    return Problem(_l1, np.zeros(A.shape[1]), lambda: 2 * _linear_program(A, y, 0.5), True, (A, y))


def _minimax(x: Array, A: Array, y: Array) -> Array:
    return jnp.max(jnp.abs(y - A @ x))


def minimax_regression(X: Any = None, y: Any = None, *, n: int = 10) -> Problem:
    """``max |r|``, over the residuals of ``y`` on ``X``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.minimax_regression([1, 2, 3], [1, 2, 6])
        >>> p.x0.tolist(), round(p.f_opt, 3)
        ([0.0, 0.0], 0.75)
    """
    A, y = _design(X, y, n)
    optimum = functools.partial(_linear_program, A, y, None)
    return Problem(_minimax, np.zeros(A.shape[1]), optimum, True, (A, y))


def _quantile(x: Array, A: Array, y: Array, tau: Array) -> Array:
    residuals = y - A @ x
    return jnp.sum(jnp.maximum(tau * residuals, (tau - 1) * residuals))


def quantile_regression(X: Any = None, y: Any = None, tau: float = 0.25, *, n: int = 10) -> Problem:
    """``sum max(tau r, (tau - 1) r)``, for ``y`` on ``X``. ``tau`` is the last of ``args``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.quantile_regression([1, 2, 3], [1, 2, 6])
        >>> p.x0.tolist(), round(p.f_opt, 3)
        ([0.0, 0.0], 0.75)
    """
    if not isinstance(tau, jax.core.Tracer):
        values = np.asarray(tau)
        if values.dtype.kind != "f" or not np.all((values > 0) & (values < 1)):
            raise ValueError(f"tau is a quantile, between 0 and 1; got tau={tau!r}.")
    A, y = _design(X, y, n)
    optimum = functools.partial(_linear_program, A, y, tau)
    return Problem(_quantile, np.zeros(A.shape[1]), optimum, True, (A, y, tau))
