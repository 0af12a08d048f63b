"""The derivative rule of a minimization, for one trial or many."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxbfgs._batch import memory
from jaxbfgs._batch.choice import FACTORIZATIONS, lockstep_costs
from jaxbfgs._batch.program import SHARED, Batch, Drawn, Job, PerTrial
from jaxbfgs._batch.run import refuse_derivatives
from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives import double, tangents
from jaxbfgs._derivatives.loop import Examination
from jaxbfgs._derivatives.state import Answer, System
from jaxbfgs._driver.result import Derivative, Result, Status, with_fields
from jaxbfgs._driver.state import Task
from jaxbfgs._methods.baselines import Newton
from jaxbfgs._numerics.arrays import as_int32, generic_direction
from jaxbfgs._numerics.checks import is_traced, unchecked_nans
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.function import parts_of
from jaxbfgs._objective.jaxprs import is_inexact
from jaxbfgs._objective.oracles import has_oracle
from jaxbfgs._objective.sharding import varying_axes

Run = Callable[[Job], Any]

# The n x n matrices of a finished examination, and of one that is running.
_KEPT, _RUNNING = 2, 12
# A second derivative of a piece holds about this many times what an evaluation does.
_COPIES = 4
# The examination runs in double precision, whatever the type of x.
_DOUBLE_BYTES = 8
_ONLY_FIRST = (
    "jaxbfgs gives only first derivatives of a solution. For a second, take differences of the "
    "first, or wrap the inputs in jax.lax.stop_gradient."
)


def differentiable(
    job: Job,
    solve: Callable[[Job, Any], Result],
    run: Run,
    trials: int | None = None,
    draw: Any = None,
    *,
    examine: bool,
) -> Result:
    """``solve(job, draw)`` with derivatives. ``run`` runs another job of as many trials.

    With ``examine`` the result says whether they exist, whether or not they are taken.
    """
    if not isinstance(examine, bool | np.bool_):
        raise TypeError(f"examine must be True or False; got {examine!r}.")
    tree: Any
    leaves, tree = jax.tree.flatten((job.task, draw))
    given = {
        i: leaf.values if isinstance(leaf, PerTrial) else leaf for i, leaf in enumerate(leaves)
    }
    inputs = {place: value for place, value in given.items() if is_traced(value)}
    solve = functools.partial(_solved_by_gradients, solve)
    if not (inputs or examine):
        return solve(job, draw)
    if draw is not None:  # only a derivative reads these
        rows = jax.vmap(draw)(lax.iota("int32", trials or 1))
        inputs |= {i: rows[leaf.position] for i, leaf in given.items() if isinstance(leaf, Drawn)}

    def rebuilt(inputs: dict[int, Any], drawn: bool = False) -> tuple[Job, Any]:
        def marked(place: int, leaf: Any) -> Any:
            if place not in inputs or (isinstance(leaf, Drawn) and not drawn):
                return leaf
            return PerTrial(inputs[place]) if isinstance(leaf, PerTrial | Drawn) else inputs[place]

        task, draw = tree.unflatten(marked(*each) for each in enumerate(leaves))
        return job._replace(task=task), draw

    def examined(inputs: dict[int, Any]) -> tuple[Problem, Result, System]:
        task = rebuilt(inputs, drawn=True)[0].task
        problem, result, system = _examined(task, lambda: solve(*rebuilt(inputs)), run, trials)
        if examine:
            result = with_fields(result, derivative=_status(problem, system, result, trials))
        return problem, result, system

    @jax.custom_jvp
    def solution(inputs: dict[int, Any]) -> Result:
        return examined(inputs)[1] if examine else solve(*rebuilt(inputs))

    def rule(primals: Any, changes: Any) -> tuple[Result, Result]:
        (inputs,), (changes,) = primals, changes
        places = jax.tree.leaves(tree.unflatten(range(len(leaves)))[0].objective)
        moving = {
            index: changes[place]
            for index, place in enumerate(places)
            if place in inputs
            and is_inexact(jax.typeof(inputs[place]))
            and not isinstance(changes[place], SymbolicZero)
        }
        if not moving:
            result = solution(inputs)
            return result, jax.tree.map(_zero_like, result)
        problem, result, system = examined(refuse_derivatives(inputs, _ONLY_FIRST))
        found = _tangents_of(problem, moving, system, result, trials)
        return result, jax.tree.map(lambda a, t: _zero_like(a) if t is None else t, result, found)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(inputs)


def _solved_by_gradients(solve: Callable[[Job, Any], Result], job: Job, draw: Any) -> Result:
    """Only Newton's method needs the user's rules for more than a gradient."""
    parts, rebuild = parts_of(job.task)
    hessian = isinstance(job.task.method, Newton)
    return solve(job._replace(task=rebuild([part.differentiated(hessian) for part in parts])), draw)


def _zero_like(array: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(array).to_tangent_aval())


def _piece_bytes(problem: Problem) -> int:
    """The bytes that a second derivative of one piece holds."""
    bare = (dataclasses.replace(part, operands=(), box=None) for part in parts_of(problem)[0])
    flags = ((True,) * len(part.operands) for part in parts_of(problem)[0])
    held = sum(lockstep_costs(*each)[0] for each in zip(bare, flags, strict=True))
    return _COPIES * _DOUBLE_BYTES * (held + problem.layout.size)


def _block_bytes(problem: Problem) -> int:
    """The bytes that one piece counts for in a block of `tangents.mapped`."""
    # Two large batches of LAPACK calls at once can deadlock the threads of jaxlib 0.10.
    is_serial = on_cpu() and problem.primitives & FACTORIZATIONS
    size = tangents.BLOCK_BYTES if is_serial else _piece_bytes(problem)
    if "cond" in problem.primitives:  # vmap copies what a branch reads
        size += memory.size_of(list(map(jax.typeof, Batch.of(problem).shared)))
    return size


def _examined(
    task: Task, solve: Callable[[], Result], run: Run, trials: int | None
) -> tuple[Problem, Result, System]:
    """Check what can be checked, solve, and find the system that the answer satisfies."""
    problem = task.objective
    problem = problem if isinstance(problem, Problem) else Problem(problem)
    layout, parts = problem.layout, parts_of(problem)[0]
    if any(has_oracle(part.graph) for part in parts):
        raise TypeError(
            "jaxbfgs cannot differentiate the solution for an objective from with_subgradient or "
            "from_callback, which has no derivative in its data. Write it in JAX, or wrap the "
            "inputs in jax.lax.stop_gradient."
        )
    if varying_axes(problem):
        raise TypeError(
            "jaxbfgs cannot differentiate the solution inside a shard_map that checks varying axes. "
            "Pass check_vma=False to it, or use minimize_batch with a mesh."
        )
    matrix = _DOUBLE_BYTES * (layout.size + 1) ** 2
    running = _RUNNING * (matrix + _DOUBLE_BYTES * layout.size * problem.entries // 2)
    memory.require(
        running + _KEPT * (trials or 1) * matrix,
        f"The derivative for {layout.size:,} unknowns"
        + (f" in {trials:,} trials" if trials else ""),
        "Differentiate a smaller problem or batch, or wrap the inputs in jax.lax.stop_gradient.",
    )
    result = solve()
    # The examination proves a minimum by itself, so it may settle what a stalled run left open.
    is_settled = (result.status == Status.STATIONARY) | (result.status == Status.STALLED)
    found = result.x, result.fun, result.multipliers, is_settled
    answer = Answer(
        problem, task.x0, task.settings.tol, *(jax.tree.map(PerTrial, found) if trials else found)
    )
    job = Job(Examination(), answer, running + _piece_bytes(problem), _KEPT * matrix)
    return problem, result, run(job)


def _status(problem: Problem, system: System, result: Result, trials: int | None) -> Array:
    """Kinks and limits are degenerate if a generic change of all the problem's numbers parts them."""
    leaves = [a.values if isinstance(a, PerTrial) else a for a in jax.tree.leaves(problem)]
    moving = {
        index: generic_direction(kind.size, kind.dtype, index).reshape(kind.shape)
        for index, kind in enumerate(map(jax.typeof, leaves))
        if jnp.issubdtype(kind.dtype, jnp.floating)
    }
    if not moving:
        return system.status
    change = _tangents_of(problem, moving, system, result, trials).fun
    is_parted = (system.status == Derivative.EXISTS) & jnp.isnan(change)
    return as_int32(jnp.where(is_parted, Derivative.DEGENERATE, system.status))


