"""The function that the driver minimizes in one round, and what is noted of each evaluation.

It is the objective plus the weighted violations, both taken at the nearest point within the bounds.
Beyond a bound it is flat, so a coordinate that is pressed against one drops out, and a smooth
problem stays smooth in the others. A coordinate whose gradient points back in is put on its bound.
The gradient returned is thus the projected one: a true gradient plus a normal of the box, so that
gradients that cancel prove stationarity within the bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._constraints.problem import Problem, Values
from jaxbfgs._driver.state import Task
from jaxbfgs._numerics.arrays import Flag, Scalar, both, dot, max_abs, select
from jaxbfgs._objective.function import Point
from jaxbfgs._objective.layout import Layout

# What a round minimizes: the objective with the penalty; the weighted violations alone, to learn
# whether any point is feasible; or, once none is, the largest violation in its own units.
OBJECTIVE, FEASIBILITY, LEAST_VIOLATION = range(3)


class Evaluation(NamedTuple):
    """A point within the bounds, with what the user's functions give there."""

    x: Array
    f: Array
    g: Array
    excess: Array  # as in `Values`
    held: Array | None  # the coordinates that a bound keeps from descending
    undefined: Array | None  # whether it is on a bound, and the value or the gradient is NaN
    aux: Any


class Round(NamedTuple):
    """What is fixed while the driver runs."""

    goal: Array
    room: Array  # how far each of the driver's coordinates may lie beyond a bound
    weights: Array  # of each entry's violation
    tolerance: Array  # the violation of each that is only rounding
    ceiling: Array  # a best point that violates an entry by more may be running away


class Notes(NamedTuple):
    """What a constrained run keeps, beside the driver's state."""

    incumbent: Evaluation  # the best feasible point so far, or else the least infeasible
    violation: Array  # its largest; zero if it is feasible, and infinite if it has no value
    interrupted: Array  # whether the round needs attention before the next evaluation
    inset: Array  # whether evaluations keep a rounding away from the bounds, where they gave NaN
    round: Round
    steering: Any


def is_feasible(excess: Array, tolerance: Array) -> Array:
    """Whether no violation is more than rounding."""
    return max_abs(jnp.where(jnp.abs(excess) <= tolerance, 0, excess)) == 0


def ranking(seen: Evaluation, tolerance: Array) -> Array:
    """The `Notes.violation` of an evaluation."""
    largest = jnp.where(is_feasible(seen.excess, tolerance), 0, max_abs(seen.excess))
    return jnp.where((jnp.abs(seen.f) < jnp.inf) & (largest < jnp.inf), largest, jnp.inf)


def offer(notes: Notes, seen: Evaluation, active: Flag = True, margin: Scalar = 0.0) -> Notes:
    """The notes with ``seen`` as the incumbent, if it is less infeasible or gains ``margin``."""
    violation = ranking(seen, notes.round.tolerance)
    lower = (violation == notes.violation) & (seen.f < notes.incumbent.f - margin)
    better = both(active, (violation < notes.violation) | lower & (violation < jnp.inf))
    incumbent, violation = select(better, (seen, violation), (notes.incumbent, notes.violation))
    return notes._replace(incumbent=incumbent, violation=violation)


