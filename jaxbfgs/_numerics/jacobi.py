"""The eigenvalues of a small symmetric matrix by Jacobi's method, which fits one CPU kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics import sorting
from jaxbfgs._numerics.arrays import as_int32, max_abs

# Convergence is quadratic, and takes five or six sweeps. This only bounds the loop.
_MOST_SWEEPS = 30


def _rows(matrix: Array, indices: Array) -> Array:
    return matrix.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _entries(matrix: Array, rows: Array, columns: Array) -> Array:
    return _rows(matrix.ravel(), rows * len(matrix) + columns)


def _round(total: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
    """Rotate, all at once, the pairs whose indices add up to ``total`` modulo n."""
    A, basis = carry
    own = lax.iota(jnp.int32, len(A))
    other = jnp.where(total < own, total + len(A), total) - own
    low, high = jnp.minimum(own, other), jnp.maximum(own, other)
    coupling, gap = 2 * _entries(A, low, high), _entries(A, high, high) - _entries(A, low, low)
    size = jnp.abs(gap) + jnp.sqrt(gap * gap + coupling * coupling)
    skipped = (own == other) | (jnp.abs(coupling) < float(jnp.finfo(A.dtype).eps) ** 2)
    tangent = jnp.where(skipped, 0, jnp.where((gap < 0) == (own < other), 1, -1) * coupling / size)
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    sine = tangent * cosine

    def rotated(matrix: Array) -> Array:
        return cosine[:, None] * matrix + sine[:, None] * _rows(matrix, other)

    # What rounding leaves of a rotated entry would keep the sweeps from converging.
    cleared = (own[None] == other[:, None]) & (own != other)[:, None]
    return jnp.where(cleared, 0, rotated(rotated(A).T)), rotated(basis)


def eigh(matrix: Array, lower: bool) -> tuple[Array, Array]:
    """The eigenvectors in columns and the rising eigenvalues, from one triangle of a real matrix.

    All is NaN unless that triangle is finite.
    """
    size = len(matrix)
    row, column = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    A = jnp.where((row >= column) == lower, matrix, matrix.T)
    largest = max_abs(A)
    scale = jnp.where(largest == 0, 1, largest)

    def unfinished(carry: tuple[tuple[Array, Array], Array]) -> Array:
        (A, _), sweeps = carry
        left = max_abs(jnp.where(row == column, 0, A))
        return (left > 0.5 * float(jnp.finfo(A.dtype).eps)) & (sweeps < _MOST_SWEEPS)

    def sweep(carry: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
        return lax.fori_loop(as_int32(0), as_int32(size), _round, carry[0]), carry[1] + 1

    start = (A / scale, (row == column).astype(A.dtype)), as_int32(0)
    (A, basis), _ = lax.while_loop(unfinished, sweep, start)
    values = _entries(A, row[:, 0], row[:, 0])
    order = sorting.order([sorting.as_ordinal(values)], 0)
    vectors, values = _rows(basis, order).T, scale * _rows(values, order)
    finite = largest < jnp.inf
    return jnp.where(finite, vectors, jnp.nan), jnp.where(finite, values, jnp.nan)
