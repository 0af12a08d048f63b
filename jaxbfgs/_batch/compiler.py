"""Compiling a solver, with the options and the form that suit a CPU."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from jaxbfgs._batch import disk, fusion
from jaxbfgs._numerics.caches import warn_of_slow_path
from jaxbfgs._numerics.checks import unchecked_nans
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.jaxprs import equations

Lower = Callable[[Any], Any]  # from a jitted function to a lowered program

# An option belongs here only if it has a measured gain and passes the generated objectives of the
# tests. XLA's region analysis of copies, for one, overwrites buffers that a loop still reads.
# LLVM's highest level gains a little on the smallest matrices. On larger ones it is slower, and
# takes up to twice as long to compile.
_LIGHT = {"xla_backend_optimization_level": 2}
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}
_SMALL_MATRIX = 512
# In a batch the cores already have a chunk each, and sums split among them would vary with their
# number.
_ONE_CORE = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def compile_lowered(lowered: Any, options: dict[str, Any], required: Any = None) -> Any:
    """Compile with the ``required`` options, and on a CPU with the others if XLA still knows them."""

    def build() -> Any:
        if on_cpu() and not jax.config.read("jax_disable_most_optimizations"):
            try:
                return lowered.compile(options | (required or {}))
            except jax.errors.JaxRuntimeError:
                plain = lowered.compile(required)  # raises if the fault was not in the options
                warn_of_slow_path("XLA refuses our compiler options")
                return plain
        return lowered.compile(required)

    if not disk.keeps_all.get():
        return build()
    types = jax.tree.leaves((lowered.in_avals, lowered.out_info))
    key = repr((options, required, types, lowered.as_text()))
    # Python sees Ctrl-C only between calls, so it waits while another thread compiles.
    return disk.stored(key, lambda: ThreadPoolExecutor(1).submit(build).result(), lowered)


class Kernel:
    """``function`` for arguments like ``examples``, as one CPU kernel if that is safe.

    If it ``is_stage``, it updates its first argument in place, and a short compilation matters more
    than a fast run.

    Attributes:
        plain: the function jitted, with no attribute.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        one_core: bool = False,
        is_stage: bool = False,
    ) -> None:
        self.plain, self.examples = jax.jit(function), examples
        self.options, self.is_stage = _ONE_CORE if one_core else {}, is_stage

    @functools.cached_property
    def _jaxpr(self) -> Any:
        return self.plain.trace(*self.examples).jaxpr

    def _fuse(self, lower: Lower, level: dict[str, int] = _LIGHT) -> tuple[Any, Any] | None:
        """The function with the attribute and its executable, unless that is unsafe or needless."""
        ordinary = all(
            math.prod(leaf.shape) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
            for leaf in jax.tree.leaves(self.examples)
        )
        safe = ordinary and fusion.needs_attribute(self.is_stage)
        if safe and fusion.fits_one_kernel(self._jaxpr) and fusion.suits_one_kernel(self._jaxpr):
            try:
                tagged = fusion.with_attribute(self.plain, in_place=self.is_stage)
                return tagged, compile_lowered(lower(tagged), self.options | level)
            except (ImportError, jax.errors.JaxRuntimeError):
                warn_of_slow_path("XLA refuses to compile the solver as one kernel")
        return None

    def _lower(self, function: Any) -> Any:
        # With all arguments kept, the text of the program tells which of them it reads.
        return jax.jit(function, keep_unused=True).lower(*self.examples)

    @functools.cached_property
    def _fused(self) -> tuple[Any, Any] | None:
        return self._fuse(self._lower)

    @functools.cached_property
    def _tried(self) -> Any:
        """The function with the attribute, if that compiles. The caller's program will optimize it."""
        fused = self._fused if "_fused" in vars(self) else self._fuse(self._lower, _UNOPTIMIZED)
        return fused and fused[0]

    def _unfused(self, lower: Lower) -> Any:
        products = (e for e in equations(self._jaxpr) if e.primitive.name == "dot_general")
        small = all(atom.aval.size <= _SMALL_MATRIX for each in products for atom in each.invars)
        light = self.is_stage or not small
        return compile_lowered(lower(self.plain), self.options | _LIGHT if light else self.options)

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
        fused = self._tried if per_device or jax.device_count() == 1 else None
        return self.plain if fused is None else fused
