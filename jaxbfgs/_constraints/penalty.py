"""The function that the driver minimizes in one round.

It is the objective plus the weighted violations, both taken at the nearest point within the bounds.
Beyond a bound it is flat, so a coordinate that is pressed against one drops out, and a smooth
problem stays smooth in the others. A coordinate whose gradient points back in is put on its bound.
The gradient returned is thus the projected one: a true gradient plus a normal of the box, so that
gradients that cancel prove stationarity within the bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints.problem import Problem, Values, clipped
from jaxbfgs._constraints.state import LEAST_VIOLATION, OBJECTIVE, Evaluation, Notes, Round
from jaxbfgs._driver.state import Task
from jaxbfgs._numerics.arrays import Flag, Scalar, both, max_abs, select
from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.layout import Layout

# Past this multiple of a ceiling a low objective does not count: a cubic one would beat any weight.
_CUTOFF = 4


def penalized(task: Task, notes: Notes) -> Task:
    """What the driver sees of a constrained ``task``. Only a feasible point can reach the target."""
    penalty: Any = Penalty(task.objective, task.settings.f_target, notes.round, notes.inset)
    settings = task.settings._replace(f_target=jnp.full_like(penalty.f_target, -jnp.inf))
    return task._replace(objective=penalty, observer=penalty, settings=settings)


class Penalty(NamedTuple):
    """The driver's `Objective` in one round, and its `Observer`. The members are as in those."""

    problem: Problem
    f_target: Array
    round: Round
    inset: Array

    @property
    def _parts(self) -> list[Objective]:
        return [each for each in (self.problem.objective, self.problem.constraints) if each]

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def ties(self) -> str:
        return self.problem.objective.ties

    @property
    def eps(self) -> float:
        return max(each.eps for each in self._parts)

    @property
    def gradient_eps(self) -> float:
        return max(each.gradient_eps for each in self._parts)

    @property
    def projects(self) -> bool:
        return self.problem.box is not None

    @property
    def has_breakpoints(self) -> bool:  # a move to one would nearly always break a constraint
        return self.problem.constraints is None and self.problem.objective.has_breakpoints

    def breakpoints(self, z: Array) -> Array:
        return self.problem.objective.breakpoints(z)

    def _box(self) -> tuple[Array, Array]:
        assert self.problem.box is not None
        lower, upper = self.problem.box
        # The fourth root leaves room to square an entry, or to divide by its square.
        eps, least = self.layout.eps, float(jnp.finfo(lower.dtype).tiny) ** 0.25
        inner = tuple(
            jnp.where(jnp.isfinite(bound), bound + sign * (eps * jnp.abs(bound) + least), bound)
            for bound, sign in ((lower, 1), (upper, -1))
        )
        return select(self.inset & (inner[0] < inner[1]), inner, (lower, upper))

    def locate(self, z: Array) -> Array:
        """Where the user's functions are evaluated for the driver's point ``z``."""
        return z if self.problem.box is None else clipped(z, self._box())

    def evaluate(self, z: Array, direction: Array, key: Array | None = None) -> tuple[Point, Any]:
        point, aux = self.problem.objective.evaluate(self.locate(z), direction, key)
        return self.penalize(z, point, aux, direction, key)

    def penalize(
        self, z: Array, point: Point, aux: Any, direction: Array, key: Array | None
    ) -> tuple[Point, Evaluation]:
        """The rest of `evaluate`, once the objective has given ``point`` and ``aux``."""
        (x, f, g), constraints = point, self.problem.constraints
        seen = Evaluation(*point, jnp.zeros(1, f.dtype), None, None, aux)
        if constraints is not None:
            goal, weights, zero = self.round.goal, self.round.weights, jnp.zeros_like(f)
            largest = jnp.append(jnp.zeros_like(weights), weights[0])
            weights = jnp.where(goal == LEAST_VIOLATION, largest, jnp.append(weights, zero))
            penalty, values = constraints.evaluate(x, direction, key, weights)
            seen = seen._replace(excess=Values(*values).excess)
            cut = (f < self.round.top) & ~seen.is_within(_CUTOFF * self.round.ceiling)
            cut |= (f == -jnp.inf) & (penalty.f > 0)
            f = jnp.where(goal == OBJECTIVE, jnp.where(cut, self.round.top, f), 0) + penalty.f
            # Constraints that hold add nothing, even where their own gradient is NaN.
            g = jnp.where((goal == OBJECTIVE) & ~cut, g, 0) + jnp.where(
                penalty.f == 0, 0, penalty.g
            )
        if self.problem.box is None:
            return Point(x, f, g), seen
        lower, upper = self._box()
        held = (z <= lower) & (g > 0) | (z >= upper) & (g < 0) | (lower >= upper)
        # From the bound itself, the least part of a step that points in would meet a kink at once.
        beyond = jnp.clip(z, lower - self.round.room, upper + self.round.room)
        projected = Point(jnp.where(held, beyond, x), f, jnp.where(held, 0, g))
        undefined = jnp.any((x == lower) != (x == upper)) & jnp.isnan(f + max_abs(projected.g))
        return projected, seen._replace(held=held, undefined=undefined)

    def hessian(self, z: Array) -> Array:
        raise NotImplementedError("a method that needs it is refused")

    def observe(
        self, notes: Notes, aux: Any, is_best: Array, active: Flag, margin: Scalar
    ) -> Notes:
        notes = notes.offered(aux, active, margin)
        enough = (notes.incumbent.f <= self.f_target) | (self.round.goal != OBJECTIVE)
        interrupted = notes.interrupted | notes.has_feasible & enough
        if self.problem.constraints is not None:
            interrupted |= is_best & ~aux.is_within(self.round.ceiling)
            touched = jnp.where(both(active, aux.excess != 0), 1, notes.watch.touched)
            notes = notes.with_watch(touched=touched)
        if self.problem.box is not None:
            notes = notes._replace(inset=notes.inset | both(active, aux.undefined))
        return notes._replace(interrupted=interrupted)

    def interrupts(self, notes: Notes) -> Array:
        return notes.interrupted

    def held(self, aux: Evaluation) -> Array:
        return jnp.zeros(aux.x.shape, bool) if aux.held is None else aux.held

    def shown(self, aux: Evaluation) -> Point:
        return Point(aux.x, aux.f, aux.g)
