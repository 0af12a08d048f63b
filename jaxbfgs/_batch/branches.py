"""Branches in the form that suits ``vmap``.

Under ``vmap`` a ``cond`` gives each lane a copy of all that it reads, shared data too. A loop of one
round does not, and is skipped if no lane needs it. But on a GPU its condition costs a wait for the
host, so a branch that is cheap is computed in any case, and its outcome selected.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp

from jaxbfgs._numerics.arrays import once_if, select
from jaxbfgs._objective.jaxprs import (
    CONTAINERS,
    equations,
    evaluate_equation,
    jaxprs_replay,
    opened,
    replay,
    replay_within,
    split_loop,
)


def _may_always_run(jaxpr: Any) -> bool:
    """Whether it has no effect, no callback and no loop of unknown length."""
    names = {each.primitive.name for each in equations(opened(jaxpr)[0])}
    return not (jaxpr.effects or names & {"while", "pure_callback"})


def _is_cheap(body: Any) -> bool:
    """Whether a loop body is safe to run unconditionally, and returns no matrix."""
    return _may_always_run(body) and all(aval.ndim < 2 for aval in body.out_avals)


def _defined(branch: Any) -> list[bool]:
    """Which outputs it gives a value. Autodiff leaves empty those that only another branch needs."""
    jaxpr, empty = opened(branch)[0], set()
    for each in jaxpr.eqns:
        spreads = each.primitive.name == "broadcast_in_dim" and id(each.invars[0]) in empty
        if spreads or each.primitive.name == "empty2":
            empty.add(id(each.outvars[0]))
    return [id(atom) not in empty for atom in jaxpr.outvars]


def runs_once(equation: Any) -> bool:
    """Whether this is a loop of `once_if`: it tests its first carry, which its body clears."""
    if equation.primitive.name != "while":
        return False
    test, body = (opened(equation.params[name])[0] for name in ("cond_jaxpr", "body_jaxpr"))
    flag, cleared = test.invars[equation.params["cond_nconsts"]], body.outvars[0]
    return test.outvars[0] is flag and isinstance(cleared, jex.Literal) and not cleared.val


def _is_branch(equation: Any) -> bool:
    is_cond = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return is_cond or runs_once(equation)


def for_lanes(function: Callable[..., Any], selects: bool = True) -> Callable[..., Any]:
    """``function`` of arrays with its branches in that form, or all as loops unless it ``selects``."""

    def run(jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
        return replay(jaxpr, operands, apply)

    def replace(branch: Any, operands: Sequence[Any], some: dict[int, Any]) -> dict[int, Any]:
        return {k: output for k, output in enumerate(run(branch, operands)) if k in some}

    def branch_in_turn(branches: Any, index: Any, *operands: Any) -> list[Any]:
        outputs = dict(enumerate(map(jnp.zeros_like, branches[0].out_avals)))
        defined = list(map(_defined, branches))
        for number, branch in enumerate(branches):
            jaxpr, taken = opened(branch)[0], index == number
            own = [k for k, is_given in enumerate(defined[number]) if is_given]
            # What no other branch defines needs no selection, and so may stay shared.
            alone = {k for k in own if sum(each[k] for each in defined) == 1}
            given = dict(zip(map(id, jaxpr.invars), operands, strict=True))
            passed = {
                k: given[id(jaxpr.outvars[k])] for k in alone if id(jaxpr.outvars[k]) in given
            }
            before = {k: outputs[k] for k in own if k not in passed}
            change = functools.partial(replace, branch, operands)
            if selects and _may_always_run(branch):
                after = change(before)
                after |= {k: select(taken, after[k], before[k]) for k in before if k not in alone}
            else:
                after = once_if(taken, change, before)
            outputs |= after | passed
        return list(outputs.values())

    def apply(equation: Any, *inputs: Any) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if selects and runs_once(equation) and _is_cheap(params["body_jaxpr"]):
            _, fixed, carry = split_loop(equation, inputs)
            return select(carry[0], run(params["body_jaxpr"], [*fixed, *carry]), list(carry))
        if name == "cond" and _is_branch(equation):
            return branch_in_turn(params["branches"], *inputs)
        inner = (each for jaxpr in jex.jaxprs_in_params(params) for each in equations(jaxpr))
        if name in CONTAINERS - {"cond"} and any(map(_is_branch, inner)):
            return replay_within(equation, inputs, apply)
        return evaluate_equation(equation, *inputs)

    def rewritten(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), run(closed, jax.tree.leaves(args)))

    return rewritten if jaxprs_replay() else function
