"""Matrix updates: pure functions of arrays that cost O(n^2).

Throughout, ``s`` is a step, ``y`` the change of gradient along it and ``H`` a symmetric
approximation of the inverse Hessian. The kernels apply the formulas as they stand; the methods
decide when an update is safe.
"""

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import Scalar, dot, matmul, outer, unit

__all__ = [
    "bfgs_factored",
    "bfgs_inverse",
    "broyden_inverse",
    "dfp_inverse",
    "shor_dilation",
    "sr1",
]


def _bfgs_terms(p: Array, y: Array, Hy: Array, t: Scalar) -> tuple[Array, Array]:
    """``(q, c)`` such that the BFGS update for the step ``t p`` is ``H + c (q q' - Hy Hy')``.

    This form holds for a null step, t = 0. Unlike ``s w' + w s'`` it stays symmetric to the bit
    under fused multiply-add, which matters because no later update removes an asymmetry.
    """
    py = dot(p, y)
    total = t * py + dot(y, Hy)
    return (total / py) * p - Hy, 1 / total


def _add_squares(H: Array, q: Array, u: Array, c: Array) -> Array:
    return H + c * (outer(q, q) - outer(u, u))


def bfgs_inverse(H: Array, s: Array, y: Array, t: Scalar = 1.0) -> Array:
    """The BFGS update ``V H V' + t s s' / s'y``, with ``V = I - s y' / s'y``.

    It keeps ``H`` positive definite if ``s'y > 0``. Give a direction as ``s`` and its step length
    as ``t`` to include null steps, t = 0.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> s, y = jnp.array([1.0]), jnp.array([4.0])
        >>> jaxbfgs.updates.bfgs_inverse(jnp.eye(1), s, y).tolist()  # H y = s
        [[0.25]]
    """
    Hy = matmul(H, y)
    q, c = _bfgs_terms(s, y, Hy, t)
    return _add_squares(H, q, Hy, c)


def bfgs_factored(T: Array, s: Array, y: Array, g: Array, t: Scalar = 1.0) -> Array:
    """The BFGS update of ``H = T'T``: ``T (I - q s')``, ``q = y / s'y + t g / sqrt(-t s'g s'y)``.

    The step must be ``s = -t H g``, for the gradient ``g`` at its start and ``t > 0``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> s, y = jnp.array([1.0]), jnp.array([4.0])
        >>> abs(jaxbfgs.updates.bfgs_factored(jnp.eye(1), s, y, -s)).tolist()  # T'T y = s
        [[0.5]]
    """
    p = s / t
    py = dot(p, y)
    q = y / py + g * (jnp.sqrt(t / py) / jnp.sqrt(-dot(p, g)))
    return T - outer(matmul(T, q), p)


def dfp_inverse(H: Array, s: Array, y: Array) -> Array:
    """The DFP update ``H + s s' / s'y - Hy Hy' / y'Hy``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> s, y = jnp.array([1.0]), jnp.array([4.0])
        >>> jaxbfgs.updates.dfp_inverse(jnp.eye(1), s, y).tolist()
        [[0.25]]
    """
    return broyden_inverse(H, s, y, jnp.zeros_like(s), 1.0)


def broyden_inverse(H: Array, s: Array, y: Array, Bs: Array, phi: Scalar, t: Scalar = 1.0) -> Array:
    """The inverse of ``(1 - phi) B_bfgs + phi B_dfp``, where ``B`` is the inverse of ``H``.

    ``Bs`` is the product ``B s``, which is ``-g`` for ``s = -H g``. ``t`` is as in `bfgs_inverse`.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> s, y = jnp.array([1.0]), jnp.array([4.0])
        >>> jaxbfgs.updates.broyden_inverse(jnp.eye(1), s, y, s, phi=0.5).tolist()
        [[0.25]]
    """
    Hy = matmul(H, y)
    sy, yHy = dot(s, y), dot(y, Hy)
    ratio = (yHy / sy) * (dot(s, Bs) / sy)
    weight = jnp.where(phi == 1, 0, (1 - phi) / (1 + phi * (ratio - 1)))
    v = s / sy - Hy / yHy
    return H + (t / sy) * outer(s, s) - (1 / yHy) * outer(Hy, Hy) + (weight * yHy) * outer(v, v)


def sr1(H: Array, s: Array, y: Array, skip: Scalar = 1e-8) -> Array:
    """The symmetric rank-one update ``H + r r' / r'y``, with ``r = s - H y``.

    ``H`` is returned unchanged unless ``|r'y| > skip |r| |y|``. Swap ``s`` and ``y`` to update a
    Hessian in place of its inverse.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> s, y = jnp.array([1.0]), jnp.array([4.0])
        >>> jaxbfgs.updates.sr1(jnp.eye(1), s, y).tolist()
        [[0.25]]
    """
    r = s - matmul(H, y)
    safe = jnp.abs(dot(unit(r), unit(y))) > skip
    return jnp.where(safe, H + (1 / dot(r, y)) * outer(r, r), H)


def shor_dilation(V: Array, y: Array, beta: Scalar) -> Array:
    """Shor's dilation ``(I - (1 - beta) e e') V`` along the unit vector ``e`` of ``V y``.

    The metric is ``H = V'V``, and ``V y`` shrinks by ``beta``. A zero ``y`` changes nothing.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> jaxbfgs.updates.shor_dilation(jnp.eye(2), jnp.array([4.0, 0.0]), 0.5).tolist()
        [[0.5, 0.0], [0.0, 1.0]]
    """
    e = unit(matmul(V, y))
    return V - outer((1 - beta) * e, matmul(e, V))
