"""What a stopping test keeps from one of its phases to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.samples import Samples
from jaxbfgs._numerics import hull
from jaxbfgs._numerics.arrays import as_int32
from jaxbfgs._objective.function import Point


class Check(NamedTuple):
    """The check of autodiff's gradient at the point under test, and of a rise beyond it."""

    first: Point  # the first evaluation beside it
    has_first: Array
    between: Array  # its gradient lies between those beside it
    may_diverge: Array  # the function does not clearly rise beyond it
    diverges: Array  # and it is finite there


class Ray(NamedTuple):
    """A search along a ray from the point under test."""

    direction: Array
    t: Array  # the multiple of the direction to try next, and at the end the one tried last
    low: Array
    high: Array
    longest: Array
    trials: Array
    descended: Array


class Attempt(NamedTuple):
    """How the search for a certificate stands."""

    shortfall: Array  # at most 1 is proof
    slopes: Array  # the size of each entry of the nearby gradients
    combined: Array  # how many gradients; n + 1 can surround the point
    descended: Array
    rays: Array  # how many are left
    pivots: Array  # likewise


class Combination(NamedTuple):
    """The quadratic program of that search, in the units of its last gathering."""

    corral: hull.Corral
    rows: Array
    squares: Array  # of the rows
    near: Array  # which rows count
    slopes: Array  # the attempt's, at the gathering
    units: Array
    t: Array  # the first step on the next ray


class Flats(NamedTuple):
    """The search along the directions in which the nearby gradients have no slope."""

    flat: Array  # the coordinates with no slope
    free: Array  # those that no bound holds
    unexplored: Array  # one more such direction, or zero
    ray: Array  # the number of the present one
    retries: Array  # how often it has started over
    moving: Array  # the coordinates that it still moves
    edge: Array  # a move to where the value begins to rise; zero if it never did


class Evidence(NamedTuple):
    """The working state of one stopping test. Each test writes a part before it reads it."""

    limits: Limits
    value: Array  # of the method's iterate
    check: Check
    ray: Ray
    attempt: Attempt
    combination: Combination
    flats: Flats
    whitening: Array
    is_new: Array  # whether no earlier certificate covered the point
    proved: Array
    stuck: Array  # whether there is no certificate, and the method needs a restart

    @classmethod
    def blank(cls, limits: Limits, samples: Samples, full_metric: bool, more: int) -> "Evidence":
        """Before the first test, with ``limits`` that are zeros, and ``more`` rows than samples."""
        (v, real, *_), count, no = limits.centre, as_int32(0), jnp.asarray(False)
        rows, mask = (
            jnp.zeros((samples.capacity + more, v.size + 1), v.dtype),
            jnp.zeros(v.size, bool),
        )
        squares, near = jnp.zeros(len(rows), v.dtype), jnp.zeros(len(rows), bool)
        corral = hull.empty(samples.slots, v.size, v.dtype)
        if samples.multipliers is not None:
            corral = corral._replace(notes=jnp.zeros_like(samples.multipliers[: samples.slots]))
        return cls(
            limits,
            real,
            Check(limits.centre, no, no, no, no),
            Ray(v, real, real, real, real, count, no),
            Attempt(real, v, count, no, count, count),
            Combination(corral, rows, squares, near, v, v, real),
            Flats(mask, mask, v, count, count, mask, v),
            jnp.zeros(v.shape * (1 + full_metric), v.dtype),
            no,
            no,
            no,
        )
