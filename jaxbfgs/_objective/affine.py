"""Finding the entries of a function that are affine in x, from its graph alone.

Each value gets a degree: one number, or an array of them once entries of unlike degree are joined.
An operation with no rule here makes its output nonlinear, so a missing rule costs only a guarantee.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.jaxprs import is_inexact, jaxprs_replay, replay

_CONSTANT, _AFFINE, _NONLINEAR = range(3)
_SUMS = {"add", "add_any", "convert_element_type", "copy", "neg", "sub"}
_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze"}
# These are linear in all their floats together.
_LINEAR = {"cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "reduce_sum", "rev"}
_LINEAR |= {"scatter", "scatter-add", "select_n", "slice", "split", "tile", "transpose", "unstack"}
_PRODUCTS = {"conv_general_dilated", "dot_general"}


def _degree(equation: Any, degrees: Sequence[Any]) -> Any:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    highest = [np.max(each, initial=_CONSTANT) for each in degrees]
    if not any(highest):
        return _CONSTANT
    if not is_inexact(equation.outvars[0].aval):
        return _NONLINEAR
    if name in _SUMS:
        return functools.reduce(np.maximum, degrees)
    if name == "mul":
        return np.minimum(degrees[0] + degrees[1], _NONLINEAR)
    if name == "div":
        return np.where(degrees[1] == _CONSTANT, degrees[0], _NONLINEAR)
    if name in ("concatenate", "stack"):
        shapes = (atom.aval.shape for atom in equation.invars)
        axis = equation.params["dimension" if name == "concatenate" else "axis"]
        return getattr(np, name)(list(map(np.broadcast_to, degrees, shapes)), axis)
    keeps_order = name in _RESHAPES and (name != "reshape" or not equation.params["dimensions"])
    if keeps_order and np.size(degrees[0]) == np.prod(shape):
        return np.reshape(degrees[0], shape)
    if name in _PRODUCTS:
        return min(sum(highest), _NONLINEAR)
    return max(highest) if name in _LINEAR | _RESHAPES else _NONLINEAR


def affine_entries(graph: Graph) -> np.ndarray:
    """For each entry of the graph's one output, whether it is certain to be affine in x."""
    jaxpr, degree = graph.jaxpr, _NONLINEAR

    def apply(equation: Any, *degrees: Any) -> list[Any]:
        return [_degree(equation, degrees)] * len(equation.outvars)

    if jaxprs_replay():
        inputs = [_CONSTANT] * (graph.constants + len(jaxpr.invars))
        inputs[graph.constants] = _AFFINE
        (degree,) = replay(jaxpr, inputs, apply, lambda _: _CONSTANT, enters=lambda _: True)
    return np.broadcast_to(degree <= _AFFINE, jaxpr.outvars[0].aval.shape).ravel()
