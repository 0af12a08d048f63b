"""Finding the limits and the kinks that meet at a minimum, and moving onto them.

The limits that are held come first. Then a line in general position along all equations so far is
followed to its minimum. That is on another limit, or on a kink, where the gradient jumps; either gives
one more equation. Once the minimum of a line is smooth, so are all directions that are left.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lagrangian import ROUNDINGS, Lagrangian, height, joined
from jaxbfgs._derivatives.lines import across_kink, carried, line_minimum
from jaxbfgs._derivatives.pieces import Pieces
from jaxbfgs._derivatives.scales import Scales
from jaxbfgs._numerics.arrays import (
    argmax,
    as_int32,
    dot,
    generic_direction,
    get_row,
    is_finite,
    matmul,
    max_abs,
    once_if,
    row_squares,
    row_sums,
    select,
)
from jaxbfgs._objective.function import Point

# A line is offset from the kinks already found by this share of the level, so that no sample lies
# on one.
_KINK_OFFSET = 0.25
# A line is followed for at most this many steps, which about double the value, and for this share of
# the way to a singular bound, beside which the slope grows as slowly as at a kink.
_LONGEST, _INSIDE = 64, 0.25
# Elimination leaves this share of a step in the entries of a row that should be zero.
_PIVOT = 1e-10
# The equations hold if they are missed by less than the level over this.
MISS_RATIO = 16


class Search(NamedTuple):
    """The scales and the seed of one search for the active set."""

    scales: Scales
    level: Array  # about how much the samples should rise
    reach: Array  # the most that x may be above the apex of a cone
    seed: Array
    lead: Array  # zero, or a direction of descent, for the first line


class Limits(NamedTuple):
    """The entries, linearized where piece 0 was sampled."""

    origin: Array
    values: Array
    normals: Array
    sizes: Array  # of the normals, in steps
    lower: Array
    upper: Array
    eps: float  # of the user's data

    def slacks(self, x: Array) -> tuple[Array, Array]:
        """How far each entry is from its lower limit, and from its upper."""
        values = self.values + matmul(self.normals, x - self.origin)
        return values - self.lower, self.upper - values

    def slopes(self, d: Array, steps: Array) -> Array:
        """The slopes of the entries along ``d``; zero where their terms cancel to rounding."""
        slopes, terms = matmul(self.normals, d), matmul(jnp.abs(self.normals), jnp.abs(d))
        noise = ROUNDINGS * self.eps * terms + _PIVOT * self.sizes * max_abs(d / steps)
        return jnp.where(jnp.abs(slopes) > noise, slopes, 0)

    def excess(self, pieces: Pieces, level: Array) -> tuple[Array, Array]:
        """The `slacks` over what the rounding of the data leaves uncertain of them."""
        normals, x = jnp.abs(self.normals), pieces.x
        own = ROUNDINGS * self.eps * matmul(normals, jnp.abs(x))
        equations = jnp.where(pieces.is_free, 0, level + matmul(jnp.abs(pieces.mixing), own))
        uncertain = own + matmul(normals, matmul(equations, jnp.abs(pieces.basis)))
        lower, upper = (jnp.where(a == 0, 0, a / uncertain) for a in self.slacks(x))
        return lower, upper


def _free_direction(pieces: Pieces, search: Search, generic: Array) -> Array:
    shares = jnp.where(pieces.is_free, generic, 0) * search.scales.damping(pieces.basis)
    count = jnp.maximum(pieces.x.size - pieces.rank, 1).astype(generic.dtype)
    return matmul(shares * lax.rsqrt(count), pieces.basis)


def _nearer(below: Array, above: Array) -> Array:
    return jnp.where(below < above, -1, 1).astype(below.dtype)


def _depends(limits: Limits, pieces: Pieces, steps: Array) -> Array:
    """For each entry, whether the equations leave it no freedom."""
    generic = jnp.where(pieces.is_free, generic_direction(steps.size, steps.dtype, 0), 0)
    return limits.slopes(matmul(generic, pieces.basis), steps) == 0


class _Found(NamedTuple):
    pieces: Pieces
    sides: Array
    is_tried: Array  # for each entry
    lead: Array
    lines: Array  # how many more may be followed


def _with_limits(limits: Limits, search: Search, found: _Found) -> _Found:
    """An equation for each entry that is held or violated, if it is independent of those so far."""
    steps, is_equality = search.scales.steps, limits.lower == limits.upper

    def ranks(found: _Found) -> Array:
        """The priority of each entry that has no equation yet: equalities, and then the most violated."""
        slack = jnp.minimum(*limits.slacks(found.pieces.x))
        waits = ((found.sides != 0) | (slack <= 0)) & ~_depends(limits, found.pieces, steps)
        order = jnp.where(is_equality, jnp.inf, -slack / limits.sizes)
        return jnp.where(waits & ~found.is_tried, order, -jnp.inf)

    def add(carry: tuple[_Found, Array]) -> tuple[_Found, Array]:
        (old, sides, is_tried, lead, lines), index = carry[0], argmax(carry[1])
        below, above = limits.slacks(old.x)
        nearer = _nearer(below, above)
        own = get_row(limits.normals, index) / get_row(limits.sizes, index)
        signs = jnp.sign(matmul(limits.normals, own * steps * steps))
        turns = jnp.abs(limits.normals * (signs / limits.sizes)[:, None] - own[None])
        is_parallel = (
            row_sums(jnp.maximum(turns - ROUNDINGS * limits.eps * jnp.abs(own)[None], 0)) == 0
        )
        gaps = jnp.where(nearer < 0, below, -above) / limits.sizes
        # Parallel entries count as one, if they are at their limits at the same place.
        apart = jnp.abs(gaps - signs * get_row(gaps, index))
        coincides = is_parallel & (apart <= search.level) & (old.rows < 0)
        is_part = coincides | (lax.iota(jnp.int32, sides.size) == index)
        shares = jnp.where(is_part, signs, 0) / jnp.sum(is_part, dtype=gaps.dtype)
        new = old.with_equation(own)
        row, gap = get_row(new.basis, old.rank), dot(shares, jnp.where(is_part, gaps, 0))
        new = new._replace(
            x=old.x - gap * row,
            rows=jnp.where(is_part, old.rank, old.rows),
            shares=jnp.where(is_part, shares / limits.sizes, old.shares),
            # A limit that is found after a kink means that x has moved, so another round must
            # follow.
            moved=jnp.maximum(
                old.moved, jnp.where(jnp.any(old.is_kink), search.level, 0) + jnp.abs(gap)
            ),
        )
        taken = new, jnp.where(is_part, nearer, sides), lead - dot(own, lead) * row
        # A limit that only a singular bound would reach is not active.
        empties = jnp.any(gap * row / search.scales.away > 1 - _INSIDE) & ~get_row(
            is_equality, index
        )
        new, sides, lead = select(empties, (old, jnp.where(is_part, 0, sides), lead), taken)
        found = _Found(new, sides, is_tried | is_part, lead, lines)
        return found, ranks(found)

    return lax.while_loop(lambda c: jnp.max(c[1]) > -jnp.inf, add, (found, ranks(found)))[0]


def _along_line(lagrangian: Lagrangian, limits: Limits, search: Search, found: _Found) -> _Found:
    (pieces, sides, is_tried, lead, lines), level = found, search.level
    n, leads = lead.size, max_abs(lead) > 0
    generic = generic_direction(n, lead.dtype, search.seed * n + pieces.rank)
    d = jnp.where(leads, lead, _free_direction(pieces, search, generic))
    aside = jnp.where(pieces.is_free, 0, generic) * search.scales.damping(pieces.basis)
    aside *= _KINK_OFFSET * level * lax.rsqrt(jnp.sum(pieces.is_kink, dtype=level.dtype) + 1)
    through = pieces.x + matmul(aside, pieces.basis)
    cut = lagrangian.cut(through)
    d = jnp.where(dot(cut.g, d) > 0, -d, d)
    longest = jnp.minimum(_LONGEST, _INSIDE / max_abs(d / search.scales.away))
    room, slopes = longest, limits.slopes(d, search.scales.steps)
    if sides.size:
        slack = jnp.maximum(jnp.where(slopes < 0, *limits.slacks(pieces.x)), 0)
        rooms = jnp.where((slopes != 0) & ~is_tried, slack / jnp.abs(slopes), jnp.inf)
        room = jnp.minimum(room, jnp.min(rooms))
    start = Point(through, height(cut, through), cut.g)
    t, cut, is_blocked = line_minimum(lagrangian, start, d, room, level)
    if sides.size:
        is_blocked &= room < longest
        sides = jnp.where(is_blocked & (rooms == room), jnp.sign(slopes), sides)
    through += t * d
    centre = Point(through, jnp.where(is_finite(cut.g), height(cut, through), cut.f), cut.g)
    chord, is_kink = across_kink(lagrangian, centre, d, level, search.reach, longest)
    fall = jnp.where((t > 0) | is_blocked, jnp.fmax(start.f - centre.f, level), 0)
    there = pieces._replace(x=pieces.x + t * d, moved=jnp.maximum(pieces.moved, fall))
    anew = (there.moved > level / MISS_RATIO) | ~jnp.any(pieces.is_kink)
    chord, is_real = carried(lagrangian, chord, d, select(anew, there.x, pieces.first.x), level)
    is_kink &= is_real & ~is_blocked
    going = is_kink | leads | is_blocked & (room < longest)
    pieces = select(is_kink, there.with_kink(chord, d, anew), select(going, there, pieces))
    return _Found(pieces, sides, is_tried, jnp.zeros_like(lead), jnp.where(going, lines - 1, 0))


def find(
    lagrangian: Lagrangian, x: Array, search: Search
) -> tuple[Lagrangian, Pieces, Limits, Array]:
    """The Lagrangian with the entries held that are active near ``x``, and the equations there.

    Also returns the planes of the entries, and whether all are then within their limits.
    """
    problem, (steps, away), n = lagrangian.problem, search.scales, x.size
    offset = jnp.minimum(steps, jnp.abs(away)) * generic_direction(n, x.dtype, search.seed)
    first = lagrangian.cut(x + _KINK_OFFSET * search.level * offset)
    values, normals = lagrangian.tangent_planes(first.x)
    is_open, (lower, upper) = joined(problem, search.scales.is_singular, False), lagrangian.limits
    sizes = jnp.sqrt(row_squares(normals * steps[None]))
    limits = Limits(
        first.x,
        values,
        normals,
        jnp.where(sizes > 0, sizes, 1),
        jnp.where(is_open, -jnp.inf, lower),
        jnp.where(is_open, jnp.inf, upper),
        problem.eps,
    )

    def look(found: _Found) -> _Found:
        found = _with_limits(limits, search, found) if values.size else found
        found = found._replace(lines=jnp.where(found.pieces.rank < n, found.lines, 0))
        return once_if(
            found.lines > 0, functools.partial(_along_line, lagrangian, limits, search), found
        )

    sides = jnp.where(is_open, 0, lagrangian.sides)
    pieces, untried = Pieces.none(x, steps, first, values.size), jnp.zeros(values.size, bool)
    start = _Found(pieces, sides, untried, search.lead, as_int32(2 * n + 2))
    pieces, sides, *_ = lax.while_loop(lambda found: found.lines > 0, look, start)
    # An entry that has no equation stays held only if the others keep it at its limit.
    below, above = limits.excess(pieces, search.level)
    is_tight = _depends(limits, pieces, steps) & (jnp.minimum(below, above) <= 1)
    sides = jnp.where(pieces.rows >= 0, sides, jnp.where(is_tight, _nearer(below, above), 0))
    is_feasible = ~jnp.any(jnp.minimum(below, above) < -1)
    return lagrangian._replace(sides=sides), pieces, limits, is_feasible
