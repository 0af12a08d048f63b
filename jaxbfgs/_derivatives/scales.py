"""The scale of each unknown: a *step* that changes the Lagrangian's terms by about 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._derivatives.lagrangian import Lagrangian
from jaxbfgs._numerics.arrays import as_int32, generic_vector, get_row, matmul, put_row

# A step is extrapolated once its rise is within this factor of 1, and given up after these tries.
_CLOSE, _TRIES = 32.0, 16
# The most by which a try may change the step, as it does where nothing has risen yet.
_MOST_CHANGE = 1e4
# The unit is raised at most this many times, less one.
_PASSES = 3
# The share of the way to a bound over which the change of the curvature is measured.
_DIFFERENCE_STEP = 1e-3
# A bound is singular if the curvature grows as a power of the distance in this range: 1 for an
# entropy, and 2 for a logarithmic barrier.
_POWERS = (0.4, 3.5)


class _Search(NamedTuple):
    tries: Array
    step: Array
    last: tuple[Array, Array]  # the logarithms of the step before, and of its rise
    bracket: tuple[Array, Array]  # steps that were too short and too long
    miss: Array  # the least distance of the logarithm of a rise from zero
    best: Array  # the step that gave it


def _step_of(
    lagrangian: Lagrangian, x: Array, index: Array, guess: Array, pull: Array
) -> tuple[Array, Array]:
    """The step of one unknown, on which the constraints ``pull`` with this slope.

    Also returns the change, if no step that the unknown resolves is short enough for 1.
    """
    own, none, box = get_row(x, index), jnp.zeros_like(guess), lagrangian.problem.box
    shortest, longest = lagrangian.eps**0.5 * jnp.abs(own), none + jnp.inf
    if box is not None:
        width = get_row(box[1] - box[0], index)
        longest = jnp.maximum(jnp.where(width > 0, width, guess), shortest)
    guess = jnp.clip(guess, shortest, longest)

    def attempt(search: _Search) -> _Search:
        step = search.step

        def side(sign: Array) -> Array:
            cut = lagrangian.cut(put_row(x, index, own + sign * step))
            return jnp.abs(get_row(cut.g * (cut.x - x), index)) + 0 * cut.f

        rise = jnp.log(jnp.sum(lax.map(side, jnp.array([1, -1], x.dtype))) + pull * step)
        short = rise < 0  # outside the domain a step is too long
        low, high = search.bracket
        low, high = jnp.where(short, step, low), jnp.where(short, high, step)
        # The rise grows as a power of the step: the first at a kink, and the second elsewhere.
        power = jnp.fmax(jnp.fmin((rise - search.last[1]) / (jnp.log(step) - search.last[0]), 2), 1)
        then = step * jnp.fmin(jnp.fmax(jnp.exp(-rise / power), 1 / _MOST_CHANGE), _MOST_CHANGE)
        then = jnp.where((then >= low) & (then <= high), then, jnp.sqrt(low) * jnp.sqrt(high))
        better = jnp.abs(rise) < search.miss
        close, then = jnp.abs(rise) < jnp.log(_CLOSE), jnp.clip(then, shortest, longest)
        over = close | (high < 2 * low) | (high <= shortest) | (low >= longest)
        return _Search(
            jnp.where(over, _TRIES, search.tries + 1),
            then,
            (jnp.log(step), rise),
            (low, high),
            jnp.where(better, jnp.abs(rise), search.miss),
            jnp.where(better, jnp.where(close, then, step), search.best),
        )

    start = _Search(
        as_int32(0), guess, (none + jnp.nan,) * 2, (none, none + jnp.inf), none + jnp.inf, guess
    )
    search = lax.while_loop(lambda search: search.tries < _TRIES, attempt, start)
    return search.best, jnp.where(search.best <= shortest, jnp.exp(search.miss), 1)


def _least(x: Array) -> float:
    """A distance from zero at which a norm or a logarithm has a gradient and a Hessian."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.25


def off_singular_bounds(lagrangian: Lagrangian, x: Array) -> Array:
    """``x``, just inside each bound on which it has no finite slope."""
    if (box := lagrangian.problem.box) is None:
        return x
    inside = jnp.clip(x, box[0] + _least(x), box[1] - _least(x))
    return jnp.where(jnp.isfinite(lagrangian.cut(x).g) | (box[0] == box[1]), x, inside)


