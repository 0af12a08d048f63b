"""The problems of the ledger. They have few sizes, since each size costs a trace of each method."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxbfgs import problems
from jaxbfgs.problems import Problem

_BUILT_IN = {
    2: "rosenbrock nonsmooth-rosenbrock norm nonsmooth-chebyshev-rosenbrock-1 unbounded-polyhedral "
    "hs6 hs7",
    10: "tilted-norm partly-smooth nonconvex-partly-smooth max-of-quadratics mxhilb chained-lq "
    "chained-cb3-1 active-faces brown2 chained-crescent-2 l1-regression minimax-regression "
    "quantile-regression nonnegative-least-squares boxed-l1-fit l1-ball-projection "
    "linear-on-l2-ball",
    100: "maxq chained-cb3-2 chained-crescent-1 partly-smooth",
    2000: "partly-smooth",
}


def entropy(n: int) -> Problem:
    """Smooth, and undefined a step away from its minimum."""
    rng = np.random.default_rng(0)
    c, x0 = rng.uniform(-1.7, 2.3, n), rng.uniform(0.9, 1.1, n)
    return Problem(lambda x: jnp.sum(x * (jnp.log(x) - 1 - c)), x0, -np.exp(c).sum(), True)


def quadratic(n: int) -> Problem:
    """With a condition of 1,000."""
    weights = np.logspace(0, 3, n)
    return Problem(lambda x: jnp.sum(weights * (x - 1) ** 2), np.zeros(n), 0.0, True)


def logistic(n: int) -> Problem:
    """A regression with a ridge, whose least value comes from SciPy."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5 * n, n))
    A *= np.sign(A.sum(axis=1) + n**0.5 * rng.normal(size=5 * n))[:, None]

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-A @ x)) + x @ x / 2

    found = scipy.optimize.minimize(jax.value_and_grad(fun), np.zeros(n), jac=True, tol=1e-12)
    return Problem(fun, np.zeros(n), found.fun, True)


def raw_units(n: int) -> Problem:
    """Least squares whose columns have unlike units and offsets."""
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(5 * n, n)) + 10 * rng.normal(size=n)) * np.logspace(-2, 2, n)
    b = rng.normal(size=5 * n)
    return Problem(
        lambda x: jnp.sum((A @ x - b) ** 2), np.zeros(n), np.linalg.lstsq(A, b)[1][0], True
    )


def crescent(n: int) -> Problem:
    """Kiwiel's, with the maximum taken over a stack."""

    def fun(x: jax.Array) -> jax.Array:
        q = x[0] ** 2 + (x[1] - 1) ** 2 - 1
        return jnp.max(jnp.stack([x[1] + q, x[1] - q]), axis=0)

    return Problem(fun, np.full(n, 2.0), 0.0, False)


def valley(n: int) -> Problem:
    """Convex, with no minimum."""
    return Problem(lambda x: (x[0] - 0.3 * x[1]) ** 2 + x[0], np.zeros(n), -np.inf, True)


def _built_in(name: str, n: int) -> Problem:
    problem = problems.get(name, n)
    return dataclasses.replace(problem, x0=np.asarray(problem.x0, float))


_OWN = {2: [crescent, valley], 10: [entropy, quadratic, logistic, raw_units]}
_OWN |= {100: [entropy, quadratic, logistic], 2000: [entropy, quadratic]}
PROBLEMS: dict[str, Callable[[], Problem]] = {
    f"{name} {n}": functools.cache(functools.partial(_built_in, name, n))
    for n, names in _BUILT_IN.items()
    for name in names.split()
} | {
    f"{make.__name__.replace('_', '-')} {n}": functools.cache(functools.partial(make, n))
    for n, makers in _OWN.items()
    for make in makers
}
