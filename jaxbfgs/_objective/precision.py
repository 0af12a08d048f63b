"""The precision in which a traced function computes, which may be less than that of x."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp

from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.jaxprs import MOVES

# Operations that hand on the entries of x without computing with them.
_MOVES = MOVES | {"convert_element_type", "copy"}


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Have an accelerator compute products as a CPU does, unless the user has chosen otherwise.

    By default a GPU keeps three digits of each float32 factor, too few to prove most answers.
    """
    chosen = on_cpu() or jax.default_matmul_precision.value is not None  # type: ignore[attr-defined]
    with contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest"):
        yield


class Roundings(NamedTuple):
    """The machine epsilons that limit a function."""

    value: float  # of the narrowest floats between x and the first output
    gradient: float  # of those to which x itself is cast; a later cast leaves sums of slopes exact


def roundings(jaxpr: Any) -> Roundings:
    """The machine epsilons of ``jaxpr``, whose first input is x."""
    x = jaxpr.invars[0]
    value = _on_paths(jaxpr, {x: 0.0})[0] or 0.0
    return Roundings(value, min(value, _on_moves(jaxpr, {x})))


def _eps_of(variable: Any) -> float | None:
    dtype = getattr(variable.aval, "dtype", bool)
    return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else None


def _passed(inner: Any, equation: Any) -> dict[Any, Any]:
    """The operand for each input of a call, a branch or a loop: they take the equation's last."""
    pairs = zip(inner.invars[::-1], equation.invars[::-1], strict=False)
    return {variable: atom for variable, atom in pairs if not isinstance(atom, jex.Literal)}


def _on_paths(jaxpr: Any, known: dict[Any, float]) -> list[float | None]:
    """For each output, the largest rounding on a path of floats from the ``known`` variables."""

    def read(atom: Any) -> float | None:
        return None if isinstance(atom, jex.Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        given = [eps for eps in map(read, equation.invars) if eps is not None]
        if not given:
            continue
        for inner in jex.jaxprs_in_params(equation.params):
            inputs = {
                v: known[atom] for v, atom in _passed(inner, equation).items() if atom in known
            }
            given += [eps for eps in _on_paths(inner, inputs) if eps is not None]
        for variable in equation.outvars:
            if (own := _eps_of(variable)) is not None:
                known[variable] = max(own, *given)
    return list(map(read, jaxpr.outvars))


def _on_moves(jaxpr: Any, known: set[Any]) -> float:
    """The largest rounding of a variable that only holds entries of the ``known`` ones."""
    largest = 0.0
    for equation in jaxpr.eqns:
        if not any(atom in known for atom in equation.invars if not isinstance(atom, jex.Literal)):
            continue
        for inner in jex.jaxprs_in_params(equation.params):
            inputs = {v for v, atom in _passed(inner, equation).items() if atom in known}
            largest = max(largest, _on_moves(inner, inputs))
        if equation.primitive.name in _MOVES:
            known.update(equation.outvars)
            largest = max(largest, *(_eps_of(variable) or 0.0 for variable in equation.outvars))
    return largest
