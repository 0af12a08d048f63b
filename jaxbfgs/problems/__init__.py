"""Test problems with known optima.

Each function returns a `Problem`, which is used as ``minimize(p.fun, p.x0, p.args)``.
Throughout, ``n`` is the number of unknowns.

The constrained problems come from `get`, and also need ``bounds=p.bounds, constraints=p.constraints``.
``"hs71"`` and the like are those of Hock and Schittkowski, *Test Examples for Nonlinear Programming
Codes*. The others have kinks, or no multipliers, or no feasible point.

In the chained problems of Haarala, *Large-Scale Nonsmooth Optimization*, ``a`` and ``b`` are ``x_i``
and ``x_{i+1}``. In the regressions the residuals are ``y - x_1 - X x_rest``; without ``X`` and ``y``
they make up ``20 n`` rows, and their optima come from linear programs.

Attributes:
    NAMES: the names of the unconstrained problems, for `get`.
    CONSTRAINED: those of the others.
    HAARALA: those of Haarala's ten scalable problems.
    LARGE: those ten, and four fits whose data grow in proportion to n.
"""

import inspect
from collections.abc import Callable

from jaxbfgs.problems import _constrained, _hock_schittkowski
from jaxbfgs.problems._haarala import (
    active_faces,
    brown2,
    chained_cb3_1,
    chained_cb3_2,
    chained_crescent_1,
    chained_crescent_2,
    chained_lq,
    chained_mifflin2,
    maxq,
    mxhilb,
)
from jaxbfgs.problems._learning import (
    hinge_classifier,
    lasso,
    sparse_l1_regression,
    total_variation,
)
from jaxbfgs.problems._papers import (
    chebyshev_rosenbrock,
    eigenvalue_product,
    max_of_quadratics,
    nonconvex_partly_smooth,
    nonsmooth_chebyshev_rosenbrock_1,
    nonsmooth_chebyshev_rosenbrock_2,
    nonsmooth_rosenbrock,
    norm,
    partly_smooth,
    rosenbrock,
    tilted_abs,
    tilted_norm,
    unbounded_polyhedral,
)
from jaxbfgs.problems._problem import Problem
from jaxbfgs.problems._regression import l1_regression, minimax_regression, quantile_regression


def _by_name(*makers: Callable[..., Problem]) -> dict[str, Callable[..., Problem]]:
    return {maker.__name__.replace("_", "-"): maker for maker in makers}


_HAARALA = (
    maxq,
    mxhilb,
    chained_lq,
    chained_cb3_1,
    chained_cb3_2,
    active_faces,
    brown2,
    chained_mifflin2,
    chained_crescent_1,
    chained_crescent_2,
)
_LARGE = (*_HAARALA, lasso, sparse_l1_regression, hinge_classifier, total_variation)
_MAKERS = _by_name(
    tilted_abs,
    norm,
    tilted_norm,
    partly_smooth,
    nonconvex_partly_smooth,
    nonsmooth_rosenbrock,
    rosenbrock,
    chebyshev_rosenbrock,
    nonsmooth_chebyshev_rosenbrock_1,
    nonsmooth_chebyshev_rosenbrock_2,
    eigenvalue_product,
    max_of_quadratics,
    unbounded_polyhedral,
    *_HAARALA,
    l1_regression,
    minimax_regression,
    quantile_regression,
    *_LARGE,
)

_CONSTRAINED = _hock_schittkowski.MAKERS | _by_name(*_constrained.MAKERS)

NAMES = tuple(_MAKERS)
CONSTRAINED = tuple(_CONSTRAINED)
HAARALA = tuple(_by_name(*_HAARALA))
LARGE = tuple(_by_name(*_LARGE))


def get(name: str, n: int | None = None) -> Problem:
    """The problem called ``name``, in ``n`` dimensions if it is scalable.

    Examples:
        >>> import jaxbfgs
        >>> jaxbfgs.problems.get("maxq", 10).x0.shape
        (10,)
    """
    maker = (_MAKERS | _CONSTRAINED).get(name.replace("_", "-"))
    if maker is None:
        known = ", ".join(NAMES + CONSTRAINED)
        raise ValueError(f"Unknown problem {name!r}. The built-in ones are {known}.")
    if n is not None and "n" in inspect.signature(maker).parameters:
        return maker(n=n)
    problem = maker()
    if n not in (None, problem.x0.size):
        raise ValueError(f"{name} has the fixed dimension {problem.x0.size}; leave n out.")
    return problem


__all__ = [
    "CONSTRAINED",
    "HAARALA",
    "LARGE",
    "NAMES",
    "Problem",
    "active_faces",
    "brown2",
    "chained_cb3_1",
    "chained_cb3_2",
    "chained_crescent_1",
    "chained_crescent_2",
    "chained_lq",
    "chained_mifflin2",
    "chebyshev_rosenbrock",
    "eigenvalue_product",
    "get",
    "hinge_classifier",
    "l1_regression",
    "lasso",
    "max_of_quadratics",
    "maxq",
    "minimax_regression",
    "mxhilb",
    "nonconvex_partly_smooth",
    "nonsmooth_chebyshev_rosenbrock_1",
    "nonsmooth_chebyshev_rosenbrock_2",
    "nonsmooth_rosenbrock",
    "norm",
    "partly_smooth",
    "quantile_regression",
    "rosenbrock",
    "sparse_l1_regression",
    "tilted_abs",
    "tilted_norm",
    "total_variation",
    "unbounded_polyhedral",
]
