"""The minimizers: one start, or a batch of them."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxbfgs._api.options import BatchOptions, Options, takes_options
from jaxbfgs._api.task import build_job
from jaxbfgs._batch.marks import mark_args
from jaxbfgs._batch.program import Job, PerTrial
from jaxbfgs._batch.run import run_many, run_one
from jaxbfgs._derivatives.rule import differentiable
from jaxbfgs._driver.result import Iteration, Result
from jaxbfgs._host.stepping import can_step, run_in_steps
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.function import as_args, parts_of
from jaxbfgs._objective.layout import as_leaves, layout_of, leaves_and_layout


@takes_options
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    key: Any = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool | None = None,
    log: bool | Callable[[str], Any] = False,
    **options: Unpack[Options],
) -> Result:
    """Minimize ``fun(x, *args)``, smooth or not, from ``x0``.

    Args:
        fun: a JAX function with a real scalar value, or ``(value, aux)`` with ``has_aux``.
        x0: an array, a number or a pytree. Integers and lists of numbers become float arrays.
        args: further arguments. New values of the same shapes do not recompile.
        key: a random key, for gradient sampling and ``ties="random"``.
        callback: called after each iteration with the best point so far, as an object with ``x``,
            ``fun``, ``jac``, ``nit``, ``nfev`` and ``aux``. It may raise StopIteration to end the
            run. Not under ``jit`` or ``vmap``.
        progress: whether to show a bar of iterations; by default, on a terminal after a second.
        log: whether to print a line for each iteration and each decision of the solver; or a
            function that takes each line. Not under ``jit`` or ``vmap``.
        **options: see `Options`.

    Returns:
        A `Result`. A numerical failure is a status, never an exception. Its ``x``, ``fun`` and
        ``aux`` have first derivatives, which are NaN where they do not exist.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> result = jaxbfgs.minimize(lambda x: jnp.abs(x - 2).sum(), [0.0, 5.0])
        >>> bool(result.success), result.x.round(3).tolist()
        (True, [2.0, 2.0])
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, or None; got {callback!r}.")
    if not (callable(log) or log is None or isinstance(log, bool | np.bool_)):
        raise TypeError(f"log must be True, False or a function of one line; got {log!r}.")
    write = log if callable(log) else print if log else None
    leaves, layout = leaves_and_layout(x0, "x0")
    job = build_job(fun, layout, leaves, as_args(args), key, options)

    def solve(job: Job, _: None) -> Result:
        # The host waits for an accelerator at each evaluation, so it steps only if it has a part to play.
        watched = callback is not None or write is not None or progress
        calls_back = (part.graph.calls_back for part in parts_of(job.task)[0])
        if can_step(job.task) and (on_cpu() or watched or any(calls_back)):
            with jax.core.eval_context():  # inside a caller's jit too, if nothing depends on it
                return run_in_steps(job, callback, progress, log=write)
        if callback is not None or write is not None:
            raise TypeError(
                f"{'log' if callback is None else 'callback'} "
                "needs an eager call in one process, and this one is under jit or vmap or set_mesh, or "
                "spans several. Call minimize directly, or use history= to see the iterations."
            )
        return run_one(job)

    return differentiable(job, solve, run_one)


@takes_options
def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    key: Any = None,
    **options: Unpack[BatchOptions],
) -> Result:
    """Minimize from every start along the leading axis of ``x0``, on all cores.

    ``key``, ``tol``, ``f_target``, the budgets, ``hess_inv0`` and the numeric fields of ``method``
    may each be one for all trials or one for each.

    Args:
        fun: as in `minimize`; it sees one trial at a time.
        x0: an array or a pytree, with a leading axis of trials in every leaf.
        args: further arguments; see ``in_axes``.
        key: for gradient sampling and ``ties="random"``. Each trial derives its own from a single key.
        **options: see `BatchOptions`.

    Returns:
        A `Result` whose fields have a leading axis; see its ``best()`` and ``summary()``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> samples = jnp.array([[1.0, 2.0, 9.0], [4.0, 5.0, 6.0]])
        >>> medians = jaxbfgs.minimize_batch(
        ...     lambda m, row: jnp.abs(row - m).sum(), jnp.zeros(2), (samples,), in_axes=0
        ... )
        >>> medians.x.round(3).tolist()
        [2.0, 5.0]
    """
    leaves, tree = as_leaves(x0)
    sizes = {leaf.shape[0] if leaf.ndim else None for leaf in leaves}
    if None in sizes or len(sizes) > 1:
        raise ValueError(
            "Every leaf of x0 must have the same leading axis, one entry for each trial; "
            f"got shapes {[leaf.shape for leaf in leaves]}."
        )
    layout, trials = layout_of(leaves, tree, skip=1), leaves[0].shape[0]
    if trials == 0:
        raise ValueError("x0 is empty: its leading axis must hold at least one trial.")
    x0, args = list(map(PerTrial, leaves)), mark_args(args, options["in_axes"], trials)
    job = build_job(fun, layout, x0, args, key, options, trials, options["keep_hess_inv"])
    return solve_batch(job, trials, options)


def solve_batch(job: Job, trials: int, options: BatchOptions, draw: Any = None) -> Result:
    """All trials of a minimization, with derivatives."""

    def run(job: Job, draw: Any = None, progress: bool | None = False) -> Any:
        return run_many(job, trials, options["engine"], options["mesh"], progress, draw)

    return differentiable(
        job, functools.partial(run, progress=options["progress"]), run, trials, draw
    )
