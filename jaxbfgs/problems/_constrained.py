"""Constrained problems with kinks, or with no regular minimum, or with no feasible point.

Their optima come from closed forms and linear programs, and their data from a fixed seed.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs import Bounds, Constraint
from jaxbfgs.problems._problem import Problem, check_size, repeat

_TAIL = 10  # of the `_SCENARIOS`, the worst that a CVaR averages
_SCENARIOS = 100


def _normal(n: int, *shape: int) -> np.ndarray:
    check_size("n", n, 2)
    return np.random.default_rng(0).normal(size=shape)


def _least(cost: Any, *arguments: Any, **options: Any) -> float:
    """The value of a linear program."""
    from scipy.optimize import linprog  # noqa: PLC0415 (slow to import)

    return linprog(cost, *arguments, **options).fun


def _total(x: Array, *_: Any) -> Array:
    return x.sum()


def _one_norm(x: Array, *_: Any) -> Array:
    return jnp.abs(x).sum()


def _distance(x: Array, centre: Array) -> Array:
    return ((x - centre) ** 2).sum()


_BUDGET = Constraint(_total, 1, 1)
_SPHERE = Constraint(lambda x, *_: x @ x, 1, 1)


def nonnegative_least_squares(n: int = 20) -> Problem:
    """``|A x - y|^2`` for ``x >= 0``."""
    y, *columns = _normal(n, n + 1, 3 * n)
    A = np.transpose(columns)

    def optimum() -> float:
        from scipy.optimize import nnls  # noqa: PLC0415 (slow to import)

        return nnls(A, y)[1] ** 2

    return Problem(
        lambda x, A, y: _distance(A @ x, y), np.ones(n), optimum, True, (A, y), Bounds(0)
    )


def boxed_l1_fit(n: int = 8) -> Problem:
    """``|A x - y|_1`` for ``|x_i| <= 0.1``."""
    y, *columns = _normal(n, n + 1, 5 * n)
    A, eye = np.transpose(columns), np.eye(5 * n)

    def optimum() -> float:
        limits = [(-0.1, 0.1)] * n + [(0, None)] * 10 * n
        cost = np.r_[np.zeros(n), np.ones(10 * n)]
        return _least(cost, A_eq=np.c_[A, eye, -eye], b_eq=y, bounds=limits)

    box = Bounds(-0.1, 0.1)
    return Problem(lambda x, A, y: _one_norm(A @ x - y), np.ones(n), optimum, True, (A, y), box)


def matrix_game(n: int = 8) -> Problem:
    """The largest entry of ``A x``, over the simplex."""
    A = _normal(n, 2 * n, n)

    def optimum() -> float:
        rows, limits = np.c_[A, -np.ones(2 * n)], [(0, None)] * n + [(None, None)]
        return _least(np.eye(n + 1)[n], rows, np.zeros(2 * n), [[1] * n + [0]], [1], bounds=limits)

    return Problem(
        lambda x, A: (A @ x).max(), np.ones(n), optimum, True, (A,), Bounds(0), (_BUDGET,)
    )


def monotone_minimax_fit(n: int = 6) -> Problem:
    """The largest magnitude in ``A x - y``, for ``x_1 <= x_2 <= ... <= x_n``."""
    y, *columns = _normal(n, n + 1, 5 * n)
    A = np.transpose(columns)

    def optimum() -> float:
        rows = np.r_[A, -A, -np.diff(np.eye(n), axis=0)]
        rows = np.c_[rows, -1.0 * (np.arange(len(rows)) < 10 * n)]
        return _least(np.eye(n + 1)[n], rows, np.r_[y, -y, np.zeros(n - 1)], bounds=(None, None))

    def fun(x: Array, A: Array, y: Array) -> Array:
        return jnp.abs(A @ x - y).max()

    rising = Constraint(lambda x, *_: jnp.diff(x), lower=0)
    return Problem(fun, repeat(n, 1, -1), optimum, True, (A, y), None, (rising,))


def basis_pursuit(n: int = 12) -> Problem:
    """``|x|_1`` subject to n / 2 linear equations."""
    y, *columns = _normal(n, n + 1, n // 2)
    A = np.transpose(columns)

    def optimum() -> float:
        return _least(np.ones(2 * n), A_eq=np.c_[A, -A], b_eq=y)

    equations = Constraint(lambda x, A: A @ x, y, y)
    return Problem(_one_norm, np.zeros(n), optimum, True, (A,), None, (equations,))


def l1_ball_projection(n: int = 8) -> Problem:
    """The squared distance from a point, for ``|x|_1 <= 1``. Soft thresholding solves it."""
    centre = 2 * _normal(n, n) + 1
    sizes = np.sort(np.abs(centre))[::-1]
    threshold = max(np.max((sizes.cumsum() - 1) / np.arange(1, n + 1)), 0)
    optimum, ball = np.sum(np.minimum(sizes, threshold) ** 2), Constraint(_one_norm, upper=1)
    return Problem(_distance, np.zeros(n), optimum, True, (centre,), None, (ball,))


def _linear_on_ball(n: int, order: float, dual: float) -> Problem:
    slope = _normal(n, n)
    ball = Constraint(lambda x, _: jnp.linalg.norm(x, order), upper=1)
    optimum = -float(np.linalg.norm(slope, dual))
    return Problem(lambda x, slope: slope @ x, np.zeros(n), optimum, True, (slope,), None, (ball,))


def linear_on_l2_ball(n: int = 8) -> Problem:
    """A linear function, for ``|x|_2 <= 1``."""
    return _linear_on_ball(n, 2, 2)


def linear_on_max_ball(n: int = 8) -> Problem:
    """A linear function, for ``max |x_i| <= 1`` as one constraint."""
    return _linear_on_ball(n, np.inf, 1)


def _cvar(x: Array, returns: Array) -> Array:
    return jnp.sort(-returns @ x)[-_TAIL:].mean()


def _portfolio(n: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The returns, and the linear program of Rockafellar and Uryasev: its CVaR, and its constraints."""
    noise, risk = _normal(n, _SCENARIOS, n + 1), np.linspace(0.01, 0.04, n)
    noise -= noise.mean(axis=0)
    returns = risk * (0.1 + noise[:, :n] + 0.5 * noise[:, n:])
    program = {
        "A_ub": np.c_[-returns, -np.ones(_SCENARIOS), -np.eye(_SCENARIOS)],
        "b_ub": np.zeros(_SCENARIOS),
        "A_eq": [[1] * n + [0] * (_SCENARIOS + 1)],
        "b_eq": [1],
        "bounds": [(0, None)] * n + [(None, None)] + [(0, None)] * _SCENARIOS,
    }
    return returns, np.r_[np.zeros(n), 1, np.full(_SCENARIOS, 1 / _TAIL)], program


