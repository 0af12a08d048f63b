"""What every line search shares."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import as_int32
from jaxbfgs._objective.function import Point

# A search's outcome. STAYED is a null step: the iterate stays, and the method learns from the trial.
SEARCHING, MOVED, STAYED, FAILED = range(4)


class Line(NamedTuple):
    """A ray from ``origin``, with the slope that the method expects along it."""

    origin: Point
    direction: Array
    slope: Array


class Search(NamedTuple):
    """The state of a search."""

    outcome: Array
    t: Array  # the step to try next, and at the end the step found
    point: Point  # the last trial, and at the end the point found
    trials: Array
    memory: Any


class Previous(NamedTuple):
    """The search that has just ended, and the slope of its line."""

    search: Search
    slope: Array


class LineSearch:
    """A rule for choosing steps. The caller evaluates at ``t`` and hands the point to `observe`."""

    ties: ClassVar[str] = "autodiff"  # the rule for ties that the search needs
    keeps_length: ClassVar[bool] = False  # whether it carries its own step length between lines

    @property
    def is_guided(self) -> bool:
        """Whether it interpolates, unlike the papers' search. Methods then rescale after long steps too."""
        return False

    def past_rounding(self, along_kinks: bool = True) -> "LineSearch":
        """The form of the search that goes on where values no longer tell steps apart.

        Without ``along_kinks`` it may fail at a kink, where the method would take only tiny steps.
        """
        return self

    def begin(self, line: Line, previous: Previous | None = None) -> Search:
        """The state before the first trial. A line that does not descend fails at once."""
        descends = (line.slope < 0) & (line.slope > -jnp.inf)
        t, memory = self.first(line, previous)
        return Search(
            as_int32(jnp.where(descends, SEARCHING, FAILED)), t, line.origin, as_int32(0), memory
        )

    def first(self, line: Line, previous: Previous | None) -> tuple[Array, Any]:
        """The first step to try, and the search's own memory."""
        raise NotImplementedError

    def observe(self, search: Search, line: Line, point: Point) -> Search:
        """The state after the trial at ``search.t`` gave ``point``."""
        raise NotImplementedError

    def next_iterate(self, search: Search, line: Line) -> Point:
        """The next iterate, once the search has ended without failing."""
        return search.point


def trial(search: Search, line: Line) -> Array:
    """Where to evaluate next."""
    return line.origin.x + search.t * line.direction


def decide(found: Array, failed: Array, outcome: Array | int = MOVED) -> Array:
    """The outcome after a trial."""
    return as_int32(jnp.where(found, outcome, jnp.where(failed, FAILED, SEARCHING)))
