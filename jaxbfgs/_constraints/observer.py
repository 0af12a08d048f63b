"""What the driver asks of a constrained run at each evaluation, and in its stopping test."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints import direction, kkt, merit
from jaxbfgs._constraints.state import OBJECTIVE, Cut, Evaluation
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.phases import Phase
from jaxbfgs._driver.state import Run, Tally, Task
from jaxbfgs._numerics.arrays import Flag, Scalar, both, matmul, select
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point


@pytree_dataclass
class Observer:
    """The constraints' part in a run. It keeps what it needs in ``Tally.notes``.

    Its points are those of a Lagrangian, and have the multipliers as a fourth field.
    """

    f_target: Any  # only a feasible point reaches it, so the driver's own is minus infinity
    multipliers: Any  # of a warm start, or None
    linearizes: bool = static()  # whether the method is `SQP`
    projects: bool = static()  # whether an evaluation may move the point into the bounds
    is_smooth: bool = static()  # whether it linearizes, and no function has one of the usual kinks
    pauses: bool = static(False)  # whether all but the evaluations is left to other stages

    def evaluate(
        self, task: Task, run: Run, z: Array, along: Array, key: Array | None
    ) -> tuple[Cut, Evaluation, Any]:
        """The merit function at ``z``, the evaluation behind it, and what the method is told."""
        notes, seen = run.tally.notes, merit.evaluate(task, run, z, along, key)
        value = merit.cut(task, notes, seen)
        if not self.linearizes:
            return value, seen, Point(*value[:3])
        value = value._replace(f=jnp.where(direction.is_too_far(notes, seen), jnp.inf, value.f))
        return value, seen, direction.as_trial(notes.merit, seen, value)

    def observe(
        self, task: Task, run: Run, tally: Tally, seen: Any, active: Flag, margin: Scalar
    ) -> Tally:
        """The ``tally``, with its notes brought up to date for the evaluation ``seen``."""
        notes, box = tally.notes.offered(seen, active, margin), task.objective.box
        if self.linearizes:
            searching = both(active, run.phase == Phase.SEARCH)
            last, iterate = select(active, seen, notes.last), select(searching, seen, notes.iterate)
            notes = notes._replace(last=last, iterate=iterate)
        if seen.J is not None:
            travel = jnp.fmax(notes.sizes.travel, jnp.abs(tally.aux.x - run.scales.start))
            travel = jnp.where(run.phase == Phase.START, notes.sizes.travel, travel)
            notes = notes._replace(sizes=notes.sizes._replace(travel=travel))
        if box is not None:
            slopes = seen.g
            if self.linearizes:  # then an infinite slope is of no more use than NaN
                slopes = 0 * seen.g + matmul(jnp.zeros_like(seen.over), seen.J)
            # If no slope tells which bound is to blame, all that the point is on are.
            undefined = jnp.isnan(slopes) | jnp.isnan(seen.f) & ~jnp.any(jnp.isnan(slopes))
            on_bound = (seen.x == box[0]) != (seen.x == box[1])
            notes = notes._replace(inset=notes.inset | both(active, undefined & on_bound))
        ends = notes.reaches(self.f_target)
        ends |= (notes.merit.goal != OBJECTIVE) & (seen.rank == 0) | (
            tally.nfev >= notes.starts.deadline
        )
        ends = both(active, ends)
        return tally._replace(notes=notes, stop_value=jnp.where(ends, jnp.inf, tally.stop_value))

    def sample(self, task: Task, run: Run) -> Any:
        """The point of an iteration that is kept for the stopping test."""
        notes = run.tally.notes
        if not self.linearizes:
            return run.answer
        return merit.cut(task, notes, notes.iterate, notes.merit.multipliers)

    def shown(self, seen: Evaluation) -> Point:
        """What the history shows of an evaluation."""
        return Point(seen.x, seen.f, seen.g)

    def terms(self, run: Run) -> Array:
        """The size of what cancels in each entry of the gradient at the point under test."""
        return merit.gradient_terms(run.tally.notes.merit, run.tally.notes.centre)

    def rows(self, task: Task, run: Run, limits: Limits, units: Array) -> Any:
        """More rows for the certificate, and which of them count."""
        return kkt.rows(task, run.tally.notes, limits, units)

    def held(self, task: Task, run: Run) -> Array:
        """The coordinates that a bound holds, by the last certificate."""
        return run.tally.notes.tested.active[task.objective.entries :]  # type: ignore[no-any-return]

    def normals(self, task: Task, run: Run) -> Array | None:
        """The gradients of the constraints in that certificate, times their multipliers."""
        notes, entries = run.tally.notes, task.objective.entries
        if not self.linearizes:
            return None
        found = jnp.where(notes.tested.active, notes.tested.multipliers, 0)
        return found[:entries, None] * notes.centre.J  # type: ignore[no-any-return]
