"""The shortest vector in a convex hull, by Wolfe's active-set method.

This is the library's one quadratic program solver. It serves the stopping test, gradient sampling,
the bundle method and separation.

With a 1 appended to each point (`lift`), the problem is nonnegative least squares against the last
unit vector: the weights are the solution scaled to sum one. Other last entries ask for a
combination that is zero elsewhere and positive there. The active rows, the *corral*, are held with
an orthonormal basis of their span. A Gram matrix would lose half the digits, and the vectors sought
here are as short as rounding allows. Scale the points to a length of about one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.arrays import (
    Flag,
    Scalar,
    argmax,
    as_int32,
    both,
    dot,
    generic_signed,
    get_row,
    matmul,
    outer,
    put_row,
    row_squares,
    select,
    while_in_blocks,
)
from jaxbfgs._numerics.devices import on_cpu

FREE = -1


class Corral(NamedTuple):
    """Affinely independent points in fixed slots."""

    points: Array  # lifted rows
    tags: Array  # the caller's label for each slot, or FREE
    weights: Array
    basis: Array  # orthonormal rows, zero in free slots
    mixing: Array  # basis = mixing @ points
    residual: Array  # the last unit vector less its projection on the basis
    notes: Array | None = None  # for each slot, a row that the caller wants kept with its point


def empty(slots: int, size: int, dtype: Any) -> Corral:
    """A corral for points of ``size`` entries. It never needs more than ``size + 1`` slots."""
    rows = jnp.zeros((slots, size + 1), dtype)
    return Corral(
        rows,
        jnp.full(slots, FREE, jnp.int32),
        jnp.zeros(slots, dtype),
        rows,
        jnp.zeros((slots, slots), dtype),
        _target(size + 1, dtype),
    )


def _target(size: int, dtype: Any) -> Array:
    return (lax.iota(jnp.int32, size) == size - 1).astype(dtype)


def lift(points: Array) -> Array:
    """A point, or each row of several, with a 1 appended."""
    return jnp.concatenate([points, jnp.ones((*points.shape[:-1], 1), points.dtype)], axis=-1)


def nearest(corral: Corral) -> Array:
    """The shortest vector so far. Its direction stays accurate however short it is."""
    return -corral.residual[:-1] / jnp.sum(corral.weights)


def is_within(corral: Corral, radius: Scalar) -> Array:
    """Whether the shortest vector so far is no longer than ``radius``."""
    part = corral.residual[:-1]
    return dot(part, part) < (radius * jnp.sum(corral.weights)) ** 2


def convex_weights(corral: Corral) -> Array:
    """The weight of each slot: nonnegative, and of sum one unless the corral is empty."""
    reached = _target(corral.residual.size, corral.residual.dtype) - corral.residual

    def refine(_: Array, weights: Array) -> Array:
        miss = reached - matmul(weights, corral.points)
        return weights + matmul(matmul(corral.basis, miss), corral.mixing)

    weights = jnp.maximum(lax.fori_loop(0, 4, refine, corral.weights), 0)
    return weights / jnp.sum(weights)


def combination(corral: Corral) -> Array:
    """The shortest vector, summed from the points themselves, so that no error in the basis affects it."""
    return matmul(convex_weights(corral), corral.points)[:-1]


def least_change(corral: Corral, change: Array) -> tuple[Array, Array]:
    """The shortest vector whose product with each point, unlifted, is ``change``; and its weights."""
    shares = matmul(corral.mixing, change)
    lifted, squared = matmul(shares, corral.basis), dot(corral.residual, corral.residual)
    part = lifted[-1] / squared  # of the residual, which has no product with any lifted point
    weights = matmul(shares, corral.mixing) + part * corral.weights
    return (lifted - part * corral.residual)[:-1], weights


def improves(corral: Corral, rows: Array) -> Array:
    """For each lifted row, a number that is positive if the row would shorten the vector."""
    return matmul(rows, corral.residual)


def vacancy(corral: Corral) -> Array:
    """The slot that `admit` will fill next."""
    return argmax(-corral.tags)


def _reflected(corral: Corral, column: Array, slot: Array) -> tuple[Array, Array]:
    """The basis and the mixing, turned so that this ``column`` is left in the row ``slot`` alone."""
    here = lax.iota(jnp.int32, corral.weights.size) == slot
    reflector = column / jnp.sqrt(dot(column, column))
    pivot = get_row(reflector, slot)
    reflector = jnp.where(here, pivot + jnp.where(pivot < 0, -1, 1), reflector)
    scaled = reflector / (1 + jnp.abs(pivot))
    basis = corral.basis - outer(scaled, matmul(reflector, corral.basis))
    return basis, corral.mixing - outer(scaled, matmul(reflector, corral.mixing))


def _free(corral: Corral, slot: Array) -> Corral:
    """Empty a slot: reflect the basis so that one row alone involves its point, and drop that."""
    here = lax.iota(jnp.int32, corral.weights.size) == slot
    marker = here.astype(corral.mixing.dtype)
    basis, mixing = _reflected(corral, matmul(corral.mixing, marker), slot)
    dropped = get_row(basis, slot)
    return corral._replace(
        tags=jnp.where(here, FREE, corral.tags),
        weights=jnp.where(here, 0, corral.weights),
        basis=put_row(basis, slot, jnp.zeros_like(dropped)),
        mixing=mixing * outer(1 - marker, 1 - marker),
        residual=corral.residual + dropped * dropped[-1],
    )


def _affine_weights(corral: Corral) -> Array:
    return matmul(corral.basis[:, -1], corral.mixing)


def _insert(
    corral: Corral, row: Array, tag: Array, active: Flag, note: Array | None
) -> tuple[Corral, Array, Array]:
    """The corral with a lifted ``row``, the weights of its affine minimizer, and whether it took it."""
    dtype = row.dtype
    slot = vacancy(corral)
    # Gram-Schmidt, twice, because the new point is often nearly in the span.
    shares = matmul(corral.basis, row)
    rest = row - matmul(shares, corral.basis)
    again = matmul(corral.basis, rest)
    rest -= matmul(again, corral.basis)
    length = jnp.sqrt(dot(rest, rest))
    fresh = rest / length
    gain = dot(fresh, corral.residual)
    independent = length > 4 * jnp.finfo(dtype).eps * jnp.sqrt(dot(row, row))
    taken = both(active, independent & (gain > 0) & (get_row(corral.tags, slot) == FREE))

    here = lax.iota(jnp.int32, corral.weights.size) == slot
    coefficients = (here.astype(dtype) - matmul(shares + again, corral.mixing)) / length
    corral = Corral(
        put_row(corral.points, slot, row, taken),
        put_row(corral.tags, slot, tag, taken),
        corral.weights,
        put_row(corral.basis, slot, fresh, taken),
        put_row(corral.mixing, slot, coefficients, taken),
        jnp.where(taken, corral.residual - gain * fresh, corral.residual),
        None if corral.notes is None or note is None else put_row(corral.notes, slot, note, taken),
    )
    return corral, jnp.where(taken, corral.weights + gain * coefficients, corral.weights), taken


def _is_blocked(carry: tuple[Corral, Array]) -> Array:
    return jnp.any(carry[1] < 0)


def _minor_cycle(carry: tuple[Corral, Array]) -> tuple[Corral, Array]:
    """Go toward the affine minimizer until a weight reaches zero, and free that slot."""
    corral, goal = carry
    reach = jnp.where(goal < 0, corral.weights / (corral.weights - goal), jnp.inf)
    leaving = argmax(-reach)
    weights = corral.weights + get_row(reach, leaving) * (goal - corral.weights)
    corral = _free(corral._replace(weights=jnp.maximum(weights, 0)), leaving)
    return corral, _affine_weights(corral)


def _arrive(corral: Corral, goal: Array) -> Corral:
    residual = corral.residual - matmul(matmul(corral.basis, corral.residual), corral.basis)
    return corral._replace(weights=goal, residual=residual)


def admit(
    corral: Corral, row: Array, tag: Array, active: Flag = True, note: Array | None = None
) -> tuple[Corral, Array]:
    """Add a lifted ``row`` and drop what it makes redundant; and say if the vector shortened."""
    corral, goal, taken = _insert(corral, row, tag, active, note)
    return _arrive(*lax.while_loop(_is_blocked, _minor_cycle, (corral, goal))), taken


def resumed(corral: Corral, rows: Array, usable: Array) -> Corral:
    """A start for `shorten` from the corral of other ``rows``, most of which differ in the last entry alone.

    That costs about as much as a pivot for each of the others. It is empty if rounding has built up.
    """
    slots, size, eps = corral.weights.size, rows.shape[1], jnp.finfo(rows.dtype).eps
    places, target = jnp.maximum(corral.tags, 0), _target(size, rows.dtype)
    fresh = rows.at[places].get(mode="promise_in_bounds")
    same = row_squares((fresh - corral.points) * (1 - target)[None]) < eps**1.5
    same &= usable.at[places].get(mode="promise_in_bounds")

    def stale(corral: Corral) -> Array:
        return (corral.tags != FREE) & ~same

    corral = lax.while_loop(
        lambda c: jnp.any(stale(c)), lambda c: _free(c, argmax(stale(c))), corral
    )
    change = jnp.where(corral.tags != FREE, fresh[:, -1] - corral.points[:, -1], 0)
    slot = argmax(corral.tags)
    column = matmul(corral.mixing, change)
    basis, mixing = select(dot(column, column) > 0, _reflected(corral, column, slot), corral[3:5])
    # Only one row of the basis now feels the change, and it is made orthogonal to the others anew.
    coefficients = get_row(mixing, slot)
    row = get_row(basis, slot) + dot(coefficients, change) * target
    basis = put_row(basis, slot, jnp.zeros_like(row))
    for _ in range(2):
        shares = matmul(basis, row)
        row, coefficients = row - matmul(shares, basis), coefficients - matmul(shares, mixing)
    length = jnp.sqrt(dot(row, row))
    basis, mixing = put_row(basis, slot, row / length), put_row(mixing, slot, coefficients / length)
    points, residual = corral.points + outer(change, target), target - matmul(basis[:, -1], basis)
    corral = Corral(points, corral.tags, corral.weights, basis, mixing, residual)
    probe = generic_signed(size, rows.dtype)
    drift = matmul(mixing, matmul(points, probe)) - matmul(basis, probe)
    corral = select(dot(drift, drift) < eps**1.25, corral, empty(slots, size - 1, rows.dtype))
    return _arrive(*lax.while_loop(_is_blocked, _minor_cycle, (corral, _affine_weights(corral))))


def shorten(
    corral: Corral,
    rows: Array,
    usable: Array,
    enough: Scalar = 0.0,
    active: Flag = True,
    most: Array | None = None,
    squares: Array | None = None,
    notes: Array | None = None,
) -> tuple[Corral, Array]:
    """Admit usable lifted ``rows``, tagged by index, until none helps or ``enough`` is reached.

    Also returns the number of pivots, each of which costs a few passes over the corral. There are
    at ``most`` so many. A caller that keeps the rows' `row_squares` saves a pass by giving them.
    A corral that keeps ``notes`` needs one for each row.
    """
    scale = lax.rsqrt(row_squares(rows) if squares is None else squares)
    # A point that gains a tiny part of ``enough`` would only spoil the corral's condition.
    floor = 16 * jnp.finfo(rows.dtype).eps + enough / 64
    Carry = tuple[Corral, Array, Array, Array]

    def pick(corral: Corral, left: Array, moved: Flag) -> Carry:
        scores = jnp.where(usable, improves(corral, rows) * scale, -1)
        index = argmax(scores)
        helps = get_row(scores, index) > floor * jnp.sqrt(dot(corral.residual, corral.residual))
        return corral, index, left, both(moved, helps & ~is_within(corral, enough))

    def note_of(index: Array) -> Array | None:
        return None if notes is None else get_row(notes, index)

    def going(carry: Carry) -> Array:
        return carry[3] & (carry[2] > 0)

    def major_cycle(carry: Carry) -> Carry:
        corral, index, left, _ = carry
        corral, moved = admit(corral, get_row(rows, index), index, note=note_of(index))
        return pick(corral, left - 1, moved)

    def exchange(state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        """`major_cycle` with no inner loop: it admits at most one point, and drops at most one."""
        (corral, index, left, goes), goal = state
        fresh = ~_is_blocked((corral, goal))
        corral, new, taken = _insert(corral, get_row(rows, index), index, fresh, note_of(index))
        pair = corral, jnp.where(fresh, new, goal)
        corral, goal = pair = select(_is_blocked(pair), _minor_cycle(pair), pair)
        picked = pick(_arrive(corral, goal), left - 1, taken | ~fresh)
        return select(_is_blocked(pair), (corral, index, left, goes), picked), goal

    cycling = as_int32(4 * rows.shape[0] + 16)
    most = cycling if most is None else jnp.minimum(most, cycling)
    carry = pick(corral, most, active)
    if on_cpu():
        carry = lax.while_loop(going, major_cycle, carry)
    else:  # in lock-step, no lane then waits while another drops points
        carry, _ = while_in_blocks(lambda s: going(s[0]), exchange, (carry, corral.weights))
    return carry[0], most - carry[2]


def shortest_weights(points: Array, usable: Array, active: Flag = True) -> Array:
    """Convex weights on the usable rows of ``points``, of any scale, for the shortest vector."""
    rows, size = points.shape
    points = jnp.where(usable[:, None], points, 0)
    largest = jnp.max(jnp.abs(points))
    points = points / jnp.where(largest > 0, largest, 1)
    corral = empty(min(rows, size + 1), size, points.dtype)
    corral, _ = shorten(corral, lift(points), usable, active=active)
    return by_tag(corral.tags, convex_weights(corral), rows)


def by_tag(tags: Array, weights: Array, rows: int) -> Array:
    """The slots' weights, rearranged into one for each tag from 0 to ``rows - 1``."""
    slots = tags[None, :] == lax.iota(jnp.int32, rows)[:, None]
    return matmul(slots.astype(weights.dtype), weights)
