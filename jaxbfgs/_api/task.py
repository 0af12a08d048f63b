"""From the arguments of a minimization to the job that runs it, for one trial or many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbfgs._api import inputs
from jaxbfgs._api.constraints import as_problem, constrained
from jaxbfgs._api.limits import joined
from jaxbfgs._api.options import Options
from jaxbfgs._batch import choice, memory
from jaxbfgs._batch.marks import marked_operands, per_trial, shape_of
from jaxbfgs._batch.program import SHARED, Batch, Drawn, Job, PerTrial
from jaxbfgs._constraints.loop import ConstrainedDriver
from jaxbfgs._driver import samples
from jaxbfgs._driver.history import Record
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.state import Settings, Task, default_tol
from jaxbfgs._driver.warm import WarmMatrix
from jaxbfgs._methods import as_method
from jaxbfgs._methods.lbfgs import LBFGS
from jaxbfgs._methods.protocol import Method
from jaxbfgs._methods.rescaled import restartable
from jaxbfgs._numerics.checks import require
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.function import make_objective, parts_of
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.ragged import is_ragged, over_groups
from jaxbfgs._objective.sharding import varying_axes

# The stopping test runs once an iteration gains this share of the tolerance.
_TRIGGER = 0.002
# At a kink an iteration gains about 1/n of the gap, so past this size that share falls as 1/n. For
# a method with a matrix it falls as 1/n^2, since a test that comes too early then costs as much as
# the whole run.
_TRIGGER_SIZE = 50
# XLA holds about this many copies of what an evaluation needs, at the several places that evaluate.
_COPIES = 2
# A run holds about this many arrays of the size of the Jacobian of its constraints and bounds.
_JACOBIANS = 12
_FEWER = "Join many constraints into their maximum, or with many bounds use method='lbfgs'."
_LIMITED = "Use method='lbfgs' if it is smooth, or method='limited-hybrid'. Both need O(n)."


def build_job(
    fun: Callable[..., Any],
    layout: Layout,
    x0: Any,
    args: tuple[Any, ...],
    key: Any,
    options: Options,
    trials: int | None = None,
    keep_hess_inv: bool = True,
    returned: int | None = None,
) -> Job:
    """Check the options and trace ``fun``. The job's points are vectors, whatever the ``layout``.

    ``x0`` is the leaves of one start. In a batch it is the marked vectors, ``args`` have their
    marks too, and the results of ``returned`` trials must fit.
    """
    if trials is None:
        x0 = layout.to_vector(x0)
        if any(map(is_ragged, jax.tree.leaves(args))):
            raise TypeError("args has a Ragged, with data for many trials; use minimize_batch.")

    def mark(name: str, values: Any, rank: int) -> Any:
        if np.ndim(values) <= rank:
            return values
        if trials is None:
            one = "a single key" if name == "key" else "one number"
            raise ValueError(
                f"{name} must be {one}; use minimize_batch to give one for each trial."
            )
        return per_trial(name, values, trials, rank + 1)

    def mark_option(path: Any, values: Any) -> Any:
        name = getattr(path[-1], "name", "method" + jax.tree_util.keystr(path[1:]))
        return mark(name, values, 0)

    method, settings = jax.tree.map_with_path(mark_option, method_and_settings(layout, options))
    record = options["history"]
    record = record if isinstance(record, Record) else Record(record)
    if record.spectrum and not method.has_matrix:
        name = type(method).__name__
        raise ValueError(f"history asks for the spectrum, but {name} has no matrix.")
    lane, recorded = lane_bytes(layout, method, record)
    matrix, warm = options["hess_inv0"], options["warm_start"]
    if matrix is None and warm is not None and warm.hess_inv is not None and method.has_matrix:
        H, f = (inputs.as_array(each, layout.dtype) for each in (warm.hess_inv, warm.fun))
        matrix = WarmMatrix(mark("warm_start", H, 2), mark("warm_start", f, 0))
    elif not isinstance(matrix, Drawn):
        matrix = mark(
            "hess_inv0", inputs.as_hess_inv0(matrix, layout, method.takes_matrix, trials), 2
        )

    layout = dataclasses.replace(layout, axes=layout.axes | varying_axes((key, method, settings)))
    ties = method.ties if options["ties"] is None else options["ties"]
    shapes = jax.tree.map(shape_of, args)
    objective = make_objective(over_groups(fun, args), layout, shapes, options["has_aux"], ties)
    operands, structured = marked_operands(objective.operands, args), objective.layout
    objective = dataclasses.replace(objective, operands=operands, layout=structured.flat())
    key = inputs.as_key_data(key)
    key = mark("key", key, 1) if method.is_random or ties == "random" else None
    shares_key = trials is not None and key is not None and not isinstance(key, PerTrial)

    square = layout.size**2 if keep_hess_inv and method.has_matrix else 0
    result = layout.dtype.itemsize * (2 * layout.size + square + 4) + recorded
    result += memory.size_of([value.aval for value in objective.graph.jaxpr.outvars])
    if trials is not None:
        memory.require_batch(lane, (returned or trials) * result // jax.process_count(), trials)
    number = PerTrial(np.arange(trials or 0, dtype=np.int32)) if shares_key else None
    task = Task(x0, objective, method.traced(layout), settings, matrix, key, number)
    program: Any = Driver(record, keep_hess_inv)
    limits = options["bounds"], options["constraints"]
    problem = as_problem(objective, structured, x0, *limits, args, trials)
    if problem is not None:
        entries, known = problem.entries, None
        if warm is not None and entries:
            lead = np.shape(warm.status)
            if tuple(np.shape(each)[len(lead) :] for each in warm.multipliers) == problem.shapes:
                known = joined(
                    layout.dtype, *(each.reshape(*lead, -1) for each in warm.multipliers)
                )
        program, task = ConstrainedDriver(record, keep_hess_inv), constrained(task, problem, known)
        rows = problem.rows if task.observer.linearizes else entries
        jacobians = _JACOBIANS * layout.dtype.itemsize * rows * layout.size
        memory.require(
            lane := lane + jacobians, f"A Jacobian of {rows:,} constraints and bounds", _FEWER
        )
        result += layout.dtype.itemsize * (2 * entries + 2) + 2 * layout.size
    return Job(program, task, lane, result, functools.partial(pool_lanes, lane))


def default_iterations(size: int) -> int:
    """The budget of a run. With hundreds of unknowns, BFGS needs 5 to 50 iterations for each."""
    return min(10_000 + 200 * size, 82_000 + 40 * size, inputs.UNLIMITED // 100)


def method_and_settings(layout: Layout, options: Options) -> tuple[Method, Settings]:
    """The checked method and settings, with their numbers as arrays of the working type."""
    method, dtype = as_method(options["method"]), layout.dtype
    tol, f_target = options["tol"], options["f_target"]
    maxiter, maxfev = options["maxiter"], options["maxfev"]
    iterations = method.stages * default_iterations(layout.size)
    if maxfev is None:
        maxfev = 10 * iterations if maxiter is None else inputs.UNLIMITED
    elif maxiter is None:
        maxiter = inputs.as_budget("maxfev", maxfev, 1)
    maxiter = inputs.as_budget("maxiter", iterations if maxiter is None else maxiter, 0)
    default, as_float = default_tol(layout.eps), functools.partial(inputs.as_array, dtype=dtype)
    given = inputs.as_tol(default if tol is None else tol, dtype)
    f_target = -np.inf if f_target is None else f_target
    require(lambda f: ~np.isnan(f), "f_target must be a number or None", f_target=f_target)
    trigger = _TRIGGER * min(_TRIGGER_SIZE / layout.size, 1) ** (1 + method.is_dense)
    settings = Settings(
        tol=as_float(given + as_float(given == 0) * default),
        trigger=as_float(trigger * given),
        f_target=as_float(f_target),
        target_margin=as_float(100 * default if tol is None else 0),
        maxiter=maxiter,
        maxfev=inputs.as_budget("maxfev", maxfev, 1),
        convex=inputs.as_flag("convex", options["convex"]),
    )
    if isinstance(method, LBFGS):
        method = method.with_memory_for(maxiter)
    return jax.tree.map(as_float, method, is_leaf=lambda node: type(node) is list), settings


def lane_bytes(layout: Layout, method: Method, record: Record) -> tuple[int, int]:
    """The bytes that one running trial takes, and those of its history; refuses what cannot fit."""
    size, item = layout.size, layout.dtype.itemsize
    rows = samples.capacity(size, method.is_dense)
    running = item * (restartable(method).footprint(size) + (8 * rows + 24) * size)
    cure = _LIMITED if method.is_dense else "Lower the method's memory."
    memory.require(running, f"{type(method).__name__} on an x0 of {size:,} numbers", cure)
    kept = item * (record.iterations * ((1 + record.spectrum) * size + 3) + record.evaluations)
    memory.require(running + 2 * kept, "This history", "Ask for a shorter one.")
    return running + 2 * kept, kept


def pool_lanes(lane: int, engine: str, batch: Batch) -> int:
    """The width of the pool for trials of ``lane`` bytes, or 0 for trials in sequence."""
    roles: Task = batch.tree.unflatten(batch.roles)
    suits = False
    for objective in parts_of(roles)[0]:
        if engine == "auto" and objective.graph.jaxpr.effects:
            return 0  # idle lanes would print and call too
        shared = tuple(role == SHARED for role in objective.operands)
        bare = dataclasses.replace(objective, operands=(), box=None)
        held, gains = choice.lockstep_costs(bare, shared)
        copies = _COPIES if on_cpu() else 1  # a GPU's compiler fuses more
        lane, suits = lane + copies * objective.layout.dtype.itemsize * held, suits or gains
    return choice.pool_width(engine, lane, suits and roles.method.suits_lockstep)