def measured(lagrangian: Lagrangian, x: Array, x0: Array, due: Array) -> tuple[Array, Array]:
    """The unit of the Lagrangian, raised if x cannot resolve it, and the steps in that unit."""
    least = _least(x)
    beside = x + (4 * lagrangian.eps * jnp.abs(x) + least) * generic_vector(x.size, x.dtype)
    pulls = matmul(jnp.abs(lagrangian.multipliers), jnp.abs(lagrangian.tangent_planes(beside)[1]))
    Carry = tuple[Array, Array, Array]

    def measure(carry: Carry) -> Carry:
        passes, unit, guesses = carry

        def one(index: Array) -> tuple[Array, Array]:
            guess, pull = get_row(guesses, index), get_row(pulls, index) / unit
            return _step_of(lagrangian._replace(unit=unit), beside, index, guess, pull)

        steps, rises = lax.map(one, lax.iota(jnp.int32, x.size))
        # If the run started at a minimum of value zero, the unit is too small for x to resolve, so
        # raise it.
        rise = jnp.max(jnp.where(rises > _CLOSE, rises, 1))
        return jnp.where(rise > 1, passes - 1, 0), rise * unit, steps

    travel = jnp.maximum(jnp.abs(x), jnp.abs(x - x0))
    start = (
        as_int32(jnp.where(due, _PASSES, 0)),
        lagrangian.unit,
        jnp.where(travel > least, travel, 1) / 8,
    )
    return lax.while_loop(lambda carry: carry[0] > 0, measure, start)[1:]


class Scales(NamedTuple):
    """The steps at one point. An unknown before a singular bound is measured by its distance to it."""

    steps: Array
    away: Array  # from its singular bound, with a sign; infinite for any other unknown

    @classmethod
    def at(cls, lagrangian: Lagrangian, x: Array, steps: Array) -> "Scales":
        """Beside a singular bound a step is no longer than its own curvature allows."""
        if lagrangian.problem.box is None:
            return cls(steps, jnp.full_like(x, jnp.inf))
        lower, upper = lagrangian.problem.box
        away = jnp.where(x - lower < upper - x, x - lower, x - upper)
        away = jnp.where(jnp.isfinite(away), away, 0)
        points = jnp.stack([x, x - _DIFFERENCE_STEP * away])
        here, nearer = lax.map(lambda z: lagrangian.curvature(z, away), points) / away[None]
        power = (nearer / here - 1) / _DIFFERENCE_STEP
        is_singular = (here > 0) & (power > _POWERS[0]) & (power < _POWERS[1])
        is_singular &= lagrangian.sides[: x.size] == 0
        return cls(
            jnp.where(is_singular, jnp.minimum(steps, lax.rsqrt(here)), steps),
            jnp.where(is_singular, away, jnp.inf),
        )

    @property
    def is_singular(self) -> Array:
        """Whether each unknown is before a singular bound."""
        return jnp.isfinite(self.away)

    def damping(self, rows: Array) -> Array:
        """For each row, the share of it that reaches no singular bound."""
        reach = matmul(rows * rows, 1 / (self.away * self.away))
        return lax.rsqrt(1 + reach)

    def moved(self, x: Array, move: Array, spare: Array | float, share: float) -> Array:
        """``x + move``, but in the logarithm of each distance to a singular bound.

        That solves an entropy exactly. A distance grows by at most ``spare`` more than the move.
        One that falls below this ``share`` of its bound is lost in rounding, and becomes zero.
        """
        distance, ratio = jnp.abs(self.away), move / self.away
        grown = jnp.minimum(distance * jnp.exp(ratio), distance + jnp.abs(move) + spare)
        grown = jnp.maximum(grown, float(jnp.finfo(x.dtype).tiny) ** 0.45)  # safe to square
        bound = x - self.away
        curved = bound + jnp.where(grown > share * jnp.abs(bound), jnp.sign(self.away) * grown, 0)
        return jnp.where(self.is_singular, curved, x + move)
