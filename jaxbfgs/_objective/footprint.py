"""How many numbers an evaluation holds at once."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.extend.core as jex

from jaxbfgs._objective.function import Objective


def peak_elements(objective: Objective, shared: Collection[int], form: Callable[[Any], Any]) -> int:
    """The peak for a value and a gradient in this ``form``, less what only ``shared`` operands need.

    Reverse mode keeps what each step of a simulation computed, which may dwarf any one value.
    """
    graph = objective.graph
    x = jax.ShapeDtypeStruct((objective.layout.size,), objective.layout.dtype)

    def evaluate(x: Any, *operands: Any) -> Any:
        return dataclasses.replace(objective, operands=operands).evaluate(x, x, jax.random.key(0))

    avals = (v.aval for v in (*graph.jaxpr.constvars, *graph.jaxpr.invars[1:]))
    jaxpr = jax.make_jaxpr(form(evaluate))(x, *avals).jaxpr
    return _peak(jaxpr, {v for i, v in enumerate(jaxpr.invars, -1) if i not in shared})


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _peak(jaxpr: Any, own: set[Any]) -> int:
    """The most entries alive at once among the values computed from the variables in ``own``."""
    reads = [[a for a in each.invars if not isinstance(a, jex.Literal)] for each in jaxpr.eqns]
    last = {variable: step for step, read in enumerate(reads) for variable in read}
    last |= {a: len(reads) for a in jaxpr.outvars if not isinstance(a, jex.Literal)}
    freed = [0] * (len(reads) + 1)
    alive = peak = 0
    for step, (equation, read) in enumerate(zip(jaxpr.eqns, reads, strict=True)):
        if not own.isdisjoint(read):
            own.update(equation.outvars)
            for variable in equation.outvars:
                freed[last.get(variable, step)] += _size(variable)
            inner = (_peak(j, set(j.invars)) for j in jex.jaxprs_in_params(equation.params))
            made = sum(map(_size, equation.outvars))
            peak, alive = max(peak, alive + max(made, *inner, 0)), alive + made
        alive -= freed[step]
    return peak
