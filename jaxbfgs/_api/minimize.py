"""The minimizers: one start, or a batch of them."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from jaxbfgs._api.batch import solve_batch
from jaxbfgs._api.options import BatchOptions, Options, takes_options
from jaxbfgs._api.starts import batch_starts, require_x0, takes_only_whole, warm_leaves
from jaxbfgs._api.task import build_job
from jaxbfgs._batch.marks import mark_args
from jaxbfgs._batch.program import Job
from jaxbfgs._batch.run import run_one
from jaxbfgs._derivatives.rule import differentiable
from jaxbfgs._driver.result import Iteration, Result, with_points
from jaxbfgs._host.stepping import can_step, run_in_steps
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.function import as_args, parts_of
from jaxbfgs._objective.layout import leaves_and_layout


@takes_options
def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    args: Any = (),
    *,
    key: Any = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool | None = None,
    log: bool | Callable[[str], Any] = False,
    examine: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Minimize ``fun(x, *args)``, smooth or not, from ``x0``.

    Args:
        fun: a JAX function with a real scalar value, or ``(value, aux)`` with ``has_aux``.
        x0: an array, a number or a pytree. Integers and lists of numbers become float arrays.
            With ``warm_start`` it may be None.
        args: further arguments. New values of the same shapes do not recompile.
        key: a random key, for gradient sampling and ``ties="random"``.
        callback: called after each iteration with the best point so far, as an object with ``x``,
            ``fun``, ``jac``, ``nit``, ``nfev`` and ``aux``. It may raise StopIteration to end the
            run. Not under ``jit`` or ``vmap``.
        progress: whether to show a bar of iterations; by default, on a terminal after a second.
        log: whether to print a line for each iteration and each decision of the solver; or a
            function that takes each line. Not under ``jit`` or ``vmap``.
        examine: whether to say in ``result.derivative`` if the solution has a derivative.
        **options: see `Options`.

    Returns:
        A `Result`. A numerical failure is a status, and not an exception. Its ``x``, ``fun`` and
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
    if (warm := options["warm_start"]) is None:
        leaves, layout = leaves_and_layout(require_x0(x0), "x0")
    else:
        leaves, layout = warm_leaves(warm, x0)
        if np.ndim(warm.status):
            raise ValueError("warm_start is a batch. Pick one trial of it, or use minimize_batch.")
    job = build_job(fun, layout, leaves, as_args(args), key, options)

    def solve(job: Job, _: None) -> Result:
        # Stepping from the host waits for an accelerator at each evaluation. So there it is used
        # only for a run that must call Python.
        watched = callback is not None or write is not None or progress
        calls_back = (part.graph.calls_back for part in parts_of(job.task)[0])
        if can_step(job.task) and (on_cpu() or watched or any(calls_back)):
            with jax.core.eval_context():  # inside a caller's jit too, if nothing depends on it
                return run_in_steps(job, layout, callback, progress, log=write)
        if callback is not None or write is not None:
            raise TypeError(
                f"{'log' if callback is None else 'callback'} "
                "needs an eager call in one process, and this one is under jit or vmap or set_mesh, or "
                "spans several. Call minimize directly, or use history= to see the iterations."
            )
        return run_one(job)

    return with_points(differentiable(job, solve, run_one, examine=examine), layout)  # type: ignore[no-any-return]


@takes_options
def minimize_batch(
    fun: Callable[..., Any],
    x0: Any = None,
    args: Any = (),
    *,
    key: Any = None,
    shared_x0: bool | None = None,
    **options: Unpack[BatchOptions],
) -> Result:
    """Minimize from many starts, or for many data sets, on all cores.

    ``key``, ``tol``, ``f_target``, the budgets, ``hess_inv0`` and the numeric fields of ``method``
    may each be one for all trials or one for each.

    Args:
        fun: as in `minimize`; it sees one trial at a time.
        x0: an array or a pytree, with a leading axis of trials in every leaf; or one start for all,
            if ``args`` differ by trial. With ``warm_start`` it may be None.
        args: further arguments; see ``in_axes``, and `Ragged` for data sets of different lengths.
        key: for gradient sampling and ``ties="random"``. Each trial derives its own from a single key.
        shared_x0: whether ``x0`` is one start for all. By default it is if it cannot be one for each;
            so say it if a start may have as many entries as there are trials.
        **options: see `BatchOptions`.

    Returns:
        A `Result` whose fields have a leading axis; see its ``best()`` and ``to_frame()``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> samples = jnp.array([[1.0, 2.0, 9.0], [4.0, 5.0, 6.0]])
        >>> medians = jaxbfgs.minimize_batch(
        ...     lambda m, row: jnp.abs(row - m).sum(), 0.0, (samples,), in_axes=0
        ... )
        >>> medians.x.round(3).tolist()
        [2.0, 5.0]
    """
    args = as_args(args)  # narrows NumPy's arrays once, though they are both counted and marked

    def solve(shared: bool | None) -> Result:
        starts, layout = batch_starts(x0, args, shared, options)
        marked = mark_args(args, options["in_axes"], trials := len(starts.values))
        return solve_batch(fun, layout, starts, marked, key, options, trials)

    try:
        return solve(shared_x0)
    except (TypeError, ValueError, IndexError):
        is_open = shared_x0 is None and options["warm_start"] is None
        if not (is_open and takes_only_whole(fun, x0, args, options)):
            raise
    return solve(True)
