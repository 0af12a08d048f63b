"""Compiling a whole loop as one CPU kernel, on the JAX releases that do not do so themselves.

Before JAX 0.11, XLA dispatches each operation of all but the tiniest loops on its own, which is 3
to 5 times slower. An undocumented attribute on a call makes it emit one function instead, but the
compiler then fails on anything that needs its runtime library. So the attribute is set only on
programs made of operations known to be safe, and only once a trial compilation has passed.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxbfgs._objective.graph import equations

# XLA hands reductions of this many elements to a library.
_LARGE = 4096
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"}
_SAFE = _REDUCTIONS | set(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj convert_element_type
    copy copy_p cos cosh cumsum custom_jvp_call custom_vjp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow random_bits
    random_fold_in random_split random_unwrap random_wrap real rem reshape rev round rsqrt scan
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)


# LLVM's heavier passes double the compile time of these loops and gain nothing. The last option
# removes copies of the state from them.
_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _SAFE:
        return False
    if name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        ranks = sorted(atom.aval.ndim for atom in equation.invars)
        real = all(atom.aval.dtype in ("float32", "float64") for atom in equation.invars)
        return real and not batched and len(contracted) <= 1 and ranks[0] <= 1 and ranks[1] <= 2
    return name not in _REDUCTIONS or math.prod(equation.invars[0].aval.shape) < _LARGE


def is_fusable(jaxpr: Any) -> bool:
    """Whether ``jaxpr`` can run as one kernel."""
    return all(map(_is_safe, equations(jaxpr)))


def needs_attribute() -> bool:
    """Whether this JAX release, on the default backend, gains from the attribute."""
    return jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"


def _compile(lowered: Any) -> Any:
    """Compile with options that suit long scalar loops on a CPU, if XLA still knows them."""
    if jax.default_backend() == "cpu" and not jax.config.read("jax_disable_most_optimizations"):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_OPTIONS)
    return lowered.compile()


class Kernel:
    """``function`` for arguments like ``examples``, as one CPU kernel if that is safe.

    Attributes:
        jitted: the form to use under a caller's transformations.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, fuse: bool = True) -> None:
        self.examples = examples
        self.jitted = plain = jax.jit(function)
        if not (fuse and needs_attribute() and is_fusable(plain.trace(*examples).jaxpr)):
            return

        @jax.jit
        def tagged(*args: Any) -> Any:
            return set_xla_metadata(plain(*args), xla_cpu_small_call="true", inlineable="false")

        with contextlib.suppress(jax.errors.JaxRuntimeError):
            self.compiled = _compile(tagged.lower(*examples))
            self.jitted = tagged

    @functools.cached_property
    def compiled(self) -> Any:
        """The form to call with concrete arguments."""
        return _compile(self.jitted.lower(*self.examples))
