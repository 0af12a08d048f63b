"""Many elementwise results from one loop of vector instructions, on a CPU.

XLA gives each result a loop of its own, and repeats in each what they share. It can emit one loop
for all, but JAX has no public way to ask for that. So this is used only on releases that it has been
tested on, and only once a small example has come out right.
"""

import functools
import platform
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array
from jax.interpreters import mlir

from jaxbfgs._batch.compiler import compile_lowered
from jaxbfgs._numerics.caches import CheckedOnce, warn_of_slow_path
from jaxbfgs._objective.jaxprs import needed_for, replay, with_parts

# On another release a compilation might abort the process, which no check can catch.
_TESTED = (0, 10) <= jax.__version_info__ < (0, 13)
# That pass erases the layouts inside a fusion, and the loop then computes only its first entry. All
# arrays of such a program are in the default layout already.
_REQUIRED = {"xla_disable_hlo_passes": "layout-assignment"}
# Other processors have registers of half the width or less, with which scalar code may be faster.
_IS_WIDE = platform.machine().lower() in ("x86_64", "amd64")


def _lower(context: Any, *operands: Any, function: Any, avals: Any) -> Any:
    from jaxlib.mlir import ir  # noqa: PLC0415 (tested releases only)
    from jaxlib.mlir.dialects import mhlo  # noqa: PLC0415

    types = [ir.RankedTensorType.get(a.shape, mlir.dtype_to_ir_type(a.dtype)) for a in avals]
    fusion = mhlo.FusionOp(types, operands, fusion_kind=mhlo.FusionKindAttr.get("kLoop"))
    block = fusion.regions[0].blocks.append(*(operand.type for operand in operands))
    with ir.InsertionPoint(block):
        mhlo.ReturnOp(mlir.lower_fun(function)(context, *block.arguments))
    return fusion.results


_LOOP = jex.Primitive("jaxbfgs_vector_loop")
_LOOP.multiple_results = True
_LOOP.def_abstract_eval(lambda *_, function, avals: avals)
mlir.register_lowering(_LOOP, _lower, "cpu")


def vector_loop(function: Callable[..., Sequence[Array]], *args: Any) -> Any:
    """``function(*args)``, whose results are vectors of one length and which closes over no array."""
    closed, leaves = jax.make_jaxpr(function)(*args), jax.tree.leaves(args)
    # XLA refuses an operand or an operation that has no use.
    jaxpr, used = closed.jaxpr, needed_for(closed.jaxpr, closed.jaxpr.outvars)
    operands = {v: leaf for v, leaf in zip(jaxpr.invars, leaves, strict=True) if id(v) in used}
    equations = [each for each in jaxpr.eqns if id(each.outvars[0]) in used]
    body = functools.partial(replay, with_parts(closed, [], invars=[*operands], eqns=equations))
    return _LOOP.bind(*operands.values(), function=lambda *a: body(a), avals=(*closed.out_avals,))


def compile_vector_loops(lowered: Any) -> Any:
    """The executable of a program that has any. No other way to compile one is right."""
    return compile_lowered(lowered, {}, _REQUIRED)


@CheckedOnce
def _vector_loops_work() -> bool:
    x = np.arange(64, dtype=np.float32)

    def example(x: Any) -> list[Any]:
        return [x, x * x, x * x > x + x]  # with an input first, a lost layout does not abort

    lowered = jax.jit(lambda x: vector_loop(example, x)).lower(x)
    return all(map(np.array_equal, compile_vector_loops(lowered)(x), example(x)))


def has_vector_loops() -> bool:
    """Whether they pay on this processor, and this release of JAX compiles them correctly."""
    if _IS_WIDE and not _TESTED:
        warn_of_slow_path("vector loops are untested")
    return _IS_WIDE and _TESTED and _vector_loops_work()
