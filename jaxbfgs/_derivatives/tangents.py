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
from jaxbfgs._derivatives.undefined import Parameters
from jaxbfgs._driver.result import Result
from jaxbfgs._numerics.arrays import dot, matmul
from jaxbfgs._objective.jaxprs import is_inexact

# Pieces, and trials, are differentiated together as far as they fit in this many bytes.
_BYTES = 2**26


def mapped(function: Callable[[Any], Any], rows: Any, row_bytes: int) -> Any:
    """``vmap``, in blocks that reverse mode computes again rather than keeps."""
    block = max(_BYTES // row_bytes, 1)
    if block >= len(jax.tree.leaves(rows)[0]):
        return jax.vmap(function)(rows)
    return lax.map(jax.checkpoint(function), rows, batch_size=block)


def of_result(
    problems: Callable[[Parameters], Problem],
    parameters: Parameters,
    tangents: Parameters,
    model: Model,
    result: Result,
    piece_bytes: int,
) -> Result:
    """The tangent of ``result``, with None for its integers."""
    pieces, layout = model.pieces, problems(parameters).layout
    still, over = jnp.zeros_like(pieces.x), functools.partial(mapped, row_bytes=piece_bytes)

    def penalties(parameters: Parameters) -> ExactPenalty:
        return model.penalty(problems(parameters))

    def only_if(defined: Array, tangent: Any) -> Any:
        """On the way in and out, this keeps the NaN of a failed trial from both modes."""
        return jax.tree.map(lambda each: jnp.where(defined, each, 0), tangent)

    def changes_of(function: Callable[..., Array], defined: Array, move: Array) -> Array:
        """Of ``function(penalty, z, move)`` for each piece."""
        at, along = (parameters, still), only_if(defined, (tangents, move))

        def one(z: Array) -> Array:
            return jax.jvp(lambda at, move: function(penalties(at), z, move), at, along)[1]

        return only_if(defined, over(one, pieces.points))

    # Twice, for beside a cone's apex rounding turns a gradient, here otherwise than in the basis.
    across = still
    for piece in ExactPenalty.piece, lambda penalty, *at: penalty.piece_at(pieces.x, *at):
        rises = changes_of(piece, model.has_value, across)
        across -= matmul(only_if(pieces.is_kink, rises[1:] - rises[0]), pieces.basis)
    value = only_if(model.has_value, model.unit * dot(model.piece_weights, rises))
    turned = matmul(
        model.piece_weights, changes_of(ExactPenalty.gradient, model.is_isolated, across)
    )
    along = -matmul(only_if(model.is_curved, matmul(pieces.basis, turned)), pieces.basis)
    move = only_if(model.is_isolated, across + along)

    def taint(*reasons: Any) -> Array:
        masks = [False] * len(tangents)
        for reason in reasons:
            each = reason if isinstance(reason, list) else [reason] * len(masks)
            masks = list(map(jnp.logical_or, masks, each))
        return undefined.taint(tangents, masks, layout.dtype)

    def tainted(like: Array, flag: Array) -> Array | None:
        if not is_inexact(like):
            return None
        return undefined.nan_unless_zero(jnp.broadcast_to(flag, like.shape).astype(like.dtype))

    split = undefined.splitting(penalties, parameters, model, over)
    tilted = undefined.tilting(penalties, parameters, model, over)
    move += tainted(move, taint(split, ~model.is_isolated))
    no_value, failed, always = (
        taint(split, tilted, ~model.has_value),
        taint(~model.has_value),
        taint(True),
    )

    def aux(parameters: Parameters, x: Array) -> Any:
        objective = problems(parameters).objective
        return objective.graph(x, objective.operands)[1]

    at = parameters, layout.flatten(jax.tree.leaves(result.x))
    changes = jax.jvp(aux, at, only_if(model.has_value, (tangents, move)))[1]

    def of_aux(like: Array, change: Array) -> Array | None:
        flag = tainted(like, failed)
        return None if flag is None else only_if(model.has_value, change) + flag

    return dataclasses.replace(
        jax.tree.map(lambda like: tainted(like, always), result),
        x=layout.unflatten(move),
        fun=value + tainted(value, no_value),
        aux=jax.tree.map(of_aux, result.aux, changes),
        violation=None if result.feasible is None else tainted(value, failed),
    )
