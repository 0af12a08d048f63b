"""The eigenvalues of a small symmetric matrix by Jacobi's method, which fits one CPU kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics import sorting
from jaxbfgs._numerics.arrays import as_int32, max_abs, outer

# Convergence is quadratic, and takes five or six sweeps. This only bounds the loop.
_MOST_SWEEPS = 30
_HEADROOM = 64.0  # more than the factor by which an entry can grow


def _rows(matrix: Array, indices: Array) -> Array:
    return matrix.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _entries(matrix: Array, rows: Array, columns: Array) -> Array:
    return _rows(matrix.ravel(), rows * len(matrix) + columns)


def _diagonal(matrix: Array) -> Array:
    return matrix.ravel()[:: len(matrix) + 1]


def _rounds(size: int) -> int:
    return size - 1 + size % 2


def _partners(size: int, number: Array) -> Array:
    """The pairs of one round of a round robin. With an odd ``size``, one index pairs with itself."""
    own, rounds = lax.iota(jnp.int32, size), _rounds(size)
    other = lax.rem(2 * number + rounds - own, as_int32(rounds))
    if size % 2:
        return other
    return jnp.where(own == rounds, number, jnp.where(own == number, rounds, other))


def _round(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
    """Rotate all the pairs of a round at once."""
    A, basis = carry
    own, other = lax.iota(jnp.int32, len(A)), _partners(len(A), number)
    low, high = jnp.minimum(own, other), jnp.maximum(own, other)
    coupling, gap = 2 * _entries(A, low, high), _entries(A, high, high) - _entries(A, low, low)
    skipped = (own == other) | (coupling == 0)
    # Each rotation has its own scale, so that a block of small entries keeps its digits.
    size = jnp.maximum(jnp.abs(gap), jnp.abs(coupling))
    gap, coupling = gap / size, coupling / size
    adjacent = jnp.where(skipped, 1, jnp.abs(gap) + jnp.sqrt(gap * gap + coupling * coupling))
    opposite = jnp.where(skipped, 0, jnp.where((gap < 0) == (own < other), coupling, -coupling))
    scale = 1 / jnp.sqrt(adjacent * adjacent + opposite * opposite)
    cosine, sine = adjacent * scale, opposite * scale

    def rotated(matrix: Array) -> Array:
        return cosine[:, None] * matrix + sine[:, None] * _rows(matrix, other)

    # What rounding leaves of a rotated entry would keep the sweeps from converging.
    cleared = (own[None] == other[:, None]) & (own != other)[:, None]
    return jnp.where(cleared, 0, rotated(rotated(A).T)), rotated(basis)


def eigh(matrix: Array, lower: bool) -> tuple[Array, Array]:
    """The eigenvectors in columns and the rising eigenvalues, from one triangle of a real matrix.

    All is NaN unless that triangle is finite.
    """
    rounds = as_int32(_rounds(len(matrix)))
    row, column = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    A = jnp.where((row >= column) == lower, matrix, matrix.T)
    largest = max_abs(A)
    # Small entries are scaled up, away from underflow, and large ones only as far down as need be.
    scale = jnp.where((largest > 0) & (largest < 1), largest, 1)
    scale = jnp.where(largest > jnp.finfo(A.dtype).max / _HEADROOM, _HEADROOM, scale)

    def unfinished(carry: tuple[tuple[Array, Array], Array]) -> Array:
        (A, _), sweeps = carry
        # Against its own row and column, so that a graded matrix keeps its small eigenvalues.
        roots = float(jnp.finfo(A.dtype).eps) ** 0.5 * jnp.sqrt(jnp.abs(_diagonal(A)))
        matters = (row > column) & (jnp.abs(A) > outer(roots, roots))
        return jnp.any(matters) & (sweeps < _MOST_SWEEPS)

    def sweep(carry: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
        return lax.fori_loop(as_int32(0), rounds, _round, carry[0]), carry[1] + 1

    start = (A / scale, (row == column).astype(A.dtype)), as_int32(0)
    (A, basis), _ = lax.while_loop(unfinished, sweep, start)
    values = _diagonal(A)
    order = sorting.order([sorting.as_ordinal(values)], 0)
    vectors, values = _rows(basis, order).T, scale * _rows(values, order)
    finite = largest < jnp.inf
    return jnp.where(finite, vectors, jnp.nan), jnp.where(finite, values, jnp.nan)
