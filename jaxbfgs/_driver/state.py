"""The inputs and the state of a run, and the bookkeeping of each evaluation and iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._arrays import Flag, as_key, both, count, select
from jaxbfgs._driver import history
from jaxbfgs._methods.base import Context, Method
from jaxbfgs._objective.function import Objective, Point


class Settings(NamedTuple):
    """When to stop."""

    tol: Array
    trigger: Array  # the relative gain of an iteration below which the stopping test runs
    f_target: Array
    grace: Array  # the test waits while f_target is within this relative distance
    maxiter: Array
    maxfev: Array


class Task(NamedTuple):
    """The inputs of one trial."""

    x0: list[Array]
    objective: Objective
    method: Method
    settings: Settings
    hess_inv0: Array | None
    key: Array | None  # raw key data, if anything is random
    number: Any  # the trial's number, if the key is shared

    def context(self) -> Context:
        """What the method sees of the task."""
        key = None if self.key is None else as_key(self.key, self.number)
        return Context(self.objective, self.hess_inv0, key)


class Tally(NamedTuple):
    """What every evaluation updates."""

    best: Point
    aux: Any
    lowest: Array  # the least value seen; unlike best.f it may be minus infinity
    nfev: Array
    log: history.Log | None


class Watch(NamedTuple):
    """What the stopping test remembers between its runs."""

    x0: Array
    top: Array  # the highest value at a start or restart
    steepest: Array  # the longest gradient at a start or restart
    halt: Array  # the value that ends the run: f_target, or one so low that f is unbounded
    due: Array  # the first iteration at which the test may run again
    tested: Array  # the iterate's value at the last test
    restarted: Array  # the best value at the last restart
    fruitless: Array  # restarts in a row that gained nothing
    stationarity: Array  # from the last test, while that still describes the best point


class Run(NamedTuple):
    """The state of one trial."""

    status: Array  # a Status, or the batch layer's RUNNING or WAITING
    failed: Array  # whether the method can go no further
    nit: Array
    state: Any  # the method's
    tally: Tally
    samples: Array  # a ring of recent evaluations, each row (x, g, f), and a last row for scratch
    watch: Watch


def evaluate(task: Task, x: Array, direction: Array, nfev: Array) -> tuple[Point, Any]:
    """Evaluation number ``nfev``, counted from zero."""
    key = None
    if task.objective.ties == "random":
        key = jax.random.fold_in(task.context().key, nfev)  # type: ignore[arg-type]
    return task.objective.evaluate(x, direction, key)


def measure(
    task: Task, tally: Tally, x: Array, direction: Array, active: Flag = True
) -> tuple[Tally, Point]:
    """Evaluate at ``x``, and count it if ``active``."""
    point, aux = evaluate(task, x, direction, tally.nfev)
    lower = both(active, point.f < tally.lowest)
    best, aux = select(lower & (point.f > -jnp.inf), (point, aux), (tally.best, tally.aux))
    log = history.add_evaluation(tally.log, tally.nfev, point.f, active)
    lowest = jnp.where(lower, point.f, tally.lowest)
    return Tally(best, aux, lowest, tally.nfev + count(active), log), point


def may_evaluate(task: Task, watch: Watch, tally: Tally) -> Array:
    """Whether the budget and the target leave a reason to evaluate again."""
    return (tally.lowest > watch.halt) & (tally.nfev < task.settings.maxfev)


def count_iteration(task: Task, run: Run, point: Point, t: Array, active: Array) -> Run:
    """Count an iteration that ended at ``point``, if ``active``."""
    nit, log, method = run.nit + count(active), run.tally.log, task.method
    if log is not None:
        matrix = None if log.rows.spectrum is None else method.hess_inv(run.state)
        nfev = run.tally.nfev
        log = history.add_iteration(log, nit, point, nfev, t, matrix, method.safeguards, active)
    return run._replace(nit=nit, tally=run.tally._replace(log=log))


def as_sample(point: Point) -> Array:
    """``point`` as a row of ``Run.samples``."""
    return jnp.concatenate([point.x, point.g, point.f[None]])
