"""The functions of Lewis and Overton, and of Guo and Lewis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs.problems._problem import Problem, check_size, repeat


def _uneven(n: int) -> np.ndarray:
    """A start with no symmetry, for the problems that the papers start at random."""
    return repeat(n, 1.0) + np.sin(np.arange(1, n + 1))


def _tilted_abs(x: Array, u: Array) -> Array:
    return jnp.maximum(x[0], -u * x[0])


def tilted_abs(u: float = 1.0) -> Problem:
    """``max(x, -u x)`` from 4/7; the absolute value for ``u = 1``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.tilted_abs()
        >>> p.x0.round(2).tolist(), p.f_opt
        ([0.57], 0.0)
    """
    return Problem(_tilted_abs, np.array([4 / 7]), 0.0, True, (u,))


def _norm(x: Array, weights: Array) -> Array:
    return jnp.linalg.norm(weights * x)


def norm(n: int = 8, graded: bool = False) -> Problem:
    """``|A x|``, where ``A`` is the identity or, if ``graded``, ``diag(1, 1/2, ..., 1/n)``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.norm(2)
        >>> p.x0.round(2).tolist(), p.f_opt
        ([1.84, 1.91], 0.0)
    """
    return Problem(_norm, _uneven(n), 0.0, True, (1 / np.arange(1, n + 1) ** float(graded),))


def _tilted_norm(x: Array, w: Array) -> Array:
    return w * jnp.linalg.norm(x) + (w - 1) * x[0]


def tilted_norm(n: int = 8, w: float = 8.0) -> Problem:
    """``w |x| + (w - 1) x_1``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.tilted_norm(2)
        >>> p.x0.round(2).tolist(), p.f_opt
        ([1.84, 1.91], 0.0)
    """
    return Problem(_tilted_norm, _uneven(n), 0.0, True, (w,))


def _partly_smooth(x: Array, weights: Array) -> Array:
    return jnp.linalg.norm(x[::2]) + jnp.sum(weights * x * x)


def partly_smooth(n: int = 8, graded: bool = False) -> Problem:
    """``|x[::2]| + x'Bx``, where ``B`` is the identity or, if ``graded``, ``diag(1, ..., 1/n^2)``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.partly_smooth(2)
        >>> p.x0.round(2).tolist(), p.f_opt
        ([1.84, 1.91], 0.0)
    """
    return Problem(
        _partly_smooth, _uneven(n), 0.0, True, (1 / np.arange(1, n + 1) ** (2.0 * graded),)
    )


def _root_partly_smooth(x: Array, weights: Array, epsilon: Array) -> Array:
    return jnp.sqrt(epsilon + _partly_smooth(x, weights))


def nonconvex_partly_smooth(n: int = 8, epsilon: float = 1e-3) -> Problem:
    """The square root of ``epsilon`` plus the graded `partly_smooth`.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.nonconvex_partly_smooth(2)
        >>> p.x0.round(2).tolist(), round(p.f_opt, 3)
        ([1.84, 1.91], 0.032)
    """
    args = (*partly_smooth(n, graded=True).args, epsilon)
    return Problem(_root_partly_smooth, _uneven(n), epsilon**0.5, False, args)


def _nonsmooth_rosenbrock(x: Array, w: Array) -> Array:
    return w * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def nonsmooth_rosenbrock(w: float = 8.0) -> Problem:
    """``w |x_2 - x_1^2| + (1 - x_1)^2``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.nonsmooth_rosenbrock()
        >>> p.x0.tolist(), p.f_opt
        ([-1.2, 1.0], 0.0)
    """
    return Problem(_nonsmooth_rosenbrock, np.array([-1.2, 1.0]), 0.0, False, (w,))


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(n: int = 2) -> Problem:
    """The chained Rosenbrock function. From n = 4 it has a second local minimum, near 4.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.rosenbrock(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.2, 1.0], 0.0)
    """
    return Problem(_rosenbrock, repeat(n, -1.2, 1.0, least=2), 0.0, False)


def _chebyshev(x: Array) -> Array:
    return (x[0] - 1) ** 2 / 4 + jnp.sum((x[1:] - 2 * x[:-1] ** 2 + 1) ** 2)


def _chebyshev_1(x: Array) -> Array:
    return (x[0] - 1) ** 2 / 4 + jnp.sum(jnp.abs(x[1:] - 2 * x[:-1] ** 2 + 1))


def _chebyshev_2(x: Array) -> Array:
    return jnp.abs(x[0] - 1) / 4 + jnp.sum(jnp.abs(x[1:] - 2 * jnp.abs(x[:-1]) + 1))


def _far_end(n: int) -> np.ndarray:
    return np.concatenate([[-1.0], repeat(n, 1.0, least=2)[1:]])


def chebyshev_rosenbrock(n: int = 4) -> Problem:
    """Nesterov's ``(x_1 - 1)^2 / 4 + sum (x_{i+1} - 2 x_i^2 + 1)^2``, from (-1, 1, ..., 1).

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chebyshev_rosenbrock(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.0, 1.0], 0.0)
    """
    return Problem(_chebyshev, _far_end(n), 0.0, False)


def nonsmooth_chebyshev_rosenbrock_1(n: int = 3) -> Problem:
    """``(x_1 - 1)^2 / 4 + sum |x_{i+1} - 2 x_i^2 + 1|``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.nonsmooth_chebyshev_rosenbrock_1(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.0, 1.0], 0.0)
    """
    return Problem(_chebyshev_1, _far_end(n), 0.0, False)


def nonsmooth_chebyshev_rosenbrock_2(n: int = 3) -> Problem:
    """``|x_1 - 1| / 4 + sum |x_{i+1} - 2 |x_i| + 1|``, with 2^(n-1) Clarke stationary points.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.nonsmooth_chebyshev_rosenbrock_2(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.0, 1.0], 0.0)
    """
    return Problem(_chebyshev_2, _far_end(n), 0.0, False)


def _eigenvalue_product(x: Array, A: Array, chosen: Array) -> Array:
    V = x.reshape(A.shape)
    V = V / jnp.linalg.norm(V, axis=1, keepdims=True)
    return jnp.sum(jnp.log(jnp.linalg.eigvalsh(A * (V @ V.T))[-chosen.size :]))


def eigenvalue_product(
    covariance: Any = None, size: int | None = None, k: int | None = None
) -> Problem:
    """The log of the product of the ``k`` largest eigenvalues of ``A * (V V')``, rows of V unit.

    ``A`` is the leading ``size`` rows and columns of ``covariance``, scaled to a largest entry of
    1, and x is V, flat. By default ``size`` is at most 20 and ``k`` is half of it. Without a
    ``covariance`` the matrix is a random one, by default 6 x 6.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.eigenvalue_product([[1.0, 0.5], [0.5, 1.0]])
        >>> p.x0.size, p.f_opt
        (4, None)
    """
    rng = np.random.default_rng(0)
    if covariance is None:
        covariance = np.cov(rng.normal(size=(size or 6, 2 * (size or 6))))
    covariance = np.asarray(covariance, float)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise ValueError(f"covariance must be a square matrix; got shape {covariance.shape}.")
    size = min(len(covariance), 20) if size is None else size
    k = max(size // 2, 1) if k is None else k
    if not 1 <= k <= size <= len(covariance):
        raise ValueError(f"Choose 1 <= k <= size <= {len(covariance)}; got k={k}, size={size}.")
    A = covariance[:size, :size]
    if not np.allclose(A, A.T, atol=1e-6 * np.abs(A).max()) or not np.all(np.diag(A) > 0):
        raise ValueError("covariance must be finite and symmetric, with a positive diagonal.")
    return Problem(
        _eigenvalue_product, rng.normal(size=size * size), None, False, (A / A.max(), np.ones(k))
    )


def _max_of_quadratics(x: Array, A: Array, b: Array) -> Array:
    return jnp.max(0.5 * (A @ x) @ x + b @ x)


def max_of_quadratics(n: int = 5, pieces: int = 4, seed: int = 0) -> Problem:
    """The largest of ``pieces`` convex quadratics from ``seed``, which meet at the minimizer, zero.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.max_of_quadratics(2)
        >>> p.x0.round(2).tolist(), p.f_opt
        ([1.84, 1.91], 0.0)
    """
    start, rng = _uneven(n), np.random.default_rng(seed)
    check_size("pieces", pieces)
    X, b = rng.normal(size=(pieces, n, n)), rng.normal(size=(pieces, n))
    A = X @ X.swapaxes(1, 2) / n + 0.1 * np.eye(n)
    return Problem(_max_of_quadratics, start, 0.0, True, (A, b - b.mean(axis=0)))


def _polyhedral(x: Array) -> Array:
    return jnp.maximum(2 * jnp.abs(x[0]) + x[1], 3 * x[1])


def unbounded_polyhedral() -> Problem:
    """``max(2 |x_1| + x_2, 3 x_2)`` from (9, 7), on which BFGS with an exact search can jam.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.unbounded_polyhedral()
        >>> p.x0.tolist(), p.f_opt
        ([9.0, 7.0], -inf)
    """
    return Problem(_polyhedral, np.array([9.0, 7.0]), -np.inf, True)