def _tangents_of(
    problem: Problem, moving: dict[int, Any], system: System, result: Result, trials: int | None
) -> Result:
    """``moving`` has the tangents of some leaves of the problem, by their index."""
    with unchecked_nans():
        return _tangents(
            Batch.of(problem), moving, system, result, _block_bytes(problem), bool(trials)
        )


@functools.partial(jax.jit, static_argnums=(4, 5))
def _tangents(
    batch: Batch,
    moving: dict[int, Any],
    system: System,
    result: Result,
    piece_bytes: int,
    many: bool,
) -> Result:
    def of_trial(rows: tuple[Any, ...]) -> Result:
        own, own_changes, system, result = rows
        changes = [own_changes.get(index, change) for index, change in moving.items()]
        return double.call(of_problem, batch.task(own), changes, system, result)

    def of_problem(given: Problem, changes: list[Any], system: System, result: Result) -> Result:
        leaves, tree = jax.tree.flatten(given)

        def problem(parameters: Sequence[Any]) -> Problem:
            moved = dict(zip(moving, parameters, strict=True))
            return jax.tree.unflatten(tree, (moved.get(*each) for each in enumerate(leaves)))

        parameters = [leaves[index] for index in moving]
        return tangents.of_result(problem, parameters, changes, system, result, piece_bytes)

    own = {index: change for index, change in moving.items() if batch.roles[index] != SHARED}
    rows = batch.given, own, system, result
    if not many:
        return of_trial(rows)
    trial_bytes = piece_bytes * (result.x.shape[1] + 1)
    trial_bytes += _COPIES * memory.size_of([c for i, c in moving.items() if i not in own])
    return tangents.mapped(of_trial, rows, trial_bytes)
