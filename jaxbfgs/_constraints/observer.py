"""What the driver asks of a constrained run at each evaluation, and in its stopping test."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints import direction, merit, verdict
from jaxbfgs._constraints.state import OBJECTIVE, Cut, Evaluation
from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.phases import Phase
from jaxbfgs._driver.state import Run, Tally, Task
from jaxbfgs._numerics.arrays import Flag, Scalar, both, matmul, select
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import Point


@pytree_dataclass
class Constrained:
    """The driver's `Observer`, whose members these are."""

    f_target: Any  # only a feasible point reaches it, so the driver's own is minus infinity
    multipliers: Any  # of a warm start, or None
    linearizes: bool = static()  # whether the method is `SQP`
    projects: bool = static()
    is_smooth: bool = static()
    pauses: bool = static(False)  # whether all but the evaluations is left to other stages

    def evaluate(
        self, task: Task, run: Run, z: Array, along: Array, key: Array | None
    ) -> tuple[Cut, Evaluation, Any]:
        notes, seen = run.tally.notes, merit.evaluate(task, run, z, along, key)
        value = merit.cut(task, notes, seen)
        if not self.linearizes:
            return value, seen, Point(*value[:3])
        value = value._replace(f=jnp.where(direction.is_too_far(notes, seen), jnp.inf, value.f))
        return value, seen, direction.as_trial(notes.merit, seen, value)

    def observe(
        self, task: Task, run: Run, tally: Tally, seen: Any, active: Flag, margin: Scalar
    ) -> Tally:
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
        ends = notes.has_feasible & (notes.incumbent.f <= self.f_target)
        ends |= (notes.merit.goal != OBJECTIVE) & (seen.rank == 0) | (
            tally.nfev >= notes.course.deadline
        )
        ends = both(active, ends)
        return tally._replace(notes=notes, stop_value=jnp.where(ends, jnp.inf, tally.stop_value))

    def sample(self, task: Task, run: Run) -> Any:
        notes = run.tally.notes
        if not self.linearizes:
            return run.answer
        return merit.cut(task, notes, notes.iterate, notes.merit.multipliers)

    def shown(self, seen: Evaluation) -> Point:
        return Point(seen.x, seen.f, seen.g)

    def terms(self, run: Run) -> Array:
        return merit.gradient_terms(run.tally.notes.merit, run.tally.notes.centre)

    def rows(self, task: Task, run: Run, limits: Limits, units: Array) -> Any:
        return verdict.rows(task, run.tally.notes, limits, units)

    def held(self, task: Task, run: Run) -> Array:
        return run.tally.notes.verdict.active[task.objective.entries :]  # type: ignore[no-any-return]

    def normals(self, task: Task, run: Run) -> Array | None:
        notes, entries = run.tally.notes, task.objective.entries
        if not self.linearizes:
            return None
        found = jnp.where(notes.verdict.active, notes.verdict.multipliers, 0)
        return found[:entries, None] * notes.centre.J  # type: ignore[no-any-return]
