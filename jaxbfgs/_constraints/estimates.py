"""What steering must know of the constraints: their scales, and their multipliers.

Both take a few evaluations of the constraints alone, and no Jacobian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.problem import Problem, Values
from jaxbfgs._driver.certificate import CANCELLED_DIGITS, Limits
from jaxbfgs._driver.state import Run, Support, default_tol
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import (
    argmax,
    as_int32,
    generic_direction,
    get_row,
    put_row,
    row_squares,
    select,
)

# The directions in which a scale is probed. In one alone the terms of a sum might cancel.
_DIRECTIONS = 3
# A difference of values counts if it is this many roundings of them.
_VISIBLE = 8
# The roundings of an unknown within which a method can meet several equalities at once.
_ROUNDINGS = 64


class Scale(NamedTuple):
    """How each entry of the constraints varies when the unknowns move."""

    size: Array  # of the move, for each unknown
    excess: Array  # before it
    rounding: Array  # the change on a small share of the move
    slope: Array  # that over the share; or the change on the whole move, if none shows


def rounding_share(tol: Array, eps: float) -> Array:
    """The share of a move that counts as rounding: as for gradients, and more with a loose ``tol``."""
    share = eps**CANCELLED_DIGITS
    return jnp.clip(share * tol / default_tol(eps), share, jnp.maximum(tol, share))


def resolved_size(run: Run, limits: Limits, share: Array) -> Array:
    """For each unknown, the move whose ``share`` is as near as a method can place the best point.

    That is limited by the rounding of the unknown, and unless a bound holds it by that of the value.
    """
    best = run.tally.aux
    moves = jnp.fmin(limits.scale / limits.slopes, run.tally.notes.watch.travel)
    moves = moves if best.held is None else jnp.where(best.held, 0, moves)
    return jnp.maximum(jnp.minimum(_ROUNDINGS * limits.eps / share, 1) * jnp.abs(best.x), moves)


def scale_at(problem: Problem, x: Array, size: Array, share: Array, eps: float) -> Scale:
    """The `Scale` at ``x``, for moves of about ``size`` and of that ``share`` of it."""

    def probe(number: Array, carry: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
        """The first is x itself, and the last makes the whole move."""
        centre, short, _ = carry
        move = size * generic_direction(x.size, x.dtype, number)
        # On a bound, go the way that is open.
        move = jnp.where(problem.inside(x + share * move) == x, -move, move)
        t = jnp.where(number > _DIRECTIONS, 1, jnp.where(number > 0, share, 0))
        values = problem.values(x + t * move)
        centre = select(number == 0, values, centre)
        change = jnp.abs(values.value - centre.value)
        change = jnp.where(change < jnp.inf, change, 0)
        return centre, jnp.where(number > _DIRECTIONS, short, jnp.maximum(short, change)), change

    zero = jnp.zeros(problem.entries, x.dtype)
    start = Values(zero, zero, zero), zero, zero
    centre, short, whole = lax.fori_loop(as_int32(0), as_int32(_DIRECTIONS + 2), probe, start)
    slope = jnp.where(short > _VISIBLE * eps * centre.size, short / share, whole)
    slope = jnp.where(slope > 0, slope, jnp.where(centre.size > 0, centre.size, 1))
    return Scale(size, centre.excess, short, slope)


def support_of(run: Run, limits: Limits, certified: Array) -> Support:
    """The certificate's; or else the recent iterates whose gradients come nearest to cancelling."""
    points, proof = run.samples.points, run.reviews.support
    assert proof is not None
    rows = points.g / limits.slopes[None]
    usable = (points.f < jnp.inf) & (row_squares(rows) < jnp.inf)
    weights = hull.shortest_weights(rows, usable, ~certified)
    recent, used = Support(points.x, jnp.where(weights > 0, weights, 0)), len(proof.weights)
    x = jnp.concatenate([proof.x, recent.x[used:]])
    padded = Support(x, jnp.concatenate([proof.weights, jnp.zeros_like(weights[used:])]))
    return select(certified, padded, recent)


class Shares(NamedTuple):
    """How the points of a support lie to each entry's limits."""

    signed: (
        Array  # the weight of those above less that of those below: the multiplier over its weight
    )
    outside: Array  # the weight of both


def shares_of(problem: Problem, support: Support) -> Shares:
    """The `Shares` of ``support``."""

    def add(carry: tuple[Shares, Array]) -> tuple[Shares, Array]:
        (signed, outside), left = carry
        index = argmax(left)
        excess, weight = problem.values(get_row(support.x, index)).excess, get_row(left, index)
        part = jnp.where(excess > 0, weight, jnp.where(excess < 0, -weight, 0))
        return Shares(signed + part, outside + jnp.abs(part)), put_row(left, index, 0 * weight)

    zero = jnp.zeros(problem.entries, support.x.dtype)
    start = Shares(zero, zero), support.weights
    return lax.while_loop(lambda carry: carry[1].max() > 0, add, start)[0]