class Penalty(NamedTuple):
    """The driver's objective in one round, and its observer."""

    problem: Problem
    f_target: Array
    round: Round
    inset: Array

    @classmethod
    def task(cls, task: Task, notes: Notes) -> Task:
        """What the driver sees of a constrained ``task``. Only a feasible point can reach the target."""
        problem: Any = task.objective
        penalty: Any = cls(problem, task.settings.f_target, notes.round, notes.inset)
        settings = task.settings._replace(f_target=jnp.full_like(penalty.f_target, -jnp.inf))
        return task._replace(objective=penalty, observer=penalty, settings=settings)

    @property
    def _parts(self) -> list[Any]:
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

    def _box(self) -> tuple[Array, Array]:
        assert self.problem.box is not None
        lower, upper = self.problem.box
        # The fourth root leaves room to square an entry, or to divide by its square.
        least = float(jnp.finfo(lower.dtype).tiny) ** 0.25
        inner = [
            jnp.where(
                jnp.isfinite(bound), bound + sign * (self.layout.eps * abs(bound) + least), bound
            )
            for bound, sign in ((lower, 1), (upper, -1))
        ]
        return select(self.inset & (inner[0] < inner[1]), tuple(inner), (lower, upper))

    def locate(self, z: Array) -> Array:
        """Where the user's functions are evaluated for the driver's point ``z``."""
        if self.problem.box is None:
            return z
        lower, upper = self._box()
        return jnp.fmin(jnp.fmax(z, lower), upper)

    def evaluate(self, z: Array, direction: Array, key: Array | None = None) -> tuple[Point, Any]:
        """As `Objective.evaluate`, with an `Evaluation` as the auxiliary output."""
        point, aux = self.problem.objective.evaluate(self.locate(z), direction, key)
        return self.penalize(z, point, aux, direction, key)

    def penalize(
        self, z: Array, point: Point, aux: Any, direction: Array, key: Array | None
    ) -> tuple[Point, Evaluation]:
        """The rest of `evaluate`, once the objective has given ``point`` and ``aux``."""
        (x, f, g), constraints, goal = point, self.problem.constraints, self.round.goal
        excess = jnp.zeros(1, f.dtype)
        if constraints is not None:
            weights = self.round.weights
            weights = jnp.where(
                goal == LEAST_VIOLATION,
                jnp.append(jnp.zeros_like(weights), weights[0]),
                jnp.append(weights, jnp.zeros_like(f)),
            )
            penalty, values = constraints.evaluate(x, direction, key, weights)
            excess = Values(*values).excess
            # A constraint that holds adds nothing, even where its own gradient is NaN.
            f = jnp.where(goal == OBJECTIVE, f, 0) + penalty.f
            f = jnp.where((f == -jnp.inf) & (penalty.f > 0), jnp.nan, f)
            g = jnp.where(goal == OBJECTIVE, g, 0) + jnp.where(penalty.f == 0, 0, penalty.g)
        if self.problem.box is None:
            return Point(x, f, g), Evaluation(*point, excess, None, None, aux)
        lower, upper = self._box()
        held = (z <= lower) & (g > 0) | (z >= upper) & (g < 0) | (lower >= upper)
        # From the bound itself, the least part of a step that points in would meet a kink at once.
        beyond = jnp.clip(z, lower - self.round.room, upper + self.round.room)
        projected = Point(jnp.where(held, beyond, x), f, jnp.where(held, 0, g))
        undefined = jnp.any((x == lower) != (x == upper)) & jnp.isnan(f + max_abs(projected.g))
        return projected, Evaluation(*point, excess, held, undefined, aux)

    def hessian(self, z: Array) -> Array:
        raise NotImplementedError("the methods that ask for it are refused")

    def observe(self, notes: Notes, aux: Any, is_best: Array, active: Flag, margin: Scalar) -> Notes:
        """As `Observer.observe`."""
        notes = offer(notes, aux, active, margin)
        enough = (notes.incumbent.f <= self.f_target) | (self.round.goal != OBJECTIVE)
        interrupted = notes.interrupted | (notes.violation == 0) & enough
        if self.problem.constraints is not None:
            interrupted |= is_best & ~is_feasible(aux.excess, self.round.ceiling)
        if self.problem.box is not None:
            notes = notes._replace(inset=notes.inset | both(active, aux.undefined))
        return notes._replace(interrupted=interrupted)

    def interrupts(self, notes: Notes) -> Array:
        """As `Observer.interrupts`."""
        return notes.interrupted

    def held(self, aux: Evaluation) -> Array:
        """As `Observer.held`."""
        return jnp.zeros(aux.x.shape, bool) if aux.held is None else aux.held

    def shown(self, aux: Evaluation) -> Point:
        """As `Observer.shown`."""
        return Point(aux.x, aux.f, aux.g)


def cost(weights: Array, seen: Evaluation) -> Array:
    """The weighted violation."""
    return dot(weights, jnp.abs(seen.excess))
