"""What the examination of an answer starts from, remembers and finds."""

from typing import NamedTuple

from jax import Array

from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives.kinks import Search
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._derivatives.pieces import Pieces


class Answer(NamedTuple):
    """The task: a problem, and what a run found."""

    problem: Problem
    x0: Array
    tol: Array
    x: Array
    f: Array
    multipliers: tuple[Array, ...]
    certified: Array


class Model(NamedTuple):
    """The result: all that a derivative needs."""

    weights: Array  # these three complete the `ExactPenalty`
    bound_weights: Array
    unit: Array
    pieces: Pieces
    piece_weights: Array  # for which their gradients cancel
    redundancy: Array  # weights of sum zero for which those of their points and the others do
    is_curved: Array  # for each row of their basis
    has_value: Array  # whether the pieces give the derivative of the least value
    is_isolated: Array  # whether they give that of the minimizer too

    def penalty(self, problem: Problem) -> ExactPenalty:
        """That of ``problem``."""
        return ExactPenalty(problem, self.weights, self.bound_weights, self.unit)


class State(NamedTuple):
    """Between two rounds."""

    status: Array
    model: Model
    steps: Array  # for each unknown, one that changes the penalty by about 1
    search: Search  # of the next round, whose seed counts the rounds
    is_fine: Array  # whether its level is the least
    failures: Array  # the rounds whose pieces did not fit
    decrement: Array  # the longest that the next Newton step may be
    largest: Array  # the curvature so far
    released: Array  # whether a kink was left
