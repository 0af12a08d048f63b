"""The ten scalable problems of Haarala, Large-Scale Nonsmooth Optimization."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs.problems._problem import Problem, box_minimum, repeat

# Past this size the Hilbert matrix, 8 MB by then, is applied as a convolution.
_STORED_HILBERT = 1000


def _maxq(x: Array) -> Array:
    return jnp.max(x * x)


def maxq(n: int = 50) -> Problem:
    """``max x_i^2``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.maxq(2)
        >>> p.x0.tolist(), p.f_opt
        ([1.0, -2.0], 0.0)
    """
    signs, index = repeat(n, 1.0), np.arange(1, n + 1)
    return Problem(_maxq, np.where(index <= n // 2, signs, -signs) * index, 0.0, True)


def _mxhilb(x: Array, hilbert: Array) -> Array:
    return jnp.max(jnp.abs(hilbert @ x))


def _mxhilb_by_fft(x: Array, spectrum: Array) -> Array:
    product = jnp.fft.irfft(spectrum * jnp.fft.rfft(x[::-1], 2 * x.size))
    return jnp.max(jnp.abs(product[x.size - 1 : -1]))


def mxhilb(n: int = 50) -> Problem:
    """The largest magnitude in the Hilbert matrix times x.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.mxhilb(2)
        >>> p.x0.tolist(), p.f_opt
        ([1.0, 1.0], 0.0)
    """
    start, index = repeat(n, 1.0), np.arange(n)
    if n > _STORED_HILBERT:
        return Problem(
            _mxhilb_by_fft, start, 0.0, True, (np.fft.rfft(1 / np.arange(1, 2 * n + 1)),)
        )
    return Problem(_mxhilb, start, 0.0, True, (1 / (1 + index[:, None] + index),))


def _lq(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.maximum(-a - b, -a - b + a * a + b * b - 1))


def chained_lq(n: int = 50) -> Problem:
    """``sum max(-a - b, -a - b + a^2 + b^2 - 1)``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chained_lq(2)
        >>> p.x0.tolist(), round(p.f_opt, 3)
        ([-0.5, -0.5], -1.414)
    """
    return Problem(_lq, repeat(n, -0.5, least=2), -(n - 1) * 2**0.5, True)


def _cb3_pieces(x: Array) -> list[Array]:
    a, b = x[:-1], x[1:]
    return [a**4 + b * b, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]


def _cb3_1(x: Array) -> Array:
    return jnp.sum(functools.reduce(jnp.maximum, _cb3_pieces(x)))


def _cb3_2(x: Array) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.sum, _cb3_pieces(x)))


def chained_cb3_1(n: int = 50) -> Problem:
    """``sum max(a^4 + b^2, (2 - a)^2 + (2 - b)^2, 2 exp(b - a))``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chained_cb3_1(2)
        >>> p.x0.tolist(), p.f_opt
        ([2.0, 2.0], 2.0)
    """
    return Problem(_cb3_1, repeat(n, 2.0, least=2), 2.0 * (n - 1), True)


def chained_cb3_2(n: int = 50) -> Problem:
    """The largest of the three sums of the pieces of `chained_cb3_1`.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chained_cb3_2(2)
        >>> p.x0.tolist(), p.f_opt
        ([2.0, 2.0], 2.0)
    """
    return Problem(_cb3_2, repeat(n, 2.0, least=2), 2.0 * (n - 1), True)


def _active_faces(x: Array) -> Array:
    return jnp.log1p(jnp.maximum(jnp.abs(jnp.sum(x)), jnp.max(jnp.abs(x))))


def active_faces(n: int = 50) -> Problem:
    """The largest ``log(1 + |y|)`` over the entries of x and their sum.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.active_faces(2)
        >>> p.x0.tolist(), p.f_opt
        ([1.0, 1.0], 0.0)
    """
    return Problem(_active_faces, repeat(n, 1.0), 0.0, False)


def _brown2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.abs(a) ** (b * b + 1) + jnp.abs(b) ** (a * a + 1))


def brown2(n: int = 50) -> Problem:
    """``sum |a|^(b^2 + 1) + |b|^(a^2 + 1)``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.brown2(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.0, 1.0], 0.0)
    """
    return Problem(_brown2, repeat(n, -1.0, 1.0, least=2), 0.0, False)


def _mifflin2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    circle = a * a + b * b - 1
    return jnp.sum(-a + 2 * circle + 1.75 * jnp.abs(circle))


def _mifflin2_optimum(n: int) -> float:
    """By the dual: each term is the largest ``-a + u c`` over ``u`` from 0.25 to 3.75."""
    linear = np.append(np.ones(n - 1), 0)

    def dual(u: np.ndarray) -> tuple[float, np.ndarray]:
        x = 0.5 * linear / np.convolve(u, [1, 1])
        return 0.5 * x.sum() + u.sum(), 1 - x[:-1] ** 2 - x[1:] ** 2

    return -box_minimum(dual, n - 1, 0.25, 3.75)


def chained_mifflin2(n: int = 50) -> Problem:
    """``sum -a + 2 c + 1.75 |c|``, where ``c = a^2 + b^2 - 1``.

    The optimum has no closed form: it is computed on request.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chained_mifflin2(2)
        >>> p.x0.tolist(), round(p.f_opt, 3)
        ([-1.0, -1.0], -1.0)
    """
    optimum = functools.partial(_mifflin2_optimum, n)
    return Problem(_mifflin2, repeat(n, -1.0, least=2), optimum, True)


def _crescent_pieces(x: Array) -> list[Array]:
    a, b = x[:-1], x[1:]
    bowl = a * a + (b - 1) ** 2 - 1
    return [b + bowl, b - bowl]


def _crescent_1(x: Array) -> Array:
    return jnp.maximum(*map(jnp.sum, _crescent_pieces(x)))


def _crescent_2(x: Array) -> Array:
    return jnp.sum(jnp.maximum(*_crescent_pieces(x)))


def chained_crescent_1(n: int = 50) -> Problem:
    """The larger of the sums of ``b + c`` and of ``b - c``, where ``c = a^2 + (b - 1)^2 - 1``.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chained_crescent_1(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.5, 2.0], 0.0)
    """
    return Problem(_crescent_1, repeat(n, -1.5, 2.0, least=2), 0.0, False)


def chained_crescent_2(n: int = 50) -> Problem:
    """``sum max(b + c, b - c)``, with ``c`` as in `chained_crescent_1`.

    Examples:
        >>> import jaxbfgs
        >>> p = jaxbfgs.problems.chained_crescent_2(2)
        >>> p.x0.tolist(), p.f_opt
        ([-1.5, 2.0], 0.0)
    """
    return Problem(_crescent_2, repeat(n, -1.5, 2.0, least=2), 0.0, False)
