"""Laying out an objective's data matrices for a CPU, once, before the loop.

A fit multiplies by a tall matrix twice in each evaluation. With its long axis contiguous both
products use full vector instructions, and take half the time.
"""

from typing import Any

import jax
from jax import Array, lax

from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.jaxprs import equations, evaluate_equation, jaxprs_replay, replay
from jaxbfgs._objective.snapshot import Key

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


def _is_open(call: Any) -> bool:
    return bool(call.params["name"] != "eigvalsh")  # its name permits a substitute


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

    def ahead(equation: Any, *inputs: Any) -> list[Any]:
        """Compute what is free of x. None stands for the rest."""
        known = all(each is not None for each in inputs)
        if (side := _matrix_side(equation)) is not None:
            matrix = inputs[side] if inputs[1 - side] is None else None
            tall = matrix is not None and matrix.shape[0] > matrix.shape[1]
            matrices.append(inputs[side].T if tall else matrix)
        return evaluate_equation(equation, *inputs) if known else [None] * len(equation.outvars)

    replay(graph.jaxpr, [*constants, None, *data], ahead, enters=_is_open)
    if all(matrix is None for matrix in matrices):
        return graph, operands
    remaining = iter(matrices)

    def multiply(equation: Any, *inputs: Any) -> list[Any]:
        side = _matrix_side(equation)
        if side is None or (matrix := next(remaining)) is None:
            return evaluate_equation(equation, *inputs)
        options = {name: equation.params[name] for name in ("precision", "preferred_element_type")}
        # In any other order XLA would transpose the matrix back, inside the loop.
        vector = inputs[1 - side]
        pair = (vector, matrix) if len(vector) == len(matrix) else (matrix, vector)
        return [lax.dot(*pair, **options)]

    def evaluate(x: Array) -> list[Any]:
        return replay(graph.jaxpr, [*constants, x, *data], multiply, enters=_is_open)

    closed = jax.make_jaxpr(evaluate)(graph.jaxpr.invars[0].aval)
    return Graph(closed.jaxpr, graph.out_tree, Key((graph.key, "long rows"))), tuple(closed.consts)
