"""Making every comparison in a derivative see the same number.

JAX finds the active piece of a maximum by comparing the pieces with it. XLA may compute a piece
anew for each comparison, with or without a fused multiply-add, and then no piece is active, or two
are: the derivative is NaN, zero or double. So each value that is compared is computed once, and
stored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from jaxbfgs._objective.jaxprs import jaxprs_replay, map_jaxprs, opened, with_parts

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
EXTREMA = frozenset({"max", "min", "reduce_max", "reduce_min", "cummax", "cummin"})
# These pass their inputs on unrounded, so it is the inputs that must be stored.
_EXACT = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", *EXTREMA}


def _through_reduction(x: Array) -> Array:
    """On a CPU, JAX 0.10 drops a barrier before it fuses; but it never repeats a reduction."""
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    pair = lax.pad(bits[None], jnp.zeros((), bits.dtype), [(0, 1, 0), *[(0, 0, 0)] * x.ndim])
    return lax.bitcast_convert_type(lax.reduce_or(pair, [0]), x.dtype)


STORE = jex.Primitive("jaxbfgs_store")
STORE.def_impl(lambda x: x)
STORE.def_abstract_eval(lambda x: x)
ad.defjvp(STORE, lambda tangent, _: tangent)
batching.defvectorized(STORE)
mlir.register_lowering(STORE, mlir.lower_fun(lax.optimization_barrier, multiple_results=False))
if jax.__version_info__ < (0, 12):
    mlir.register_lowering(STORE, mlir.lower_fun(_through_reduction, multiple_results=False), "cpu")


def with_consistent_comparisons(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, a derivative, in which each value that is compared is computed once."""
    if not jaxprs_replay():
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    seen: dict[int, Any] = {}

    def inner(closed: Any) -> Any:
        if id(closed) not in seen:
            seen[id(closed)] = _with_stores(closed, inner)
        return seen[id(closed)]

    jaxpr, constants = opened(_with_stores(closed, inner))
    outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _compared(jaxpr: Any) -> set[Any]:
    """The floats that are compared with others. A sign alone picks one side, however it rounds."""
    found: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        inputs = [atom for atom in equation.invars if not isinstance(atom, jex.Literal)]
        passes_on = name in _EXACT and equation.outvars[0] in found
        if passes_on or name == STORE.name:
            found.discard(equation.outvars[0])
        if passes_on or (name in _COMPARISONS and len(inputs) == 2):
            found.update(a for a in inputs if jnp.issubdtype(a.aval.dtype, jnp.floating))
    return found


def _with_stores(closed: Any, inner: Callable[[Any], Any]) -> Any:
    jaxpr, constants = opened(closed)
    compared, equations = _compared(jaxpr), []
    stored: dict[Any, Any] = {}

    def read(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, jex.Literal) else stored.get(atom, atom) for atom in atoms]

    def store(variables: Any, like: Any) -> None:
        for variable in filter(compared.__contains__, variables):
            stored[variable] = jex.Var(variable.aval)
            ends = {"invars": [variable], "outvars": [stored[variable]]}
            equations.append(like.replace(**ends, primitive=STORE, params={}, effects=frozenset()))

    for equation in jaxpr.eqns:
        if not equations:
            store(jaxpr.invars, equation)
        params = {name: map_jaxprs(inner, value) for name, value in equation.params.items()}
        equations.append(equation.replace(invars=read(equation.invars), params=params))
        store(equation.outvars, equation)
    return with_parts(closed, constants, eqns=equations, outvars=read(jaxpr.outvars))
