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
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxbfgs._objective.graph import equations

# XLA hands reductions of this many elements to a library.
_LARGE = 4096
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"}
_SAFE = _REDUCTIONS | set(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj
    convert_element_type copy copy_p cos cosh cumsum custom_jvp_call custom_vjp_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow
    random_bits random_fold_in random_split random_unwrap random_wrap real rem reshape rev round
    rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)


# Fewer copies of the state inside loops.
_OPTIONS = {"xla_cpu_copy_insertion_use_region_analysis": True}
# LLVM's heavier passes gain a sixth on the smallest matrices. On larger ones they gain nothing and
# double the compile time, and before JAX 0.11 they add a third to it even on the smallest.
_LIGHT = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_SMALL_MATRIX = 512
# In a batch the cores already have a chunk each, and sums split among them would vary with their
# number.
_ONE_CORE = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _SAFE:
        return False
    if name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        rank = min(atom.aval.ndim for atom in equation.invars)
        real = all(atom.aval.dtype in ("float32", "float64") for atom in equation.invars)
        # An outer product, or a matrix times a vector.
        return real and not batched and len(contracted) in (0, rank)
    return name not in _REDUCTIONS or math.prod(equation.invars[0].aval.shape) < _LARGE


def is_fusable(jaxpr: Any) -> bool:
    """Whether ``jaxpr`` can run as one kernel."""
    return all(map(_is_safe, equations(jaxpr)))


def needs_attribute() -> bool:
    """Whether this JAX release, on the default backend, gains from the attribute."""
    return jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with options that suit long scalar loops on a CPU, if XLA still knows them."""
    if jax.default_backend() == "cpu" and not jax.config.read("jax_disable_most_optimizations"):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def _tagged(function: Callable[..., Any]) -> Any:
    """``function`` as one call with the attribute.

    XLA aborts the process if it finds that such a call has no use for one of its operands. So the
    call also returns an entry of each, and a barrier keeps any result from being pruned.
    """

    @jax.jit
    def whole(*args: Any) -> Any:
        entries = [
            jnp.real(jnp.ravel(leaf)[0]).astype(jnp.float32) for leaf in jax.tree.leaves(args)
        ]
        return function(*args), jnp.stack(entries)

    @jax.jit
    def tagged(*args: Any) -> Any:
        results = set_xla_metadata(whole(*args), xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(results)[0]

    return tagged


class Kernel:
    """``function`` for arguments like ``examples``, as one CPU kernel if that is safe.

    Attributes:
        plain: the function jitted, with no attribute.
    """

    def __init__(
        self, function: Callable[..., Any], *examples: Any, one_core: bool = False
    ) -> None:
        self.plain, self.examples = jax.jit(function), examples
        self.options = _OPTIONS | _ONE_CORE if one_core else _OPTIONS

    @functools.cached_property
    def _fused(self) -> tuple[Any, Any] | None:
        """The function with the attribute and its executable, unless that is unsafe or needless."""
        ordinary = all(
            math.prod(leaf.shape) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
            for leaf in jax.tree.leaves(self.examples)
        )
        if needs_attribute() and ordinary and is_fusable(self.plain.trace(*self.examples).jaxpr):
            tagged = _tagged(self.plain)
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return tagged, _compile(tagged.lower(*self.examples), self.options | _LIGHT)
        return None

    @functools.cached_property
    def compiled(self) -> Any:
        """The form to call with concrete arguments."""
        if self._fused is not None:
            return self._fused[1]
        traced = self.plain.trace(*self.examples)
        products = (e for e in equations(traced.jaxpr) if e.primitive.name == "dot_general")
        small = all(atom.aval.size <= _SMALL_MATRIX for each in products for atom in each.invars)
        return _compile(traced.lower(), self.options if small else self.options | _LIGHT)

    def staged(self) -> Any:
        """The form to call inside another computation.

        With several devices XLA might split the call, and put communication inside it.
        """
        if jax.device_count() == 1 and self._fused is not None:
            return self._fused[0]
        return self.plain
