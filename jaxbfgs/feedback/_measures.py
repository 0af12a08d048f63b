"""The spectral abscissa and the H-infinity norm, with their subgradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxbfgs.feedback._peak import System, peak, response_at_infinity

Oracle = Callable[..., tuple[Array, tuple[Array, ...]]]  # matrices -> (value, subgradients)


@jax.custom_jvp
def _first_order(subgradients: tuple[Array, ...]) -> tuple[Array, ...]:
    return subgradients


@_first_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "hinf_norm and spectral_abscissa have first derivatives only. Use a method other than "
        "'newton', and do not differentiate a minimum of them."
    )


def _differentiable(oracle: Oracle) -> Callable[..., Array]:
    """The value of ``oracle``, with its subgradients as the derivative."""
    # Searches differ in length, and LAPACK takes one matrix at a time anyway.
    oracle = jax.jit(sequential_vmap(oracle))

    @jax.custom_jvp
    def value(*matrices: Array) -> Array:
        return oracle(*matrices)[0]

    @value.defjvp
    def _(matrices: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        found, subgradients = oracle(*_first_order(matrices))
        slopes = (jnp.sum(g * t) for g, t in zip(subgradients, tangents, strict=True))
        return found, functools.reduce(jnp.add, slopes)

    return jax.jit(value)


def _outer(left: Array, right: Array) -> Array:
    return jnp.outer(left.conj(), right).real


@_differentiable
def _abscissa(A: Array) -> tuple[Array, tuple[Array, ...]]:
    values, left, right = lax.linalg.eig(A)
    index = jnp.argmax(values.real)
    y, x = left[:, index], right[:, index]
    # The overlap is zero at a Jordan block, where the slope is infinite. A steep one stands for it.
    overlap, eps = jnp.vdot(y, x, precision="highest"), jnp.finfo(A.dtype).eps
    return values.real[index], (_outer(y, x / jnp.where(jnp.abs(overlap) > eps, overlap, eps)),)


@_differentiable
def _norm(*matrices: Array) -> tuple[Array, tuple[Array, ...]]:
    system = System(*matrices)

    def measured(top: Any) -> tuple[Array, tuple[Array, ...]]:
        return top.gain, tuple(_outer(a, b) for a in (top.y, top.u) for b in (top.x, top.v))

    if not system.A.size:
        return measured(response_at_infinity(system))
    finite = jnp.stack([jnp.isfinite(matrix).all() for matrix in matrices]).all()
    poles = jnp.linalg.eigvals(system.A)
    undefined = jnp.where(finite, jnp.inf, jnp.nan).astype(system.A.dtype)
    return lax.cond(
        finite & (jnp.max(poles.real) < 0),
        lambda: measured(peak(system, poles)),
        lambda: (undefined, tuple(map(jnp.zeros_like, matrices))),
    )


def _as_matrices(**given: Any) -> list[Array]:
    """The checked matrices, in one floating type of at least 32 bits."""
    matrices = {name: jnp.asarray(matrix) for name, matrix in given.items()}
    for name, matrix in matrices.items():
        if jnp.iscomplexobj(matrix):
            raise TypeError(f"{name} must be real; write a complex system in real coordinates.")
        if matrix.ndim not in (0, 2):
            raise ValueError(
                f"{name} must be a matrix; got shape {matrix.shape}. Give a vector as a row or a "
                "column, and use jax.vmap for a stack."
            )
    A = jnp.atleast_2d(matrices["A"])
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square; got shape {A.shape}.")
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(float, *matrices.values()), jnp.float32)
    return [jnp.atleast_2d(matrix).astype(dtype) for matrix in matrices.values()]


def spectral_abscissa(A: Any) -> Array:
    """The largest real part of an eigenvalue of ``A``: negative if ``x' = A x`` is stable.

    It works under ``jit``, ``vmap`` and ``grad``. Where several eigenvalues tie, the gradient is
    that of one of them.

    Examples:
        >>> from jaxbfgs import feedback
        >>> round(float(feedback.spectral_abscissa([[0, 1], [-4, -1]])), 3)
        -0.5
    """
    (A,) = _as_matrices(A=A)
    if not A.size:
        return jnp.full((), -jnp.inf, A.dtype)
    return _abscissa(A)


def hinf_norm(A: Any, B: Any, C: Any, D: Any = 0) -> Array:
    """The peak over all frequencies of the largest singular value of ``C (iw I - A)^-1 B + D``.

    It is infinite if ``A`` has an eigenvalue that is not in the open left half-plane, and the
    gradient is then zero. It works under ``jit``, ``vmap`` and ``grad``. Where several peaks tie, the
    gradient is that of one of them.

    Args:
        A: the dynamics of a real system in continuous time, n by n.
        B: n by the number of inputs.
        C: the number of outputs by n.
        D: outputs by inputs, or one number for all entries.

    Examples:
        >>> from jaxbfgs import feedback
        >>> round(float(feedback.hinf_norm([[0, 1], [-1, -0.01]], [[0], [1]], [[1, 0]])), 2)
        100.0
    """
    is_number = jnp.ndim(jnp.asarray(D)) == 0
    A, B, C, D = _as_matrices(A=A, B=B, C=C, D=D)
    shape = len(C), B.shape[1]
    D = jnp.broadcast_to(D, shape) if is_number else D
    wanted = {"B": (len(A), shape[1]), "C": (shape[0], len(A)), "D": shape}
    for (name, right), matrix in zip(wanted.items(), (B, C, D), strict=True):
        if matrix.shape != right or 0 in shape:
            raise ValueError(
                f"{name} has shape {matrix.shape}. With {len(A)} states, B must be states by inputs, "
                "C outputs by states and D outputs by inputs, with an input and an output at least."
            )
    return _norm(A, B, C, D)
