"""Compiling a whole solver as one CPU kernel.

Before JAX 0.11, XLA dispatches each operation of all but the tiniest loops on its own, which is 3
to 5 times slower. An undocumented attribute on a call makes it emit one function instead, but the
compiler then fails on anything that needs its runtime library. So the attribute is set only on
programs made of operations known to be safe, and only once a trial compilation has passed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._numerics.caches import warn_of_slow_path
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.jaxprs import equations
from jaxbfgs._objective.listing import REDUCTIONS

_OLD = jax.__version_info__ < (0, 11)
# XLA hands reductions of this many elements to a library.
LARGE_REDUCTION = 4096
# With matrices of this size the cost of dispatch is negligible, and separate operations can use
# several cores.
_LARGE_MATRIX = 2**18
# The time to compile one function grows about as the square of its length. Past this many equations
# it is a minute or more, and the run is only about twice as fast.
_LONG_PROGRAM = 10_000
_SAFE = REDUCTIONS | set(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond
    conj convert_element_type copy copy_p cos cosh cumlogsumexp cummax cummin cumprod cumsum
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq
    erf erf_inv erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite
    jaxbfgs_double jaxbfgs_store jit le le_to log log1p log2 logistic lt lt_to max min mul ne
    neg nextafter not one_minus_square optimization_barrier or pad platform_index polynomial pow
    random_bits random_fold_in random_split random_unwrap random_wrap real rem remat2 reshape
    rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
    """.split()
)
# These are safe from JAX 0.11.
SCATTERS = {
    "scatter",
    *(f"scatter{c}{kind}" for kind in "add sub mul min max".split() for c in "-_"),
}


def is_safe(equation: Any) -> bool:
    """Whether XLA can emit this operation inside a function, whatever it may hold in turn."""
    name = equation.primitive.name
    if name not in _SAFE:
        return name in SCATTERS and not _OLD
    if name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        rank = min(atom.aval.ndim for atom in equation.invars)
        real = all(atom.aval.dtype in ("float32", "float64") for atom in equation.invars)
        # An outer product, or a matrix times a vector. That of two vectors is a reduction.
        is_long = (
            not equation.outvars[0].aval.ndim and equation.invars[0].aval.size >= LARGE_REDUCTION
        )
        return real and not batched and len(contracted) in (0, rank) and not is_long
    return name not in REDUCTIONS or math.prod(equation.invars[0].aval.shape) < LARGE_REDUCTION


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether XLA can emit ``jaxpr`` as one function. A wrong yes may fail or abort a compilation."""
    return all(map(is_safe, equations(jaxpr)))


def warn_of_new_operations(jaxpr: Any) -> None:
    """Warn if ``jaxpr``, which is all our own code, has an operation that `is_safe` does not know."""
    for name in sorted({each.primitive.name for each in equations(jaxpr)} - _SAFE - SCATTERS):
        warn_of_slow_path(f"the solver is traced to an unknown operation, {name}")


def has_large_product(jaxpr: Any) -> bool:
    """Whether ``jaxpr`` runs faster as separate operations."""
    products = (each for each in equations(jaxpr) if each.primitive.name == "dot_general")
    return any(atom.aval.size >= _LARGE_MATRIX for each in products for atom in each.invars)


def suits_one_kernel(jaxpr: Any) -> bool:
    """Whether one kernel would pay, if ``jaxpr`` fits it. A wrong answer costs only time."""
    return sum(1 for _ in equations(jaxpr)) <= _LONG_PROGRAM and not has_large_product(jaxpr)


def needs_attribute(is_stage: bool = False) -> bool:
    """Whether this JAX release, on the default backend, gains from the attribute.

    Later ones fuse a loop by themselves unless it moves many bytes, as that of a stage does.
    """
    return (_OLD or is_stage) and on_cpu()


def with_attribute(function: Callable[..., Any], in_place: bool = False) -> Any:
    """``function`` as one call with the attribute.

    XLA aborts the process if it finds that such a call has no use for one of its operands. So the
    call also returns an entry of each, and barriers keep operands from being folded into it and
    results from being pruned. A first argument that it changes ``in_place`` has a use already, and
    another would cost a copy.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # noqa: PLC0415 (may be removed)

    @jax.jit
    def whole(*args: Any) -> Any:
        leaves = jax.tree.leaves(args[in_place:])
        entries = [jnp.real(jnp.ravel(leaf)[0]).astype(jnp.float32) for leaf in leaves]
        return function(*args), jnp.stack(entries)

    @jax.jit
    def tagged(*args: Any) -> Any:
        results = set_xla_metadata(
            whole(*lax.optimization_barrier(args)), xla_cpu_small_call="true", inlineable="false"
        )
        return lax.optimization_barrier(results)[0]

    return tagged


def as_loop(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """``function`` as a loop of one round, if XLA would then make one kernel of all of it.

    From JAX 0.11 it does so for loops, and dispatches each operation around them on its own.
    """
    function = jax.jit(function)
    traced = function.trace(*examples)
    fuses_loops = not _OLD and on_cpu()
    if not (fuses_loops and fits_one_kernel(traced.jaxpr) and suits_one_kernel(traced.jaxpr)):
        return function

    def once(*args: Any) -> Any:
        def round_(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            # The barriers keep the compiler from seeing through the loop, or moving work out of it.
            small = {i: arg for i, arg in enumerate(args) if jnp.size(arg) < LARGE_REDUCTION}
            going, small = lax.optimization_barrier((carry[0], small))
            return ~going, function(*(small.get(i, arg) for i, arg in enumerate(args)))

        blank = jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), traced.out_info)
        start = lax.optimization_barrier(jnp.asarray(True)), blank
        return lax.while_loop(lambda carry: carry[0], round_, start)[1]

    return once