def least_cvar(n: int = 8) -> Problem:
    """The mean of the worst tenth of a long-only portfolio's losses."""
    returns, cvar, program = _portfolio(n)
    start, data = np.full(n, 1 / n), (returns,)
    return Problem(_cvar, start, lambda: _least(cvar, **program), True, data, Bounds(0), (_BUDGET,))


def cvar_limit(n: int = 8) -> Problem:
    """The mean loss of a long-only portfolio whose CVaR is at most that of equal weights."""
    returns, cvar, program = _portfolio(n)
    limit = np.sort(-returns.mean(axis=1))[-_TAIL:].mean()
    program |= {"A_ub": np.r_[program["A_ub"], [cvar]], "b_ub": np.r_[program["b_ub"], limit]}
    return Problem(
        lambda x, returns: -(returns @ x).mean(),
        np.eye(n)[-1],
        lambda: _least(np.r_[-returns.mean(axis=0), np.zeros(_SCENARIOS + 1)], **program),
        True,
        (returns,),
        Bounds(0),
        (_BUDGET, Constraint(_cvar, upper=limit)),
    )


def nearest_semidefinite() -> Problem:
    """The squared distance from a symmetric 4 x 4 matrix, for a least eigenvalue of at least zero."""
    turn, spectrum = np.linalg.qr(_normal(4, 4, 4))[0], np.array([-2.0, -1, 1, 3])
    places = np.zeros((4, 4), int)
    places[np.triu_indices(4)] = np.arange(10)
    places = np.maximum(places, places.T)
    least = Constraint(lambda x, _: jnp.linalg.eigvalsh(x[places])[0], lower=0)
    target = ((turn * spectrum) @ turn.T,)
    return Problem(
        lambda x, M: _distance(x[places], M), np.ones(10), 5.0, True, target, None, (least,)
    )


