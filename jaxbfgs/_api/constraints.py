"""From the options ``bounds`` and ``constraints`` to the problem that a constrained run solves."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._api.limits import as_box, as_limits, joined
from jaxbfgs._api.scipy_forms import as_bounds, as_constraint, named
from jaxbfgs._batch.marks import marked_operands, shape_of
from jaxbfgs._batch.program import Drawn, PerTrial
from jaxbfgs._constraints.forms import Constraint
from jaxbfgs._constraints.observer import Observer
from jaxbfgs._constraints.problem import Constraints, Problem, joined_values
from jaxbfgs._constraints.sqp import SQP
from jaxbfgs._driver.state import Task
from jaxbfgs._methods.baselines import Newton
from jaxbfgs._methods.bfgs import BFGS
from jaxbfgs._methods.factored import FactoredBFGS
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._objective.affine import affine_entries
from jaxbfgs._objective.comparisons import EXTREMA
from jaxbfgs._objective.function import Objective, make_objective
from jaxbfgs._objective.graph import Graph, trace
from jaxbfgs._objective.layout import Layout, layout_of
from jaxbfgs._objective.ragged import over_groups
from jaxbfgs._searches.weak_wolfe import WeakWolfe

# A function with one of these operations is taken to have kinks. A wrong guess costs only time.
_KINKS = EXTREMA | {"abs", "clamp", "eig", "eigh", "pure_callback", "sort", "svd", "top_k"}


def _as_value(name: str, output: Any, layout: Layout) -> Array:
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return a number or one array; got a {type(output).__name__} that makes "
            "none. Join its parts with jnp.concatenate, or make a constraint of each."
        ) from None
    if value.dtype == bool or jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return real numbers; got {value.dtype}. For g(x) <= 1, return g(x) and "
            "give upper=1."
        )
    return value.astype(layout.dtype)


def _traced(
    name: str, constraint: Constraint, layout: Layout, args: tuple[Any, ...], trials: int | None
) -> tuple[Graph, tuple[Any, ...], list[Any], tuple[int, ...]]:
    """The graph of one constraint, its marked operands, its flat limits and the shape of its value."""
    if constraint.lower is None and constraint.upper is None:
        raise ValueError(
            f"{name} has no limit. Give it lower, upper or both; upper=0 for g(x) <= 0."
        )
    finish, shapes = functools.partial(_as_value, name), jax.tree.map(shape_of, args)
    fun = over_groups(constraint.fun, args)
    graph, operands = trace(fun, layout, shapes, finish, f"The fun of {name}")
    shape = graph.jaxpr.outvars[0].aval.shape
    with np.errstate(all="ignore"):
        limits = as_limits(name, (constraint.lower, constraint.upper), shape, trials)
        limits = [limit.astype(layout.dtype) for limit in limits]
    flat = [
        each.reshape(*each.shape[: each.ndim - len(shape)], math.prod(shape)) for each in limits
    ]
    return graph, marked_operands(operands, args), flat, shape


def _first_start(x0: Any, box: Any, layout: Layout) -> np.ndarray | None:
    """The start of the first trial, within its bounds, as far as it is known before the run."""

    def known(given: Any, otherwise: float) -> Any:
        value = given.values if isinstance(given, PerTrial) else given
        if isinstance(value, Drawn) or is_traced(value):
            return np.full(layout.size, otherwise, layout.dtype)
        return np.ravel(value)[: layout.size]

    if not jax.tree_util.treedef_is_leaf(layout.tree) or layout.dtypes[0].kind == "c":
        return None
    limits = map(known, box or (-np.inf, np.inf), (-np.inf, np.inf))
    return np.clip(known(x0, 1), *limits).astype(layout.dtype).reshape(layout.shapes[0])


def as_problem(
    objective: Objective,
    layout: Layout,
    x0: Any,
    bounds: Any,
    constraints: Any,
    args: tuple[Any, ...],
    trials: int | None,
) -> Problem | None:
    """Check and trace both; None if there are neither. In a batch, the inputs come with their marks."""
    constraints = named(constraints)
    if bounds is None and not constraints:
        return None
    box = None if bounds is None else as_box(as_bounds(bounds, layout), layout, trials)
    # Only the rules for ties evaluate beside the point that they are given.
    confined = None if objective.ties == "autodiff" else box
    start = _first_start(x0, box, layout)
    traced = [
        _traced(name, as_constraint(name, each, layout, start), layout, args, trials)
        for name, each in constraints.items()
    ]
    objective = dataclasses.replace(objective, box=confined)
    shapes = tuple(shape for *_, shape in traced)
    if not (used := [each[:3] for each in traced if all(each[3])]):
        return Problem(objective, box=box, shapes=shapes)
    graphs, data, limits = zip(*used, strict=True)
    vector = layout_of([np.empty(layout.size, layout.dtype)], jax.tree.structure(0))
    vector = dataclasses.replace(vector, axes=layout.axes)
    values, inputs = functools.partial(joined_values, graphs), (data,)
    whole = make_objective(values, vector, jax.tree.map(shape_of, inputs), True, objective.ties)
    operands = marked_operands(whole.operands, inputs)
    functions = Constraints(operands, whole.graph, whole.layout, whole.ties, confined, graphs)
    lower, upper = (joined(layout.dtype, *side) for side in zip(*limits, strict=True))
    linear = np.concatenate(list(map(affine_entries, graphs)))
    return Problem(objective, functions, box, (lower, upper), linear, shapes)


def constrained(task: Task, problem: Problem, multipliers: Any) -> Task:
    """``task`` with the ``problem``. Under constraints, BFGS with its safeguards is `SQP`."""
    method: Any = task.method
    settings: Any = task.settings
    if isinstance(method, Newton):
        raise ValueError("method='newton' takes no bounds or constraints; use 'bfgs'.")
    linearizes = problem.constraints is not None and type(method) in (BFGS, FactoredBFGS)
    linearizes = linearizes and method.safeguards and isinstance(method.line_search, WeakWolfe)
    projects = problem.box is not None and not linearizes
    is_smooth = linearizes and not problem.primitives & _KINKS
    return task._replace(
        objective=problem,
        method=SQP(rows=problem.rows, line_search=method.line_search) if linearizes else method,
        settings=settings._replace(f_target=np.array(-np.inf, problem.layout.dtype)),
        observer=Observer(settings.f_target, multipliers, linearizes, projects, is_smooth),
    )
