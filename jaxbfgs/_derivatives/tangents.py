"""The derivative of one trial's result: linear in the tangents of its parameters.

Across the kinks the minimizer moves so that all pieces stay equal, and along them so that their
weighted gradient stays zero. The least value changes as their weighted value does.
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
from jaxbfgs._derivatives.penalty import ExactPenalty
from jaxbfgs._derivatives.state import Model
from jaxbfgs._derivatives.undefined import Map, Parameters, Penalties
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
    """On the way in and on the way out, this keeps the NaN of a failed trial from both modes."""
    return jax.tree.map(lambda each: jnp.where(defined, each, 0), tangents)


def _unbranched(function: Callable[..., Any], penalty: ExactPenalty, *args: Any) -> Any:
    """``function(penalty, *args)``, with its branches made selections.

    JAX cannot transpose a branch that was differentiated first and mapped afterwards.
    """
    if not penalty.uses("cond"):
        return function(penalty, *args)
    inputs = jax.tree.map(lambda leaf: leaf[None], (penalty, *args))
    return jax.tree.map(lambda leaf: leaf[0], jax.vmap(function)(*inputs))


def _pushed(penalty: ExactPenalty, function: Callable[..., Any], at: Any, along: Any) -> Any:
    """The tangent of ``function``; by reverse mode twice, if that is all that ``penalty`` offers."""

    def pushed(at: Any, along: Any) -> Any:
        if not penalty.uses("custom_vjp_call"):
            return jax.jvp(function, at, along)[1]
        values, pull = jax.vjp(function, *at)
        return jax.vjp(pull, jax.tree.map(jnp.zeros_like, values))[1](along)[0]

    return with_consistent_comparisons(pushed, at, along)


def _of_solution(
    penalties: Penalties, parameters: Parameters, tangents: Parameters, model: Model, over: Map
) -> tuple[Array, Array]:
    """The tangents of the minimizer and of the least value; zero where the model has none."""
    pieces, still = model.pieces, jnp.zeros_like(model.pieces.x)

    def changes_of(function: Callable[..., Array], defined: Array, move: Array) -> Array:
        """Of ``function(penalty, z, move)``, for each piece."""

        def of_all(penalty: ExactPenalty, points: Array, move: Array) -> Array:
            return over(lambda z: function(penalty, z, move), points)

        def values(parameters: Parameters, move: Array) -> Array:
            return _unbranched(of_all, penalties(parameters), pieces.points, move)

        at, along = (parameters, still), _only_if(defined, (tangents, move))
        return _only_if(defined, _pushed(penalties(parameters), values, at, along))

    # Twice, for beside a cone's apex rounding turns a gradient, here otherwise than in the basis.
    across = still
    for piece in ExactPenalty.piece, lambda penalty, *at: penalty.piece_at(pieces.x, *at):
        rises = changes_of(piece, model.has_value, across)
        across -= matmul(_only_if(pieces.is_kink, rises[1:] - rises[0]), pieces.basis)
    turn = matmul(model.piece_weights, changes_of(ExactPenalty.gradient, model.is_isolated, across))
    along = -matmul(_only_if(model.is_curved, matmul(pieces.basis, turn)), pieces.basis)
    value = model.unit * dot(model.piece_weights, rises)
    return _only_if(model.is_isolated, across + along), _only_if(model.has_value, value)


def _floats_of_aux(penalty: ExactPenalty, x: Array) -> list[Array]:
    objective = penalty.problem.objective
    return list(filter(is_inexact, jax.tree.leaves(objective.graph(x, objective.operands)[1])))


def of_result(
    problems: Callable[[Parameters], Problem],
    parameters: Parameters,
    tangents: Parameters,
    model: Model,
    result: Result,
    piece_bytes: int,
) -> Result:
    """The tangent of ``result``, with None for its integers."""
    layout, over = problems(parameters).layout, functools.partial(mapped, row_bytes=piece_bytes)

    def penalties(parameters: Parameters) -> ExactPenalty:
        return model.penalty(problems(parameters))

    def taint(everywhere: Array | bool, *masks: list[Array]) -> Array:
        each = zip([everywhere] * len(tangents), *masks, strict=True)
        return undefined.taint(
            tangents, [functools.reduce(jnp.logical_or, m) for m in each], layout.dtype
        )

    move, value = _of_solution(penalties, parameters, tangents, model, over)
    split = undefined.splitting(penalties, parameters, model, over)
    tilted = undefined.tilting(penalties, parameters, model, over)
    move += undefined.spread(taint(~model.is_isolated, split), move)
    value += undefined.spread(taint(~model.has_value, split, tilted), value)
    failed, always = taint(~model.has_value), taint(True)

    def aux(parameters: Parameters, x: Array) -> list[Array]:
        return _unbranched(_floats_of_aux, penalties(parameters), x)

    at = parameters, result.x
    along = _only_if(model.has_value, (tangents, move))
    changes = iter(_only_if(model.has_value, _pushed(penalties(parameters), aux, at, along)))

    def of_aux(like: Array) -> Array | None:
        return next(changes) + undefined.spread(failed, like) if is_inexact(like) else None

    return dataclasses.replace(
        jax.tree.map(lambda a: undefined.spread(always, a) if is_inexact(a) else None, result),
        x=move,
        fun=value,
        aux=jax.tree.map(of_aux, result.aux),
        violation=None if result.feasible is None else undefined.spread(failed, value),
    )
