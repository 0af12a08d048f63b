"""Running a function in double precision, though JAX is set to single.

Float32 cannot tell the kinks that meet at a minimum from those nearby. So the function is traced as
it is, with its derivatives, and that trace is replayed on float64. The replay is held by a primitive,
whose rules all enable 64-bit types, as JAX would narrow them at its next transformation.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._batch.substitutes import with_substitutes
from jaxbfgs._objective import jaxprs

# These compute outside JAX, in the types that they were written for.
_FOREIGN = {"pure_callback", "io_callback", "ffi_call", "pallas_call"}
# These keep their types too, as their meaning depends on the bits.
_BITWISE = {"bitcast_convert_type", "nextafter", "debug_callback", "debug_print"}
_DOUBLE = float(np.finfo(np.float64).eps)


def rounding(problem: Any) -> float:
    """The machine epsilon of the functions of ``problem`` inside `call`."""
    return problem.eps if problem.primitives & _FOREIGN or not jaxprs.jaxprs_replay() else _DOUBLE


class Words(NamedTuple):
    """The two halves of the bits of a float64 array, as it is kept between calls."""

    high: Array
    low: Array

    @classmethod
    def of(cls, array: Array) -> "Words":
        bits = lax.bitcast_convert_type(array, jnp.uint64)
        return cls((bits >> np.uint64(32)).astype(jnp.uint32), bits.astype(jnp.uint32))

    def joined(self) -> Array:
        high, low = (half.astype(jnp.uint64) for half in self)
        return lax.bitcast_convert_type(high << np.uint64(32) | low, jnp.float64)


def _wider(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(np.complex128)
    return np.dtype(np.float64) if jnp.issubdtype(dtype, jnp.floating) else dtype


def _cast(value: Any, dtype: Any) -> Any:
    return lax.convert_element_type(value, dtype) if jnp.issubdtype(dtype, jnp.inexact) else value


def _all_wide(values: Sequence[Any]) -> list[Any]:
    return [_cast(each, _wider(jax.typeof(each).dtype)) for each in values]


def _replayed(jaxpr: Any, *inputs: Any) -> list[Any]:
    return _all_wide(jaxprs.replay(jaxpr, inputs, _apply))


def _widened(closed: Any) -> Any:
    structs = (v.aval.update(dtype=_wider(v.aval.dtype)) for v in jaxprs.opened(closed)[0].invars)
    wide = jax.make_jaxpr(functools.partial(_replayed, closed))(*structs)
    return wide if hasattr(closed, "consts") else wide.jaxpr


def _apply(equation: Any, *inputs: Any) -> Sequence[Any]:
    name = equation.primitive.name
    if name in _FOREIGN | _BITWISE:
        narrow = map(_cast, inputs, (atom.aval.dtype for atom in equation.invars))
        return jaxprs.evaluate_equation(equation, *narrow)
    wide = _all_wide(inputs)
    if name in jaxprs.CUSTOM_RULES:  # all derivatives are taken by now
        return _replayed(equation.params["call_jaxpr"], *wide)
    if (expanded := jaxprs.expansion(equation)) is not None:
        return _replayed(expanded, *wide)
    params = {
        key: _wider(value) if isinstance(value, np.dtype) else jaxprs.map_jaxprs(_widened, value)
        for key, value in equation.params.items()
    }
    if "precision" in params:  # it may name an algorithm for float32
        params["precision"] = None
    return jaxprs.evaluate_equation(equation.replace(params=params), *wide)


def _bound(function: Callable[..., Any], *inputs: Any) -> Any:
    """The leaves of ``function`` of pytrees, traced with 64-bit types."""
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(function)(*jax.tree.map(jax.typeof, inputs))
    return _CALL.bind(*jax.tree.leaves(inputs), body=closed)


def _run(*inputs: Any, body: Any) -> list[Any]:
    return jaxprs.replay(body, inputs)


def _lowered(context: Any, *inputs: Any, body: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run)(context, *inputs, body=body)


def _batched(inputs: Any, axes: Any, body: Any) -> Any:
    mapped = jax.vmap(for_lanes(functools.partial(_run, body=body)), tuple(axes))
    return _bound(mapped, *inputs), [0] * len(body.out_avals)


def _of_some(body: Any, inputs: Sequence[Any], places: Iterable[int]) -> Callable[..., list[Any]]:
    """``body`` as a function of its inputs at these ``places``."""

    def run(*own: Any) -> list[Any]:
        given = dict(zip(places, own, strict=True))
        return _run(*(given.get(*each) for each in enumerate(inputs)), body=body)

    return run


def _transposed(cotangents: Any, *inputs: Any, body: Any) -> list[Any]:
    linear = {i: each.aval for i, each in enumerate(inputs) if ad.is_undefined_primal(each)}
    known = [None if i in linear else each for i, each in enumerate(inputs)]
    given = {i: each for i, each in enumerate(cotangents) if not isinstance(each, ad.Zero)}

    def pulled(known: list[Any], given: dict[int, Any]) -> Any:
        def forward(*own: Any) -> dict[int, Any]:
            return {i: a for i, a in enumerate(_of_some(body, known, linear)(*own)) if i in given}

        return jax.linear_transpose(forward, *linear.values())(given)

    found = iter(_bound(pulled, known, given))
    return [next(found) if i in linear else None for i in range(len(inputs))]


def _pushed(inputs: Any, tangents: Any, body: Any) -> Any:
    given = {i: each for i, each in enumerate(tangents) if not isinstance(each, ad.Zero)}

    def pushed(inputs: list[Any], given: dict[int, Any]) -> Any:
        return jax.jvp(
            _of_some(body, inputs, given), [inputs[i] for i in given], [*given.values()]
        )[1]

    return _CALL.bind(*inputs, body=body), _bound(pushed, list(inputs), given)


_CALL = jex.Primitive("jaxbfgs_double")
_CALL.multiple_results = True
_CALL.def_impl(lambda *inputs, body: jax.jit(functools.partial(_CALL.bind, body=body))(*inputs))
_CALL.def_effectful_abstract_eval(lambda *_, body: (body.out_avals, body.effects))
mlir.register_lowering(_CALL, _lowered)
batching.primitive_batchers[_CALL] = _batched
ad.primitive_transposes[_CALL] = _transposed
ad.primitive_jvps[_CALL] = _pushed


def call(function: Callable[..., Any], problem: Any, *args: Any, keep: bool = False) -> Any:
    """``function(problem, *args)``, in double precision if that gains on the problem's own.

    With ``keep``, narrow outputs keep all their digits as `Words`, which a later call takes.
    """
    if rounding(problem) == problem.eps:
        return function(problem, *args)
    tree: Any
    given: Any
    found: Any
    nodes, tree = jax.tree.flatten((problem, *args), lambda node: isinstance(node, Words))
    dtype = problem.layout.dtype
    structs = [
        jax.ShapeDtypeStruct(a.low.shape, dtype) if isinstance(a, Words) else jax.typeof(a)
        for a in nodes
    ]
    narrow, shapes = jax.make_jaxpr(function, return_shape=True)(*tree.unflatten(structs))
    inner, constants = jaxprs.opened(narrow)
    leaves, given = jax.tree.flatten([*constants, *nodes])
    kinds, found = jax.tree.flatten(shapes)
    kept = [keep and kind.dtype == dtype != np.float64 for kind in kinds]

    def wide(*leaves: Any) -> list[Any]:
        inputs = (a.joined() if isinstance(a, Words) else a for a in given.unflatten(leaves))
        outputs = zip(_replayed(inner, *inputs), kinds, kept, strict=True)
        return jax.tree.leaves([Words.of(a) if k else _cast(a, s.dtype) for a, s, k in outputs])

    def in_one_kernel(*leaves: Any) -> Any:
        return with_substitutes(wide, *map(jax.typeof, leaves))(*leaves)

    outputs = iter(_bound(in_one_kernel if keep else wide, *leaves))
    return found.unflatten(
        Words(next(outputs), next(outputs)) if k else next(outputs) for k in kept
    )
