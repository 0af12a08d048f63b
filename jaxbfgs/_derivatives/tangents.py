"""The derivative of one trial's result: linear in the tangents of its parameters.

Across the kinks and limits the minimizer moves so that their equations keep holding, and along them so
that the weighted gradient of the pieces stays zero. The least value changes as their weighted value does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._constraints.problem import Problem
from jaxbfgs._derivatives import undefined
from jaxbfgs._derivatives.lagrangian import Lagrangian
from jaxbfgs._derivatives.state import System
from jaxbfgs._derivatives.undefined import Lagrangians, Map, Parameters
from jaxbfgs._driver.result import Result
from jaxbfgs._numerics.arrays import dot, matmul
from jaxbfgs._objective.comparisons import with_consistent_comparisons
from jaxbfgs._objective.jaxprs import is_inexact

# Pieces, and trials, are differentiated together as far as they fit in this many bytes.
BLOCK_BYTES = 2**26


def mapped(function: Callable[[Any], Any], rows: Any, row_bytes: int) -> Any:
    """``vmap``, in blocks that reverse mode computes again rather than keeps."""
    block = max(BLOCK_BYTES // row_bytes, 1)
    if block >= len(jax.tree.leaves(rows)[0]):
        return jax.vmap(function)(rows)
    return lax.map(jax.checkpoint(function), rows, batch_size=block)


def _only_if(defined: Array, tangents: Any) -> Any:
    """Zero unless ``defined``. On inputs and outputs, it keeps a failed trial's NaN out of both modes."""
    return jax.tree.map(lambda each: jnp.where(defined, each, 0), tangents)


def _unbranched(function: Callable[..., Any], lagrangian: Lagrangian, *args: Any) -> Any:
    """``function(lagrangian, *args)``, with its branches made selections.

    JAX cannot transpose a branch that was differentiated first and mapped afterwards.
    """
    if "cond" not in lagrangian.problem.primitives:
        return function(lagrangian, *args)
    inputs = jax.tree.map(lambda leaf: leaf[None], (lagrangian, *args))
    return jax.tree.map(lambda leaf: leaf[0], jax.vmap(function)(*inputs))


def _pushed(lagrangian: Lagrangian, function: Callable[..., Any], at: Any, along: Any) -> Any:
    """The tangent of ``function``; by reverse mode twice, if that is all that ``lagrangian`` offers."""

    def pushed(at: Any, along: Any) -> Any:
        if "custom_vjp_call" not in lagrangian.problem.primitives:
            return jax.jvp(function, at, along)[1]
        values, pull = jax.vjp(function, *at)
        return jax.vjp(pull, jax.tree.map(jnp.zeros_like, values))[1](along)[0]

    return with_consistent_comparisons(pushed, at, along)


def _of_solution(
    lagrangians: Lagrangians,
    parameters: Parameters,
    tangents: Parameters,
    system: System,
    over: Map,
) -> tuple[Array, Array]:
    """The tangents of the minimizer and of the least value; zero where the system has none."""
    pieces, still = system.pieces, jnp.zeros_like(system.pieces.x)

    def changes_of(
        function: Callable[..., Array], defined: Array, move: Array, points: Array = pieces.points
    ) -> Array:
        """The tangent of ``function(lagrangian, z, move)``, for each piece."""

        def of_all(lagrangian: Lagrangian, points: Array, move: Array) -> Array:
            return over(lambda z: function(lagrangian, z, move), points)

        def values(parameters: Parameters, move: Array) -> Array:
            return _unbranched(of_all, lagrangians(parameters), points, move)

        at, along = (parameters, still), _only_if(defined, (tangents, move))
        return _only_if(defined, _pushed(lagrangians(parameters), values, at, along))

    # The second pass is iterative refinement. Near a cone's apex, rounding gives these gradients
    # other directions than those in the basis.
    across = still
    for piece in Lagrangian.piece, lambda lagrangian, *at: lagrangian.piece_at(pieces.first.x, *at):
        rises = changes_of(piece, system.has_value, across)
        missed = _only_if(pieces.is_kink, rises[1:] - rises[0])
        if system.sides.size:
            gaps = changes_of(Lagrangian.gaps, system.has_value, across, pieces.points[:1])[0]
            missed += matmul(pieces.mixing, _only_if(system.sides != 0, gaps))
        across -= matmul(missed, pieces.basis)
    turn = matmul(system.weights, changes_of(Lagrangian.gradient, system.is_isolated, across))
    along = -matmul(_only_if(system.is_curved, matmul(pieces.basis, turn)), pieces.basis)
    value = system.unit * dot(system.weights, rises)
    return _only_if(system.is_isolated, across + along), _only_if(system.has_value, value)


def _floats_of_aux(lagrangian: Lagrangian, x: Array) -> list[Array]:
    objective = lagrangian.problem.objective
    return list(filter(is_inexact, jax.tree.leaves(objective.graph(x, objective.operands)[1])))


def of_result(
    problems: Callable[[Parameters], Problem],
    parameters: Parameters,
    tangents: Parameters,
    system: System,
    result: Result,
    piece_bytes: int,
) -> Result:
    """The tangent of ``result``, with None for its integers."""
    layout, over = problems(parameters).layout, functools.partial(mapped, row_bytes=piece_bytes)

    def lagrangians(parameters: Parameters) -> Lagrangian:
        return system.lagrangian(problems(parameters))

    def nan_if(flag: Array | bool) -> Array:
        return undefined.nan_if(tangents, flag, layout.dtype)

    move, value = _of_solution(lagrangians, parameters, tangents, system, over)
    rates = (
        find(lagrangians, parameters, system, over)
        for find in (undefined.splitting, undefined.tilting)
    )
    split, tilted = (undefined.nan_unless_cancelled(tangents, each, layout.dtype) for each in rates)
    failed, always = nan_if(~system.has_value), nan_if(True)
    move += undefined.spread(nan_if(~system.is_isolated) + split, move)
    value += undefined.spread(failed + split + tilted, value)

    def aux(parameters: Parameters, x: Array) -> list[Array]:
        return _unbranched(_floats_of_aux, lagrangians(parameters), x)

    at = parameters, result.x
    along = _only_if(system.has_value, (tangents, move))
    changes = iter(_only_if(system.has_value, _pushed(lagrangians(parameters), aux, at, along)))

    def of_aux(like: Array) -> Array | None:
        return next(changes) + undefined.spread(failed, like) if is_inexact(like) else None

    return dataclasses.replace(
        jax.tree.map(lambda a: undefined.spread(always, a) if is_inexact(a) else None, result),
        x=move,
        fun=value,
        aux=jax.tree.map(of_aux, result.aux),
        violation=None if result.feasible is None else undefined.spread(failed, value),
    )
