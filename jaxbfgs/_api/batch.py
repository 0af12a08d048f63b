"""What `minimize_batch` and `random_trials` share: from marked inputs to the results."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbfgs._api.options import BatchOptions
from jaxbfgs._api.task import build_job
from jaxbfgs._batch.outputs import keeping_results
from jaxbfgs._batch.program import Drawn, Job, PerTrial
from jaxbfgs._batch.run import run_many
from jaxbfgs._batch.selection import blank_for, checked_index, where_trials
from jaxbfgs._derivatives.rule import differentiable
from jaxbfgs._driver.result import Derivative, Result, Status, with_fields, with_points
from jaxbfgs._numerics.arrays import get_row
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._numerics.records import pytree_dataclass
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.ragged import packed


@pytree_dataclass
class _Renumbered:
    """A draw that maps a trial's place in a selection to its number in the whole batch."""

    draw: Any
    numbers: Any

    def __call__(self, place: Array) -> Any:
        return self.draw(get_row(self.numbers, place))


def _numbers(only: Any, trials: int) -> np.ndarray:
    if is_traced(only):
        raise TypeError("only must be known before the run, so it cannot be traced.")
    (index,) = checked_index([*only] if isinstance(only, tuple) else only, (trials,), "only")
    numbers = np.arange(trials, dtype=np.int32)[index]
    if not numbers.size or numbers.ndim > 1:
        raise ValueError(f"only must pick one trial, or a list of at least one; got {only!r}.")
    return numbers  # type: ignore[no-any-return]


def _picked(leaf: Any, numbers: np.ndarray) -> Any:
    return PerTrial(leaf.values[numbers]) if isinstance(leaf, PerTrial) else leaf


def _starts(job: Job, draw: Any, trials: int) -> Any:
    if isinstance(x0 := job.task.x0, Drawn):
        return drawn(draw, np.arange(trials, dtype=np.int32), x0.position + 1)[x0.position]
    return jax.lax.stop_gradient(x0.values) if is_traced(x0.values) else x0.values


@functools.partial(jax.jit, static_argnums=2)
def drawn(draw: Any, numbers: Any, first: int | None = None) -> list[Array]:
    """The leaves, or the ``first`` few, that ``draw`` gives for the trials with these ``numbers``."""
    leaves = jax.vmap(draw)(numbers.ravel())[:first]
    return [leaf.reshape(numbers.shape + leaf.shape[1:]) for leaf in leaves]


def _unsolved(results: Result, mask: Any, status: Status, x: Any) -> Result:
    """``results`` with this status and this point for the trials of ``mask``."""
    found = results.derivative
    return with_fields(
        results,
        x=where_trials(mask, x, results.x),
        status=where_trials(mask, status, results.status),
        success=where_trials(mask, False, results.success),
        derivative=None if found is None else where_trials(mask, Derivative.UNSOLVED, found),
    )


def solve_batch(
    fun: Callable[..., Any],
    layout: Layout,
    x0: Any,
    args: tuple[Any, ...],
    key: Any,
    options: BatchOptions,
    trials: int,
    draw: Any = None,
) -> Result:
    """Solve all trials, or those that ``only`` picks, and give the results derivatives."""
    args, empty = packed(args, PerTrial)
    numbers = None if options["only"] is None else _numbers(options["only"], trials)
    count, keep = trials if numbers is None else numbers.size, options["keep_hess_inv"]
    if keep is None:
        keep = options["warm_start"] is not None and options["warm_start"].hess_inv is not None
    job = build_job(fun, layout, x0, args, key, options, trials, keep, count)
    if numbers is not None:
        job = job._replace(task=jax.tree.map(lambda a: _picked(a, numbers.ravel()), job.task))
        draw = draw and _Renumbered(draw, numbers.ravel())
        empty = None if empty is None else empty[numbers.ravel()]

    def run(job: Job, draw: Any = None, progress: bool | None = False) -> Any:
        return run_many(job, count, options["engine"], options["mesh"], progress, draw)

    def returned(results: Result, job: Job, draw: Any) -> Result:
        if empty is not None:
            starts = _starts(job, draw, count)
            results = jax.tree.map(lambda a: where_trials(empty, blank_for(a), a), results)
            results = jax.device_put(_unsolved(results, empty, Status.EMPTY, starts))
        results = results if numbers is None or numbers.ndim else results[0]
        return with_points(results, layout)  # type: ignore[no-any-return]

    def solve(job: Job, draw: Any) -> Any:
        def stopped(results: Result, missing: np.ndarray) -> Result:
            x = where_trials(missing, _starts(job, draw, count), results.x)
            results = _unsolved(results, missing | (results.status < 0), Status.STOPPED, x)
            return returned(jax.device_put(results), job, draw)

        with keeping_results(stopped):
            return run(job, draw, options["progress"])

    return returned(
        differentiable(job, solve, run, count, draw, examine=options["examine"]), job, draw
    )
