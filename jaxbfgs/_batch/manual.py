"""Running a solver inside a caller's ``shard_map``, which checks the axes that each value varies along.

A loop must carry the same type throughout, and ours begin with constants. So the solver is traced
without its objective, and then replayed with every value typed as the unknowns are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxbfgs._objective.function import parts_of
from jaxbfgs._objective.graph import kind_of
from jaxbfgs._objective.jaxprs import CONTAINERS, evaluate_equation, replay, replay_within
from jaxbfgs._objective.placeholder import REQUEST, Placeholder, answer
from jaxbfgs._objective.sharding import varying, varying_axes


def on_each_device(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, also if some of them differ from device to device."""
    objectives, rebuild = parts_of(args)
    if not (varying_axes(args) or any(part.layout.axes for part in objectives)):
        return function(*args)
    bare = rebuild([Placeholder.of(*each) for each in enumerate(objectives)])
    axes = varying_axes(bare).union(*(part.layout.axes for part in objectives))
    if any(part.layout.axes != axes for part in objectives):
        raise TypeError(
            f"Some inputs differ along the mesh axes {sorted(axes)}, but the start and the value "
            "of the function do not. Pass jax.lax.pcast(start, axes, to='varying')."
        )

    def typed(values: Sequence[Any]) -> list[Any]:
        return [varying(each, axes) for each in values]

    def apply(equation: Any, *inputs: Any) -> Sequence[Any]:
        if equation.primitive is REQUEST:
            question = equation.params["question"]
            return answer(objectives[question.part], question, *typed(inputs))
        if equation.primitive.name in CONTAINERS:
            return replay_within(equation, typed(inputs), apply, typed)
        return evaluate_equation(equation, *typed(inputs))

    leaves, tree = jax.tree.flatten(bare)
    structs = (jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in map(kind_of, leaves))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, structs))
    return jax.tree.unflatten(jax.tree.structure(shapes), typed(replay(closed, leaves, apply)))