def spectral_ball() -> Problem:
    """A linear function of a 3 x 3 matrix whose singular values are at most 1. All three end there."""
    slope = _normal(3, 3, 3)
    ball = Constraint(lambda x, _: jnp.linalg.norm(x.reshape(3, 3), 2), upper=1)
    optimum, data = -float(np.linalg.norm(slope, "nuc")), (slope.ravel(),)
    return Problem(lambda x, slope: slope @ x, np.arange(9.0), optimum, True, data, None, (ball,))


def rayleigh_quotient(n: int = 8) -> Problem:
    """A quadratic form on the unit sphere. Its minimum is the least eigenvalue."""
    A = np.cov(_normal(n, n, 3 * n))
    optimum = np.linalg.eigvalsh(A)[0]
    return Problem(lambda x, A: x @ A @ x, np.ones(n), optimum, False, (A,), None, (_SPHERE,))


def l1_on_sphere(n: int = 5) -> Problem:
    """``|x|_1`` on the unit sphere. Each axis is a minimizer."""
    return Problem(_one_norm, 1 + _normal(n, n), 1.0, False, (), None, (_SPHERE,))


def constrained_rosenbrock() -> Problem:
    """``8 |x_1^2 - x_2| + (1 - x_1)^2`` for ``max(sqrt(2) x_1, 2 x_2) <= 1``: three kinks meet."""
    return Problem(
        lambda x: 8 * jnp.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2,
        np.array([-1.2, 1.0]),
        (1 - math.sqrt(0.5)) ** 2,
        False,
        constraints=(Constraint(lambda x: jnp.maximum(math.sqrt(2) * x[0], 2 * x[1]), upper=1),),
    )


def redundant_equalities(n: int = 4) -> Problem:
    """``|x|^2`` where x sums to 1, said three times over. The multipliers are not unique."""
    again = Constraint(lambda x: jnp.stack([2 * x.sum(), x.sum() ** 3]), [2, 1], [2, 1])
    return Problem(lambda x: x @ x, repeat(n, 3, -1), 1 / n, True, (), None, (_BUDGET, again))


def _discs(apart: float, optimum: float) -> Problem:
    discs = Constraint(lambda x: (x[0] - np.array([-apart, apart])) ** 2 + x[1] ** 2, upper=1)
    return Problem(_total, np.array([0.3, 2.0]), optimum, True, constraints=(discs,))


def tangent_discs() -> Problem:
    """``x_1 + x_2`` in two discs that touch at the origin. There is no multiplier."""
    return _discs(1.0, 0.0)


def disjoint_discs() -> Problem:
    """Infeasible: ``x_1 + x_2`` in two discs that miss each other by 0.002."""
    return _discs(1.001, math.inf)


def ball_misses_plane(n: int = 4) -> Problem:
    """Infeasible: ``|x|^2`` where x sums to 1 and ``|x|_1 <= 0.9``."""
    both = _BUDGET, Constraint(_one_norm, upper=0.9)
    return Problem(lambda x: x @ x, repeat(n, 3, -1), math.inf, True, constraints=both)


def box_misses_sphere(n: int = 3) -> Problem:
    """Infeasible: the sum of x, on the unit sphere and for ``1 <= x_i <= 2``."""
    return Problem(_total, repeat(n, 1.5), math.inf, False, (), Bounds(1, 2), (_SPHERE,))


MAKERS = (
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
