"""The optional record of a run."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbfgs._numerics.arrays import Flag, put_if_room, put_row, select
from jaxbfgs._numerics.checks import require_count
from jaxbfgs._objective.function import Point


@dataclasses.dataclass(frozen=True)
class Record:
    """What ``history=`` keeps; a plain integer stands for ``Record(iterations)``.

    Attributes:
        iterations: keep the start and this many iterations.
        evaluations: keep the values of this many evaluations, failed trials included.
        spectrum: keep the eigenvalues of ``H`` with each iteration, at O(n^3) apiece.
    """

    iterations: int = 0
    evaluations: int = 0
    spectrum: bool = False

    def __post_init__(self) -> None:
        require_count("history", self.iterations, 0)
        require_count("history's evaluations", self.evaluations, 0)


class History(NamedTuple):
    """Row 0 is the start and row k iteration k. Rows past the end hold NaN, and 0 in ``nfev``.

    Attributes:
        x: the iterates, in the structure of ``x0``.
        fun: their values.
        nfev: the evaluations used up to each.
        step: the multiple of the search direction that led to each.
        evaluations: the value of every evaluation in order, if asked for.
        spectrum: the eigenvalues of ``H``, ascending, if asked for.
    """

    x: Any
    fun: Array
    nfev: Array
    step: Array
    evaluations: Array | None
    spectrum: Array | None


class Log(NamedTuple):
    """A history being written, with the last point shown in it."""

    rows: History
    x: Array
    f: Array


def start(record: Record, point: Point, matrix: Array | None) -> Log | None:
    """The log of a run that starts at ``point``; None if nothing is to be kept."""
    if record == Record():
        return None

    def column(length: int, first: Array) -> Array:
        blank = jnp.nan if jnp.issubdtype(first.dtype, jnp.floating) else 0
        return put_row(jnp.full((length, *first.shape), blank, first.dtype), 0, first)

    length = record.iterations + 1
    rows = History(
        column(length, point.x),
        column(length, point.f),
        column(length, jnp.int32(1)),
        column(length, jnp.zeros_like(point.f)),
        column(record.evaluations, point.f) if record.evaluations else None,
        None if matrix is None else column(length, jnp.linalg.eigvalsh(matrix)),
    )
    return Log(rows, point.x, point.f)


def add_evaluation(log: Log | None, index: Array, f: Array, active: Flag) -> Log | None:
    """Note the value of an evaluation."""
    if log is None or log.rows.evaluations is None:
        return log
    values = put_if_room(log.rows.evaluations, index, f, active)
    return log._replace(rows=log.rows._replace(evaluations=values))


def add_iteration(
    log: Log,
    nit: Array,
    point: Point,
    nfev: Array,
    t: Array,
    matrix: Array | None,
    monotone: bool,
    active: Array,
) -> Log:
    """Note an iteration. If ``monotone``, a point above the last one shown repeats that one."""
    shown = active & (point.f <= log.f) if monotone else active
    x, f = select(shown, (point.x, point.f), (log.x, log.f))
    rows = log.rows._replace(
        x=put_if_room(log.rows.x, nit, x, active),
        fun=put_if_room(log.rows.fun, nit, f, active),
        nfev=put_if_room(log.rows.nfev, nit, nfev, active),
        step=put_if_room(log.rows.step, nit, t, active),
    )
    if rows.spectrum is not None:
        rows = rows._replace(
            spectrum=put_if_room(rows.spectrum, nit, jnp.linalg.eigvalsh(matrix), active)
        )
    return Log(rows, x, f)
