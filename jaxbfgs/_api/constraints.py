"""From the options ``bounds`` and ``constraints`` to the problem that a constrained run solves."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._api.limits import as_box, as_limits
from jaxbfgs._api.scipy_forms import as_bounds, as_constraint, named
from jaxbfgs._batch.marks import marked_operands, shape_of
from jaxbfgs._batch.program import Drawn, PerTrial
from jaxbfgs._constraints.forms import Constraint
from jaxbfgs._constraints.problem import Problem, Traced, weighted_violation
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._objective.function import Objective, make_objective
from jaxbfgs._objective.graph import Graph, trace
from jaxbfgs._objective.layout import Layout, layout_of
from jaxbfgs._objective.ragged import over_groups
from jaxbfgs._objective.sharding import varying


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
) -> tuple[Graph, Traced, tuple[int, ...]]:
    """The graph of one constraint, its data with their marks, and the shape of its value."""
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
    marked = (PerTrial(limit) if limit.shape != shape else limit for limit in limits)
    return graph, Traced(marked_operands(operands, args), *marked), shape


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
    problem = Problem(objective, None, box, tuple(shape for *_, shape in traced))
    if not (used := [each[:2] for each in traced if all(each[2])]):
        return problem
    graphs, data = zip(*used, strict=True)
    inputs = data, varying(np.zeros(problem.entries + 1, layout.dtype), layout.axes)
    vector = layout_of([np.empty(layout.size, layout.dtype)], jax.tree.structure(0))
    vector = dataclasses.replace(vector, axes=layout.axes)
    violation = functools.partial(weighted_violation, graphs)
    joined = make_objective(violation, vector, jax.tree.map(shape_of, inputs), True, objective.ties)
    operands = marked_operands(joined.operands, inputs)
    joined = dataclasses.replace(joined, operands=operands, box=confined)
    return dataclasses.replace(problem, constraints=joined)
