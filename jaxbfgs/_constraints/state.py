"""What a constrained run keeps beside the driver's state, and how it ranks its evaluations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import Flag, Scalar, both, dot, row_sums, select

# What a run minimizes: the objective with the penalty; the weighted violations alone, to learn
# whether any point is feasible; or, once none is, the largest violation in its own units.
OBJECTIVE, FEASIBILITY, LEAST_VIOLATION = range(3)
# A step aims this many roundings inside an inequality, which then holds as the user computes it.
MARGIN = 2


class Evaluation(NamedTuple):
    """A point within the bounds, with what the user's functions give there."""

    x: Array
    f: Array
    g: Array
    over: Array  # each entry of the constraints less its upper limit
    under: Array  # its lower limit less the entry
    rounding: Array  # the change of each entry when x moves by one rounding
    tolerance: Array  # the violation of each that counts as none
    J: Any  # their Jacobian
    z: Array | None  # the point that was asked for, if it may lie beyond the bounds
    aux: Any

    @property
    def excess(self) -> Array:
        """How far each entry is beyond its nearer limit: negative between the limits."""
        return jnp.maximum(self.over, self.under)

    @property
    def violation(self) -> Array:
        """How far each entry is outside its limits."""
        return jnp.maximum(self.excess, 0)

    @property
    def has_slopes(self) -> Array:
        """Whether each entry's gradient is finite."""
        return row_sums(jnp.abs(self.J)) < jnp.inf

    @property
    def holds(self) -> Array:
        """Whether each entry is within its limits, to its tolerance."""
        return self.violation <= self.tolerance

    @property
    def rank(self) -> Array:
        """The largest violation; zero if it is feasible, and infinite if anything is not finite."""
        largest = jnp.where(jnp.all(self.holds), 0, jnp.max(self.violation, initial=0))
        return jnp.where((jnp.abs(self.f) < jnp.inf) & (largest < jnp.inf), largest, jnp.inf)

    @property
    def is_wide(self) -> Array:
        """Whether each entry has room for a `MARGIN` between its limits."""
        return self.over + self.under < -2 * MARGIN * self.rounding

    def shifted(self, change: Array) -> "Evaluation":
        """The evaluation if the entries changed by this much."""
        return self._replace(over=self.over + change, under=self.under - change)

    def penalized_value(self, weights: Array) -> Array:
        """The value plus the weighted violations."""
        return self.f + dot(weights, self.violation)

    def distance(self, multipliers: Array) -> Array:
        """Each entry less the limit that the sign of its multiplier names, or zero for no sign."""
        return jnp.where(multipliers > 0, self.over, jnp.where(multipliers < 0, -self.under, 0))


class Cut(NamedTuple):
    """A `Point` of a Lagrangian. If the problem is convex, its plane is below all feasible values."""

    x: Array
    f: Array
    g: Array
    multipliers: Array  # of the entries of the constraints, and then of the bounds


class Merit(NamedTuple):
    """What defines the function that the driver minimizes."""

    goal: Array
    weights: Array  # of each entry's violation
    multipliers: Array  # of the last subproblem
    plain: Array  # whether the steps treat the nonlinear constraints as part of that function
    kept: Array  # the linear entries that hold at every evaluation

    @property
    def penalized(self) -> Array:
        """The entries that a step sees only through their penalty."""
        return self.plain & ~self.kept


class Sizes(NamedTuple):
    """Estimates of the problem's magnitudes, beyond those in the driver's `Scales`."""

    unknowns: Array  # a sensible move of each
    entries: Array  # the change of each entry of the constraints that such moves made at the start
    travel: Array  # the farthest that each coordinate of a best point has been from x0
    first: Array  # the objective at the start
    highest: Array  # its highest value at an iterate


class KKTTest(NamedTuple):
    """What the last stopping test found."""

    multipliers: Array  # as in a `Cut`
    active: Array  # which of those limits hold with equality
    value: Array  # of the point under test
    slack: Array  # the most by which the value of the answer may differ from that


class Starts(NamedTuple):
    """What a run remembers from one start to the next."""

    number: Array  # how many there have been
    projected: Array  # whether the present one has been moved onto the linear constraints
    returned: Array  # whether a feasible point has been sought from x0
    floor: Array  # a feasible value so low that the problem is unbounded
    pending: Array  # the status that awaits a conclusion, or the phase that awaits a projection
    deadline: Array  # the evaluation at which the present start must end
    weights: Array  # for the objective, while the violation alone is minimized


class Notes(NamedTuple):
    """All that a constrained run adds to the driver's state. It is kept in the `Tally`."""

    incumbent: Evaluation  # the best feasible point so far, or else the least infeasible
    rank: Array  # of the incumbent
    last: Any  # the last `Evaluation`; this and the next two are None unless the method is `SQP`
    iterate: Any  # that of the method's last trial
    centre: Any  # that of the origin of its line, or of the point under test
    inset: Array  # the coordinates that keep a rounding away from their bounds, which gave NaN
    merit: Merit
    sizes: Sizes
    tested: KKTTest
    starts: Starts

    @property
    def has_feasible(self) -> Array:
        """Whether the incumbent is feasible."""
        return self.rank == 0

    def reaches(self, target: Array) -> Array:
        """Whether the incumbent is feasible, with a value of at most ``target``."""
        return self.has_feasible & (self.incumbent.f <= target)

    def offered(self, seen: Evaluation, active: Flag = True, margin: Scalar = 0.0) -> "Notes":
        """The notes with ``seen`` as the incumbent, if it is less infeasible or gains ``margin``."""
        rank, weights = seen.rank, self.merit.weights
        # A violation within rounding is penalized too, or the incumbent would always exploit it.
        lower = seen.penalized_value(weights) < self.incumbent.penalized_value(weights) - margin
        better = both(active, (rank < self.rank) | lower & (rank == self.rank) & (rank < jnp.inf))
        offer = seen._replace(J=None, z=None), rank
        incumbent, rank = select(better, offer, (self.incumbent, self.rank))
        return self._replace(incumbent=incumbent, rank=rank)

    def with_merit(self, **fields: Array) -> "Notes":
        """With these fields of the `Merit` replaced."""
        return self._replace(merit=self.merit._replace(**fields))

    def with_starts(self, **fields: Array) -> "Notes":
        """With these fields of the `Starts` replaced."""
        return self._replace(starts=self.starts._replace(**fields))


def with_notes(run: Any, notes: Notes) -> Any:
    """The driver's ``run`` with these ``notes``."""
    return run._replace(tally=run.tally._replace(notes=notes))
