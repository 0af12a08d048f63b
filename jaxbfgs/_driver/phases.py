"""The phases of a run, and how one hands over to the next.

A run is RUNNING while it waits for an evaluation, and PAUSED while it waits for the move of its
phase. The phases are numbered in the order of their moves, so that one pass ends any pause.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._batch.program import PAUSED, RUNNING
from jaxbfgs._numerics.arrays import Scalar, as_int32


class Phase(enum.IntEnum):
    """Whose turn it is. Those marked with a star begin with an evaluation that they asked for."""

    SEARCH = 0  # the method iterates
    START = 1  # * set up the method at the first point
    REVIEW = 2  # see whether a test is worth its cost
    CHECK = 3  # * check autodiff's gradient against one beside it
    SETTLE = 4  # settle on a true subgradient
    BEYOND = 5  # * see whether the function rises beyond the point
    PROBE = 6  # * search a ray for a gradient that the certificate lacks
    GATHER = 7  # pick and scale the samples that are near
    COMBINE = 8  # seek weights for which their gradients cancel
    ASSESS = 9  # sum up what that search has shown
    METRIC = 10  # find the metric of the samples, and a direction that they leave out
    FLAT = 11  # * search a ray along which the gradients are zero
    NEXT_FLAT = 12  # pick the next such ray
    DECIDE = 13  # stop, restart or go on
    PERTURB = 14  # pick the point for a restart
    RESTART = 15  # * start the method afresh
    CONCLUDE = 16  # with constraints: see whether an ending stands, or the run starts again
    SNAP = 17  # * stop on the bounds that are active
    PROJECT = 18  # move a request onto the linear constraints
    ADVANCE = 19  # end an iteration under constraints, and find the next direction


# For a layer that starts the run itself.
AFTER_START = tuple(phase for phase in Phase if phase != Phase.START)


class Request(NamedTuple):
    """An evaluation that a phase asks for."""

    x: Array
    direction: Array  # settles ties
    margin: Array  # by which it must be lower to become the best point

    @classmethod
    def beside(cls, x: Array, move: Array, margin: Scalar = 0.0) -> "Request":
        """The point that is ``move`` from ``x``."""
        return cls(x + move, move, jnp.asarray(margin, x.dtype))


class Turn(NamedTuple):
    """The status and the phase that a move leaves."""

    status: Array | int
    phase: Array | int


def ask(phase: Phase) -> Turn:
    """Evaluate the run's request, and hand the point to ``phase``."""
    return Turn(RUNNING, int(phase))


def enter(phase: Phase) -> Turn:
    """Go on to ``phase`` without an evaluation."""
    return Turn(PAUSED, int(phase))


def first_code(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Array:
    """The code of the first case that holds."""
    chosen = as_int32(otherwise)
    for holds, code in reversed(cases):
        chosen = jnp.where(holds, as_int32(code), chosen)
    return chosen
