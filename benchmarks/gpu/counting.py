"""The program that a GPU would get, traced and run on this CPU, with a count of its control flow."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

from benchmarks.suites import SUITE, Suite
from jaxbfgs._batch import memory
from jaxbfgs._objective.jaxprs import evaluate_equation, map_jaxprs, opened, replay

H100_BYTES = 60 * 2**30  # the three quarters of its memory that JAX takes
_CONTROL = "while", "scan", "cond"
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
PROBLEMS: Suite = {
    **{name: SUITE[name] for name in ("nonsmooth Rosenbrock, n=2", "tilted norm, n=8")},
    "largest square plus L1, n=12": (lambda x: jnp.max(x**2) + 0.1 * jnp.abs(x).sum(), 12),
    "three kinks in a bowl, n=8": (
        lambda x: jnp.abs(x[:3]).sum() + x[3:] @ x[3:] + x[3:].sum() ** 2,
        8,
    ),
}


@contextlib.contextmanager
def as_on_gpu(room: int = H100_BYTES) -> Iterator[None]:
    """Have jaxbfgs choose as it would on a GPU with so many bytes."""
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(memory, "limit", return_value=room),
    ):
        yield


class Counts(NamedTuple):
    """What a run did, one thing after another."""

    conditions: int  # of `while` and `cond`, each of which the host reads back from the device
    passes: int  # through the body of any loop
    operations: int  # before XLA fuses them, so a bound on the kernels that are launched


def _inner(equation: Any) -> list[Any]:
    """The body of a call, in a list that is empty for any other operation."""
    key = _CALLS.get(equation.primitive.name)
    return [] if key is None else [equation.params[key]]


def _operations(jaxpr: Any) -> int:
    """Those that one pass takes, without its loops and branches."""
    plain = (each for each in opened(jaxpr)[0].eqns if each.primitive.name not in _CONTROL)
    return sum(sum(map(_operations, _inner(each))) or 1 for each in plain)


def _rounds_factors(equation: Any) -> bool:
    """A GPU keeps ten bits of each float32 factor in a product, unless it is asked for more."""
    if equation.primitive.name != "dot_general" or equation.outvars[0].aval.dtype != "float32":
        return False
    return "HIGHEST" not in str(equation.params["precision"])


def counted(function: Callable[..., Any], *args: Any) -> tuple[Any, Counts]:
    """The outputs of ``function`` as a GPU would compute them, and its counts."""
    total: collections.Counter[str] = collections.Counter()

    def add(**counts: int) -> None:
        jax.debug.callback(lambda: total.update(counts))

    def run(jaxpr: Any, counts: dict[str, int], *inputs: Any) -> list[Any]:
        add(operations=_operations(jaxpr), **counts)
        return replay(jaxpr, inputs, apply)

    def traced(counts: dict[str, int], jaxpr: Any) -> Any:
        return jax.make_jaxpr(functools.partial(run, jaxpr, counts))(*jaxpr.in_avals)

    def apply(equation: Any, *inputs: Any) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name not in _CONTROL and _inner(equation):
            return replay(*_inner(equation), inputs, apply)
        if _rounds_factors(equation):
            inputs = tuple(jax.lax.reduce_precision(each, 8, 10) for each in inputs)
        if name not in _CONTROL:
            return evaluate_equation(equation, *inputs)
        add(conditions=name != "scan")
        each = {"conditions": name == "while", "passes": name != "cond"}
        bodies = {
            key: map_jaxprs(functools.partial(traced, each), value)
            for key, value in params.items()
            if key != "cond_jaxpr"
        }
        return evaluate_equation(equation.replace(params=params | bodies), *inputs)

    with as_on_gpu():
        closed, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    outputs = jax.block_until_ready(jax.jit(functools.partial(run, closed, {}))(*args))
    jax.effects_barrier()
    counts = Counts(*(total[name] for name in Counts._fields))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), counts
