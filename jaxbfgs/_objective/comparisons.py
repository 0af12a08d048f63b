"""Making every comparison in a derivative see the same number.

JAX finds the active piece of a maximum by comparing the pieces with it. XLA may compute a piece
anew for each comparison, with or without a fused multiply-add, and then no piece is active, or two
are: the derivative is NaN, zero or double. A barrier makes XLA compute each compared value once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
from jax import lax

from jaxbfgs._objective.jaxprs import is_inexact, jaxprs_replay, map_jaxprs, opened, with_parts

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
EXTREMA = frozenset({"max", "min", "reduce_max", "reduce_min", "cummax", "cummin"})


def with_consistent_comparisons(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, a derivative, in which each value that is compared is computed once."""
    if not jaxprs_replay():
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    barrier = jax.make_jaxpr(lax.optimization_barrier)(0.0).eqns[0]
    seen: dict[int, Any] = {}

    def rewritten(closed: Any) -> Any:
        if id(closed) not in seen:
            seen[id(closed)] = _with_barriers(closed, barrier, rewritten)
        return seen[id(closed)]

    jaxpr, constants = opened(rewritten(closed))
    outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _compared(jaxpr: Any) -> set[Any]:
    """The floats that are compared with others. A sign alone picks one side, however it rounds."""
    pairs = [e for e in jaxpr.eqns if e.primitive.name in _COMPARISONS]
    pairs = [e for e in pairs if not any(isinstance(atom, jex.Literal) for atom in e.invars)]
    # Under vmap a piece may be broadcast on its way to the comparison, but not to the maximum.
    extrema = [e for e in jaxpr.eqns if pairs and e.primitive.name in EXTREMA]
    atoms = (atom for equation in pairs + extrema for atom in equation.invars)
    return {atom for atom in atoms if not isinstance(atom, jex.Literal) and is_inexact(atom.aval)}


def _with_barriers(closed: Any, barrier: Any, inner: Callable[[Any], Any]) -> Any:
    jaxpr, constants = opened(closed)
    compared, equations = _compared(jaxpr), []
    stored: dict[Any, Any] = {}

    def read(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, jex.Literal) else stored.get(atom, atom) for atom in atoms]

    def store(variables: Any, like: Any) -> None:
        for variable in filter(compared.__contains__, variables):
            stored[variable] = jex.Var(variable.aval)
            ends = {"invars": [variable], "outvars": [stored[variable]]}
            equations.append(barrier.replace(**ends, ctx=like.ctx))

    for equation in jaxpr.eqns:
        if not equations:
            store(jaxpr.invars, equation)
        params = {name: map_jaxprs(inner, value) for name, value in equation.params.items()}
        equations.append(equation.replace(invars=read(equation.invars), params=params))
        store(equation.outvars, equation)
    return with_parts(closed, constants, eqns=equations, outvars=read(jaxpr.outvars))
