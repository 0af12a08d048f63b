"""What a constrained run keeps beside the driver's state, and how it ranks its evaluations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import Flag, Scalar, as_int32, both, dot, max_abs, select

# What a round minimizes: the objective with the penalty; the weighted violations alone, to learn
# whether any point is feasible; or, once none is, the largest violation in its own units.
OBJECTIVE, FEASIBILITY, LEAST_VIOLATION = range(3)


class Evaluation(NamedTuple):
    """A point within the bounds, with what the user's functions give there."""

    x: Array
    f: Array
    g: Array
    excess: Array  # of each entry of the constraints: positive over its limits, negative under them
    held: Array | None  # the coordinates that a bound keeps from descending
    undefined: Array | None  # whether it is on a bound, and the value or the gradient is NaN
    aux: Any

    def cost(self, weights: Array) -> Array:
        """The weighted violation."""
        return dot(weights, jnp.abs(self.excess))

    def merit(self, weights: Array) -> Array:
        """The value with that added."""
        return self.f + self.cost(weights)

    def is_within(self, tolerance: Array) -> Array:
        """Whether no entry is violated by more than its ``tolerance``."""
        return max_abs(jnp.where(jnp.abs(self.excess) <= tolerance, 0, self.excess)) == 0

    def rank(self, tolerance: Array) -> Array:
        """The largest violation; zero if it is feasible, and infinite if anything is not finite."""
        largest = jnp.where(self.is_within(tolerance), 0, max_abs(self.excess))
        return jnp.where((jnp.abs(self.f) < jnp.inf) & (largest < jnp.inf), largest, jnp.inf)


class Round(NamedTuple):
    """What defines the function that the driver minimizes."""

    goal: Array
    weights: Array  # of each entry's violation
    tolerance: Array  # the violation of each that is only rounding
    ceiling: Array  # a best point that violates an entry by more may be running away
    top: (
        Array  # the value at the start, below which the objective does not count far past a ceiling
    )
    room: Array  # how far each of the driver's coordinates may lie beyond a bound


class Watch(NamedTuple):
    """How a round is followed from one iteration to the next."""

    waits: Array  # whether the stopping test waits for a feasible point
    stagnant: Array  # whether it gains little, beside what its best point's violation costs
    overdue: Array  # whether it has run so long that its weights get a look in any case
    window_end: Array  # the iteration at which its gain is next measured
    window_value: Array  # the value when it last was
    deadline: Array  # the iteration at which it is next overdue
    interval: Array  # between two deadlines
    touched: Array  # for each entry, 1 when any evaluation violates it, fading over a window
    travel: Array  # the farthest that each coordinate of a best point has been from x0


class Steering(NamedTuple):
    """What a run remembers from round to round."""

    begins: Array  # whether a round is about to
    start: Array  # where
    rounds: Array
    weights: Array  # for the objective's rounds; zero until they are guessed
    multipliers: Array
    worth: Array  # for each entry, the violation that would buy the whole tolerance in value
    runaways: Array  # how many rounds have run away
    fruitless: Array  # raises in a row that did not halve the violation
    raised_at: Array  # the least relative violation at any of them
    doubted_at: Array  # the value of the last round whose end another was to confirm
    resumed: Array  # whether this round has gone on past a certificate, to find a feasible point
    returned: Array  # whether a round has sought one from x0
    floor: Array  # a feasible value so low that the problem is unbounded
    highest: Array  # the objective's highest value at the start of a round


class Notes(NamedTuple):
    """All of it. The driver carries this in its tally."""

    incumbent: Evaluation  # the best feasible point so far, or else the least infeasible
    rank: Array  # of the incumbent
    interrupted: Array  # whether the round needs attention before the next evaluation
    inset: Array  # whether evaluations keep a rounding away from the bounds, where they gave NaN
    round: Round
    watch: Watch
    steering: Steering

    @classmethod
    def before(cls, x0: Array, entries: int) -> "Notes":
        """Those of a run that is about to begin at ``x0``, less the incumbent."""
        zero, each, count = jnp.zeros((), x0.dtype), jnp.zeros(entries, x0.dtype), as_int32(0)
        inf, yes, no, still = zero + jnp.inf, jnp.asarray(True), jnp.asarray(False), 0 * x0
        round_ = Round(as_int32(OBJECTIVE), each, each + inf, each + inf, zero, still)
        watch = Watch(yes, no, no, count, inf, count, count, each, still)
        steering = Steering(
            yes, x0, count, each, each, each + inf, count, count, inf, inf, no, no, -inf, -inf
        )
        return cls(None, inf, yes, no, round_, watch, steering)  # type: ignore[arg-type]

    @property
    def has_feasible(self) -> Array:
        """Whether the incumbent is feasible."""
        return self.rank == 0

    def offered(self, seen: Evaluation, active: Flag = True, margin: Scalar = 0.0) -> "Notes":
        """The notes with ``seen`` as the incumbent, if it is less infeasible or gains ``margin``."""
        rank = seen.rank(self.round.tolerance)
        # A violation within rounding is charged for, or the lowest value would always make use of it.
        lower = seen.merit(self.round.weights) < self.incumbent.merit(self.round.weights) - margin
        lower &= (rank == self.rank) & (rank < jnp.inf)
        better = both(active, (rank < self.rank) | lower)
        incumbent, rank = select(better, (seen, rank), (self.incumbent, self.rank))
        return self._replace(incumbent=incumbent, rank=rank)

    def with_round(self, **fields: Array) -> "Notes":
        """With these fields of the `Round` replaced."""
        return self._replace(round=self.round._replace(**fields))

    def with_watch(self, **fields: Array) -> "Notes":
        """With these fields of the `Watch` replaced."""
        return self._replace(watch=self.watch._replace(**fields))

    def with_steering(self, **fields: Array) -> "Notes":
        """With these fields of the `Steering` replaced."""
        return self._replace(steering=self.steering._replace(**fields))
