"""Compiling a whole solver as one CPU kernel.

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
from jax import Array, lax

from jaxbfgs._objective.jaxprs import equations
from jaxbfgs._spec import unchecked_nans

Lower = Callable[[Any], Any]  # from a jitted function to a lowered program

_OLD = jax.__version_info__ < (0, 11)
# XLA hands reductions of this many elements to a library.
_LARGE = 4096
# With matrices of this size dispatch costs nothing, and separate operations can use several cores.
_HUGE = 2**18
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
_INDEXING = {"gather", "scatter", "scatter-add"}  # safe from JAX 0.11

# Fewer copies of the state inside loops.
_OPTIONS = {"xla_cpu_copy_insertion_use_region_analysis": True}
# LLVM's heavier passes gain a sixth on the smallest matrices. On larger ones they gain nothing and
# double the compile time, and before JAX 0.11 they add a third to it even on the smallest.
_LIGHT = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": True}
_SMALL_MATRIX = 512
# In a batch the cores already have a chunk each, and sums split among them would vary with their
# number.
_ONE_CORE = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _SAFE:
        return name in _INDEXING and not _OLD
    if name == "dot_general":
        (contracted, _), (batched, _) = equation.params["dimension_numbers"]
        rank = min(atom.aval.ndim for atom in equation.invars)
        real = all(atom.aval.dtype in ("float32", "float64") for atom in equation.invars)
        # An outer product, or a matrix times a vector.
        simple = real and not batched and len(contracted) in (0, rank)
        return simple and all(atom.aval.size < _HUGE for atom in equation.invars)
    return name not in _REDUCTIONS or math.prod(equation.invars[0].aval.shape) < _LARGE


def is_fusable(jaxpr: Any) -> bool:
    """Whether ``jaxpr`` can run as one kernel."""
    return all(map(_is_safe, equations(jaxpr)))


def needs_attribute() -> bool:
    """Whether this JAX release, on the default backend, gains from the attribute."""
    return _OLD and jax.default_backend() == "cpu"


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with options that suit long scalar loops on a CPU, if XLA still knows them."""
    if jax.default_backend() == "cpu" and not jax.config.read("jax_disable_most_optimizations"):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def _tagged(function: Callable[..., Any]) -> Any:
    """``function`` as one call with the attribute.

    XLA aborts the process if it finds that such a call has no use for one of its operands. So the
    call also returns an entry of each, and barriers keep operands from being folded into it and
    results from being pruned.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # noqa: PLC0415 (old releases only)

    @jax.jit
    def whole(*args: Any) -> Any:
        entries = [
            jnp.real(jnp.ravel(leaf)[0]).astype(jnp.float32) for leaf in jax.tree.leaves(args)
        ]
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
    if needs_attribute() or jax.default_backend() != "cpu" or not is_fusable(traced.jaxpr):
        return function

    def once(*args: Any) -> Any:
        def round_(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            # The barriers keep the compiler from seeing through the loop, or moving work out of it.
            small = {i: arg for i, arg in enumerate(args) if jnp.size(arg) < _LARGE}
            going, small = lax.optimization_barrier((carry[0], small))
            return ~going, function(*(small.get(i, arg) for i, arg in enumerate(args)))

        blank = jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), traced.out_info)
        start = lax.optimization_barrier(jnp.asarray(True)), blank
        return lax.while_loop(lambda carry: carry[0], round_, start)[1]

    return once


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
    def _jaxpr(self) -> Any:
        return self.plain.trace(*self.examples).jaxpr

    def _fuse(self, lower: Lower) -> tuple[Any, Any] | None:
        """The function with the attribute and its executable, unless that is unsafe or needless."""
        ordinary = all(
            math.prod(leaf.shape) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
            for leaf in jax.tree.leaves(self.examples)
        )
        if needs_attribute() and ordinary and is_fusable(self._jaxpr):
            tagged = _tagged(self.plain)
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return tagged, _compile(lower(tagged), self.options | _LIGHT)
        return None

    def _lower(self, function: Any) -> Any:
        return function.lower(*self.examples)

    @functools.cached_property
    def _fused(self) -> tuple[Any, Any] | None:
        return self._fuse(self._lower)

    def _unfused(self, lower: Lower) -> Any:
        products = (e for e in equations(self._jaxpr) if e.primitive.name == "dot_general")
        small = all(atom.aval.size <= _SMALL_MATRIX for each in products for atom in each.invars)
        return _compile(lower(self.plain), self.options if small else self.options | _LIGHT)

    def compile_within(self, lower: Lower) -> Any:
        """The executable of a larger program, which ``lower`` builds around a form of this one."""
        fused = self._fuse(lower)
        return self._unfused(lower) if fused is None else fused[1]

    @functools.cached_property
    def compiled(self) -> Any:
        """The executable, for concrete arguments on the default device."""
        return self._unfused(self._lower) if self._fused is None else self._fused[1]

    def __call__(self, *args: Any) -> Any:
        """Run on concrete arguments."""
        compiled = self.compiled
        with unchecked_nans():
            try:
                return compiled(*args)
            except ValueError:  # they lie on other devices than the default one
                return self.plain(*args)

    def staged(self, per_device: bool = False) -> Any:
        """The form to call inside another computation, and inside ``shard_map`` if ``per_device``.

        Elsewhere XLA might split the call among devices, and put communication inside it.
        """
        if (per_device or jax.device_count() == 1) and self._fused is not None:
            return self._fused[0]
        return self.plain
