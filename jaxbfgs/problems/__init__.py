"""Test problems with known optima.

Each function returns a `Problem`, which is used as ``minimize(p.fun, p.x0, p.args)``. A constrained
one also needs ``bounds=p.bounds, constraints=p.constraints``. Throughout, ``n`` is the number of unknowns.

In the chained problems of Haarala, *Large-Scale Nonsmooth Optimization*, ``a`` and ``b`` are ``x_i``
and ``x_{i+1}``. In the regressions the residuals are ``y - x_1 - X x_rest``; without ``X`` and ``y``
they make up ``20 n`` rows, and their optima come from linear programs.

Attributes:
    NAMES: the names of the unconstrained problems, for `get`.
    CONSTRAINED: those of the others.
    HAARALA: those of Haarala's ten scalable problems.
"""

import functools
import inspect
from collections.abc import Callable

from jaxbfgs.problems._constrained import (
    ball_misses_plane,
    basis_pursuit,
    box_misses_sphere,
    boxed_l1_fit,
    constrained_rosenbrock,
    cvar_limit,
    disjoint_discs,
    l1_ball_projection,
    l1_on_sphere,
    least_cvar,
    linear_on_l2_ball,
    linear_on_max_ball,
    matrix_game,
    monotone_minimax_fit,
    nearest_semidefinite,
    nonnegative_least_squares,
    rayleigh_quotient,
    redundant_equalities,
    spectral_ball,
    tangent_discs,
)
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
from jaxbfgs.problems._hock_schittkowski import NUMBERS as _NUMBERS
from jaxbfgs.problems._hock_schittkowski import hock_schittkowski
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
_MAKERS: dict[str, Callable[..., Problem]] = {
    maker.__name__.replace("_", "-"): maker
    for maker in (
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
    )
}

_CONSTRAINED: dict[str, Callable[..., Problem]] = {
    f"hs{number}": functools.partial(hock_schittkowski, number) for number in _NUMBERS
} | {
    maker.__name__.replace("_", "-"): maker
    for maker in (
        nonnegative_least_squares,
        boxed_l1_fit,
        matrix_game,
        monotone_minimax_fit,
        basis_pursuit,
        l1_ball_projection,
        linear_on_l2_ball,
        linear_on_max_ball,
        least_cvar,
        cvar_limit,
        nearest_semidefinite,
        spectral_ball,
        rayleigh_quotient,
        l1_on_sphere,
        constrained_rosenbrock,
        redundant_equalities,
        tangent_discs,
        disjoint_discs,
        ball_misses_plane,
        box_misses_sphere,
    )
}

NAMES = tuple(_MAKERS)
CONSTRAINED = tuple(_CONSTRAINED)
HAARALA = tuple(maker.__name__.replace("_", "-") for maker in _HAARALA)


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
    "NAMES",
    "Problem",
    "active_faces",
    "ball_misses_plane",
    "basis_pursuit",
    "box_misses_sphere",
    "boxed_l1_fit",
    "brown2",
    "chained_cb3_1",
    "chained_cb3_2",
    "chained_crescent_1",
    "chained_crescent_2",
    "chained_lq",
    "chained_mifflin2",
    "chebyshev_rosenbrock",
    "constrained_rosenbrock",
    "cvar_limit",
    "disjoint_discs",
    "eigenvalue_product",
    "get",
    "hock_schittkowski",
    "l1_ball_projection",
    "l1_on_sphere",
    "l1_regression",
    "least_cvar",
    "linear_on_l2_ball",
    "linear_on_max_ball",
    "matrix_game",
    "max_of_quadratics",
    "maxq",
    "minimax_regression",
    "monotone_minimax_fit",
    "mxhilb",
    "nearest_semidefinite",
    "nonconvex_partly_smooth",
    "nonnegative_least_squares",
    "nonsmooth_chebyshev_rosenbrock_1",
    "nonsmooth_chebyshev_rosenbrock_2",
    "nonsmooth_rosenbrock",
    "norm",
    "partly_smooth",
    "quantile_regression",
    "rayleigh_quotient",
    "redundant_equalities",
    "rosenbrock",
    "spectral_ball",
    "tangent_discs",
    "tilted_abs",
    "tilted_norm",
    "unbounded_polyhedral",
]
