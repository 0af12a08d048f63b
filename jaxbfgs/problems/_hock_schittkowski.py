"""Smooth problems of Hock and Schittkowski, *Test Examples for Nonlinear Programming Codes*.

Numbers 19, 64, 72, 74 and 106 are badly scaled, and 13 has no multiplier at its minimum.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs import Bounds, Constraint
from jaxbfgs.problems._problem import Problem


def _problem(
    fun: Callable[..., Any],
    x0: Sequence[float],
    optimum: float,
    *constraints: tuple[Callable[..., Any], Any, Any],
    bounds: tuple[Any, Any] | None = None,
    convex: bool = False,
) -> Problem:
    """The functions take the unknowns one by one. A constraint is ``(function, lower, upper)``."""

    def of_vector(function: Callable[..., Any]) -> Callable[[Array], Array]:
        return lambda x: jnp.asarray(function(*x))

    return Problem(
        of_vector(fun),
        np.array(x0, float),
        optimum,
        convex,
        bounds=bounds and Bounds(*bounds),
        constraints=tuple(Constraint(of_vector(g), *limits) for g, *limits in constraints),
    )


def _rosenbrock(a: Array, b: Array) -> Array:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _squares(*x: Array) -> Any:
    return sum(each**2 for each in x)


def _hs74(a: Array, b: Array, c: Array, d: Array) -> list[Array]:
    def power(first: Array, second: Array) -> Array:
        return 1000 * (jnp.sin(first - 0.25) + jnp.sin(second - 0.25))

    return [power(-c, -d) + 894.8 - a, power(c, c - d) + 894.8 - b, power(d, d - c) + 1294.8]


def _hs100(a: Array, b: Array, c: Array, d: Array, e: Array, f: Array, g: Array) -> Array:
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _hs113(*x: Array) -> Any:
    a, b = x[:2]
    terms = zip((1, 4, 1, 2, 5, 7, 2, 1), x[2:], (10, 5, 3, 1, 0, 11, 10, 7), strict=True)
    rest = sum(weight * (each - centre) ** 2 for weight, each, centre in terms)
    return a**2 + b**2 + a * b - 14 * a - 16 * b + rest + 45


def _hs113_constraints(*x: Array) -> list[Array]:
    a, b, c, d, e, f, g, h, i, j = x
    return [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
        -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
        -0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f + 30,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]


_PROBLEMS = {
    4: _problem(
        lambda a, b: (a + 1) ** 3 / 3 + b, (1.125, 0.125), 8 / 3, bounds=([1, 0], None), convex=True
    ),
    6: _problem(lambda a, b: (1 - a) ** 2, (-1.2, 1), 0, (lambda a, b: 10 * (b - a**2), 0, 0)),
    7: _problem(
        lambda a, b: jnp.log1p(a**2) - b,
        (2, 2),
        -math.sqrt(3),
        (lambda a, b: (1 + a**2) ** 2 + b**2, 4, 4),
    ),
    13: _problem(
        lambda a, b: (a - 2) ** 2 + b**2,
        (-2, -2),
        1,
        (lambda a, b: (1 - a) ** 3 - b, 0, None),
        bounds=(0, None),
    ),
    14: _problem(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        (2, 2),
        9 - 2.875 * math.sqrt(7),
        (lambda a, b: a - 2 * b, -1, -1),
        (lambda a, b: a**2 / 4 + b**2, None, 1),
        convex=True,
    ),
    15: _problem(
        _rosenbrock,
        (-2, 1),
        306.5,
        (lambda a, b: [a * b, a + b**2], [1, 0], None),
        bounds=(None, [0.5, None]),
    ),
    19: _problem(
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        (20.1, 5.84),
        -6961.81387558,
        (lambda a, b: _squares(a - 5, b - 5), 100, None),
        (lambda a, b: _squares(a - 6, b - 5), None, 82.81),
        bounds=([13, 0], 100),
    ),
    26: _problem(
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        (-2.6, 2, 2),
        0,
        (lambda a, b, c: (1 + b**2) * a + c**4, 3, 3),
    ),
    37: _problem(
        lambda a, b, c: -a * b * c,
        (10, 10, 10),
        -3456,
        (lambda a, b, c: a + 2 * b + 2 * c, 0, 72),
        bounds=(0, 42),
    ),
    39: _problem(
        lambda a, b, c, d: -a,
        (2, 2, 2, 2),
        -1,
        (lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2], 0, 0),
    ),
    40: _problem(
        lambda a, b, c, d: -a * b * c * d,
        (0.8,) * 4,
        -0.25,
        (lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], 0, 0),
    ),
    43: _problem(
        lambda a, b, c, d: _squares(a, b, c, c, d) - 5 * a - 5 * b - 21 * c + 7 * d,
        (0,) * 4,
        -44,
        (lambda a, b, c, d: _squares(a, b, c, d) + a - b + c - d, None, 8),
        (lambda a, b, c, d: _squares(a, b, b, c, d, d) - a - d, None, 10),
        (lambda a, b, c, d: _squares(a, a, b, c) + 2 * a - b - d, None, 5),
        convex=True,
    ),
    64: _problem(
        lambda a, b, c: 5 * a + 50_000 / a + 20 * b + 72_000 / b + 10 * c + 144_000 / c,
        (1, 1, 1),
        6299.842428,
        (lambda a, b, c: 4 / a + 32 / b + 120 / c, None, 1),
        bounds=(1e-5, None),
        convex=True,
    ),
    65: _problem(
        lambda a, b, c: _squares(a - b, (a + b - 10) / 3, c - 5),
        (-5, 5, 0),
        0.9535288567,
        (_squares, None, 48),
        bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
        convex=True,
    ),
    71: _problem(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        (1, 5, 5, 1),
        17.0140173,
        (lambda a, b, c, d: a * b * c * d, 25, None),
        (_squares, 40, 40),
        bounds=(1, 5),
    ),
    72: _problem(
        lambda *x: 1 + sum(x),
        (1,) * 4,
        727.67936,
        (lambda a, b, c, d: 4 / a + 2.25 / b + 1 / c + 0.25 / d, None, 0.0401),
        (lambda a, b, c, d: 0.16 / a + 0.36 / b + 0.64 / c + 0.64 / d, None, 0.010085),
        bounds=(0.001, [4e5, 3e5, 2e5, 1e5]),
        convex=True,
    ),
    74: _problem(
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        (0,) * 4,
        5126.4981,
        (lambda a, b, c, d: d - c, -0.55, 0.55),
        (_hs74, 0, 0),
        bounds=([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    ),
    78: _problem(
        lambda *x: math.prod(x),
        (-2, 1.5, 2, -1, -1),
        -2.91970041,
        (_squares, 10, 10),
        (lambda a, b, c, d, e: [b * c - 5 * d * e, a**3 + b**3 + 1], 0, 0),
    ),
    100: _problem(
        _hs100,
        (1, 2, 0, 4, 0, 1, 1),
        680.6300573,
        (
            lambda a, b, c, d, e, f, g: [
                2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e,
                7 * a + 3 * b + 10 * c**2 + d - e,
                23 * a + b**2 + 6 * f**2 - 8 * g,
                4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
            ],
            None,
            [127, 282, 196, 0],
        ),
    ),
    # The book's 7049.330923 is not the minimum: a feasible point has this value.
    106: _problem(
        lambda a, b, c, *_: a + b + c,
        (5000, 5000, 5000, 200, 350, 150, 225, 425),
        7049.2480205,
        (
            lambda a, b, c, d, e, f, g, h: [
                1 - 0.0025 * (d + f),
                1 - 0.0025 * (e + g - d),
                1 - 0.01 * (h - e),
                a * f - 833.33252 * d - 100 * a + 83333.333,
                b * g - 1250 * e - b * d + 1250 * d,
                c * h - 1_250_000 - c * e + 2500 * e,
            ],
            0,
            None,
        ),
        bounds=([100, 1000, 1000] + [10] * 5, [10_000] * 3 + [1000] * 5),
    ),
    113: _problem(
        _hs113,
        (2, 3, 5, 5, 1, 2, 7, 3, 6, 10),
        24.3062091,
        (_hs113_constraints, 0, None),
        convex=True,
    ),
}


def _copy(problem: Problem) -> Problem:
    return dataclasses.replace(problem, x0=problem.x0.copy())


MAKERS: dict[str, Callable[..., Problem]] = {
    f"hs{number}": functools.partial(_copy, problem) for number, problem in _PROBLEMS.items()
}
