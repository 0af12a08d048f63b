"""The minimizers: one start, or a batch of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbfgs import _options
from jaxbfgs._batch import choice, memory
from jaxbfgs._batch.marks import mark_args, marked_operands, own_bytes, per_trial, shape_of
from jaxbfgs._batch.program import SHARED, Batch, Drawn, PerTrial
from jaxbfgs._batch.run import run_many, run_one
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.result import Result
from jaxbfgs._driver.state import Task
from jaxbfgs._host.stepping import Iteration, can_step, run_in_steps
from jaxbfgs._methods.base import Method
from jaxbfgs._objective.function import Objective, make_objective
from jaxbfgs._objective.layout import Layout, as_leaves, layout_of
from jaxbfgs._spec import is_traced

# XLA holds about this many copies of what an evaluation needs, at the several places that evaluate.
_COPIES = 2


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "bfgs",
    tol: Any = None,
    f_target: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    history: int | Record = 0,
    key: Any = None,
    ties: str | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimize ``fun(x, *args)``, smooth or not, from ``x0``.

    Args:
        fun: a JAX function with a real scalar value, or ``(value, aux)`` with ``has_aux``.
        x0: an array, a number or a pytree. Integers and lists of numbers become float arrays.
        args: further arguments. New values of the same shapes do not recompile.
        method: a name such as ``"bfgs"``, ``"lbfgs"`` or ``"hybrid"``, or an object like `BFGS`.
        tol: the accuracy in f, relative to ``1 + |f|``: by default 1e-8 in float64 and 1.2e-5 in
            float32. With 0 the run goes on until rounding stops it.
        f_target: stop as soon as a value is at most this.
        maxiter: the most iterations.
        maxfev: the most evaluations, the first included.
        has_aux: whether ``fun`` returns ``(value, aux)``.
        hess_inv0: the first inverse Hessian, over the flattened ``x0``.
        history: how many iterations to record, or a `Record`.
        key: a random key, for gradient sampling and ``ties="random"``.
        ties: the subgradient on a kink, as in `value_and_subgradient`; by default the method's.
        callback: called after each iteration with the best point so far, as an object with ``x``,
            ``fun``, ``jac``, ``nit``, ``nfev`` and ``aux``. It may raise StopIteration to end the
            run. Not under ``jit`` or ``vmap``.
        progress: whether to show a bar; by default, on a terminal after a second.

    Returns:
        A `Result`. A numerical failure is a status, never an exception.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.abs(x - 2).sum(), [0.0, 5.0])
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [2.0, 2.0])
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, or None; got {callback!r}.")
    options = method, tol, f_target, maxiter, maxfev, has_aux, hess_inv0, history, key, ties
    driver, task, lane = prepare_one(fun, x0, args, *options)
    if not is_traced(*jax.tree.leaves(task)) and can_step(task):
        with jax.core.eval_context():  # inside a caller's jit too, if nothing here depends on it
            return run_in_steps(driver, task, callback, progress)
    if callback is not None:
        raise TypeError(
            "callback needs an eager call in one process, and this one is under jit or vmap or "
            "spans several. Call minimize directly, or use history= to see the iterations."
        )
    return run_one(driver, task, functools.partial(_pool_width, "auto", lane))


def prepare_one(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method = "bfgs",
    tol: Any = None,
    f_target: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    history: int | Record = 0,
    key: Any = None,
    ties: str | None = None,
) -> tuple[Driver, Task, int]:
    """The program and the task for the arguments of `minimize`, and the bytes that they take."""
    leaves, tree = as_leaves(x0)
    layout = layout_of(leaves, tree)
    options = _options.resolve(layout, method, tol, f_target, maxiter, maxfev)
    chosen, settings = _options.map_options(options, _refuse_sweep)
    record = _options.as_record(history, chosen)
    lane, _ = _options.lane_bytes(layout, chosen, record)
    matrix = _options.as_hess_inv0(hess_inv0, layout, chosen.takes_matrix)
    objective = make_objective(fun, layout, args, has_aux, chosen.ties if ties is None else ties)
    data = _key_data(key, chosen, objective)
    if data is not None and data.ndim != 1:
        raise ValueError("key must be a single key; use minimize_batch for several trials.")
    return Driver(record), Task(leaves, objective, chosen, settings, matrix, data, None), lane


def _refuse_sweep(name: str, value: Any) -> Any:
    raise ValueError(f"{name} must be one number; use minimize_batch to give one for each trial.")


def _key_data(key: Any, method: Method, objective: Objective) -> Any:
    data = _options.as_key_data(key)
    return data if method.is_random or objective.ties == "random" else None


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    method: str | Method = "bfgs",
    tol: Any = None,
    f_target: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    history: int | Record = 0,
    key: Any = None,
    ties: str | None = None,
    engine: str = "auto",
    keep_hess_inv: bool = False,
) -> Result:
    """Minimize from every start along the leading axis of ``x0``, on all cores.

    The options of `minimize` apply. ``hess_inv0``, ``key``, ``tol``, ``f_target``, the budgets and
    the numeric fields of ``method`` may each be one for all trials or one for each.

    Args:
        in_axes: for each element of ``args``, 0 if it has a leading axis of trials and None if it
            is shared, as all are by default.
        mesh: a ``jax.sharding.Mesh`` over whose devices to spread the trials.
        progress: whether to show a bar; by default, on a terminal after a second.
        engine: ``"sequence"`` for one trial after another, ``"pool"`` for lock-step, or ``"auto"``.
        keep_hess_inv: whether to return each trial's n x n matrix.

    Returns:
        A `Result` whose fields have a leading axis; see its ``best()`` and ``summary()``.
    """
    leaves, tree = as_leaves(x0)
    sizes = {leaf.shape[0] if leaf.ndim else None for leaf in leaves}
    if None in sizes or len(sizes) > 1:
        raise ValueError(
            "Every leaf of x0 must have the same leading axis, one entry for each trial; "
            f"got shapes {[leaf.shape for leaf in leaves]}."
        )
    layout = layout_of(leaves, tree, skip=1)
    trials = leaves[0].shape[0]
    if trials == 0:
        raise ValueError("x0 is empty: its leading axis must hold at least one trial.")
    return solve_batch(
        fun,
        layout,
        trials,
        [PerTrial(leaf) for leaf in leaves],
        mark_args(args, in_axes, trials),
        mesh=mesh,
        progress=progress,
        method=method,
        tol=tol,
        f_target=f_target,
        maxiter=maxiter,
        maxfev=maxfev,
        has_aux=has_aux,
        hess_inv0=hess_inv0,
        history=history,
        key=key,
        ties=ties,
        engine=engine,
        keep_hess_inv=keep_hess_inv,
    )


def solve_batch(
    fun: Callable[..., Any],
    layout: Layout,
    trials: int,
    x0: list[Any],
    args: tuple[Any, ...],
    draw: Any = None,
    *,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    method: str | Method = "bfgs",
    tol: Any = None,
    f_target: Any = None,
    maxiter: Any = None,
    maxfev: Any = None,
    has_aux: bool = False,
    hess_inv0: Any = None,
    history: int | Record = 0,
    key: Any = None,
    ties: str | None = None,
    engine: str = "auto",
    keep_hess_inv: bool = False,
) -> Result:
    """Run a batch whose inputs are marked as `PerTrial` or `Drawn`, or else are shared."""
    options = _options.resolve(layout, method, tol, f_target, maxiter, maxfev)
    record = _options.as_record(history, options[0])
    lane, kept = _options.lane_bytes(layout, options[0], record)
    matrix = hess_inv0
    if not isinstance(matrix, Drawn):
        matrix = _options.as_hess_inv0(matrix, layout, options[0].takes_matrix, trials)
        matrix = PerTrial(matrix) if np.ndim(matrix) == 3 else matrix

    rule = options[0].ties if ties is None else ties
    objective = make_objective(fun, layout, jax.tree.map(shape_of, args), has_aux, rule)
    operands = marked_operands(objective.operands, args)
    data, index = _key_data(key, options[0], objective), None
    if data is not None and data.ndim > 1:
        data = per_trial("key", data, trials, 2)
    elif data is not None:
        index = PerTrial(np.arange(trials, dtype=np.int32))
    chosen, settings = _options.map_options(options, lambda n, v: per_trial(n, v, trials, 1))
    objective = dataclasses.replace(objective, operands=operands)
    task = Task(x0, objective, chosen, settings, matrix, data, index)

    item = layout.dtype.itemsize
    square = layout.size**2 if keep_hess_inv and chosen.has_matrix else 0
    result = item * (2 * layout.size + square + 4) + kept
    result += memory.size_of([value.aval for value in objective.graph.jaxpr.outvars])
    memory.require(
        lane + trials * result // (1 if mesh is None else jax.process_count()),
        f"A batch of {trials:,} trials",
        "Run fewer trials in each call, or ask for less history and no keep_hess_inv.",
    )
    batch = Batch.of(task, draw)
    width = _pool_width(engine, lane, batch)
    return run_many(
        Driver(record, keep_hess_inv),
        batch,
        trials,
        width,
        result + own_bytes(task),
        mesh,
        progress,
    )


def _pool_width(engine: str, lane: int, batch: Batch) -> int:
    roles: Task = batch.tree.unflatten(batch.roles)
    objective, method = roles.objective, roles.method
    shared = tuple(role == SHARED for role in objective.operands)
    held, suits = choice.survey(objective, shared)
    lane += _COPIES * objective.layout.dtype.itemsize * held
    if engine == "auto" and objective.graph.jaxpr.effects:  # idle lanes would print and call too
        return 0
    return choice.pool_width(engine, lane, suits and method.suits_lockstep)
