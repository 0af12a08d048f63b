"""Laying out an objective's data matrices for a CPU, once, before the loop.

A fit multiplies by a tall matrix twice in each evaluation. With its long axis contiguous both
products use full vector instructions, and take half the time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from jaxbfgs._objective.fingerprint import Key
from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.jaxprs import equations, evaluate_equation, jaxprs_replay, replay

# Longer rows fill the vector registers as they are, and a copy of a larger matrix costs memory.
_SHORT, _LONG, _LARGEST = 32, 32, 2**23


def _matrix_side(equation: Any) -> int | None:
    """Which operand is the matrix, if ``equation`` multiplies a narrow matrix by a vector."""
    if equation.primitive.name != "dot_general":
        return None
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    ranks = [atom.aval.ndim for atom in equation.invars]
    if batched or len(contracted) != 1 or sorted(ranks) != [1, 2]:
        return None
    short, long = sorted(equation.invars[ranks.index(2)].aval.shape)
    narrow = 1 < short <= _SHORT and long >= max(_LONG, 4 * short) and short * long <= _LARGEST
    return ranks.index(2) if narrow else None


def _walk(jaxpr: Any, inputs: Sequence[Any], multiply: Callable[..., Any]) -> list[Any]:
    """Evaluate, with None for unknown values, and ``multiply`` for the products of `_matrix_side`."""

    def apply(equation: Any, *operands: Any) -> list[Any]:
        if equation.primitive.name == "jit":
            return _walk(equation.params["jaxpr"], operands, multiply)
        if (side := _matrix_side(equation)) is not None:
            return [multiply(equation, side, list(operands))]
        if any(operand is None for operand in operands):
            return [None] * len(equation.outvars)
        return evaluate_equation(equation, *operands)

    return replay(jaxpr, inputs, apply)


def has_narrow_matrix(graph: Graph) -> bool:
    """Whether `with_long_rows` may have anything to do."""
    if not jaxprs_replay() or graph.jaxpr.effects:
        return False
    return any(_matrix_side(equation) is not None for equation in equations(graph.jaxpr))


def with_long_rows(graph: Graph, operands: tuple[Any, ...]) -> tuple[Graph, tuple[Any, ...]]:
    """The same function, with each narrow matrix that is free of x computed here, and laid wide."""
    if not has_narrow_matrix(graph):
        return graph, operands
    constants, data = operands[: graph.constants], operands[graph.constants :]
    matrices: list[Array | None] = []

    def collect(equation: Any, side: int, inputs: list[Any]) -> Any:
        matrix = inputs[side]
        if inputs[1 - side] is not None:
            matrices.append(None)
            return None if matrix is None else evaluate_equation(equation, *inputs)[0]
        tall = matrix is not None and matrix.shape[0] > matrix.shape[1]
        matrices.append(matrix.T if tall else matrix)
        return None

    _walk(graph.jaxpr, [*constants, None, *data], collect)
    if all(matrix is None for matrix in matrices):
        return graph, operands
    remaining = iter(matrices)

    def multiply(equation: Any, side: int, inputs: list[Any]) -> Any:
        matrix, vector, params = next(remaining), inputs[1 - side], equation.params
        if matrix is None:
            return evaluate_equation(equation, *inputs)[0]
        options = {name: params[name] for name in ("precision", "preferred_element_type")}
        # In any other order XLA would transpose the matrix back, inside the loop.
        pair = (vector, matrix) if len(vector) == len(matrix) else (matrix, vector)
        return lax.dot(*pair, **options)

    def evaluate(x: Array) -> list[Any]:
        return _walk(graph.jaxpr, [*constants, x, *data], multiply)

    closed = jax.make_jaxpr(evaluate)(graph.jaxpr.invars[0].aval)
    return Graph(closed.jaxpr, graph.out_tree, Key((graph.key, "long rows"))), tuple(closed.consts)
