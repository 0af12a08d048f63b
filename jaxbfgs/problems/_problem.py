"""The record of a test problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbfgs import Bounds, Constraint


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize, with a standard start.

    Attributes:
        fun: called as ``fun(x, *args)``.
        x0: the standard start.
        optimum: the least value, a function that computes it, or None. Read it as `f_opt`.
        convex: whether the problem is convex.
        args: its data and parameters.
        bounds: for the option of that name, or None.
        constraints: for the option of that name.
    """

    fun: Callable[..., Any]
    x0: np.ndarray
    optimum: float | Callable[[], float] | None
    convex: bool
    args: tuple[Any, ...] = ()
    bounds: Bounds | None = None
    constraints: tuple[Constraint, ...] = ()

    @functools.cached_property
    def f_opt(self) -> float | None:
        """The least value, infinite if no point is feasible; or None if it is not known."""
        return self.optimum() if callable(self.optimum) else self.optimum


def check_size(name: str, size: Any, least: int = 1) -> None:
    """Raise unless ``size`` is a whole number of at least ``least``."""
    if not np.issubdtype(type(size), np.integer) or size < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}; got {size!r}.")


def repeat(n: int, *pattern: float, least: int = 1) -> np.ndarray:
    """A start of ``n`` entries that repeats ``pattern``."""
    check_size("n", n, least)
    return np.resize(np.array(pattern, float), n)


def box_minimum(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]], size: int, low: float, high: float
) -> float:
    """By SciPy's L-BFGS-B, for a smooth convex ``function`` that also returns its gradient."""
    from scipy.optimize import minimize  # noqa: PLC0415 - slow to import

    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 10**5, "maxfun": 10**6}
    start, box = np.clip(np.zeros(size), low, high), [(low, high)] * size
    found = minimize(function, start, method="L-BFGS-B", jac=True, bounds=box, options=options)
    return float(found.fun)
