"""The kinks of a function that lie along one coordinate, as that of ``abs(x[i] - c)`` does.

The places found are only candidates, which an evaluation confirms. So a wrong one does no harm.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.caches import cached_small
from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.jaxprs import (
    CUSTOM_RULES,
    MOVES,
    callee,
    evaluate_equation,
    jaxprs_replay,
    replay,
)

_JOINS = {"concatenate", "stack"}
# These have a kink where one operand meets the next, or where their only one is zero.
_CLIPS = {"max", "min", "clamp"}
_KINKED = _CLIPS | {"abs", "sign", "gt", "ge", "lt", "le"}
_ARITHMETIC = {"add", "sub", "mul", "div"}


class _Affine(NamedTuple):
    """An array of ``slope * (x[entry] - root)``. The slope and the root may be one for all."""

    entry: Array
    slope: Any
    root: Any

    def negated(self) -> "_Affine":
        return self._replace(slope=-self.slope)

    def plus(self, constant: Any) -> "_Affine":
        return self._replace(root=self.root - constant / self.slope)

    def times(self, constant: Any) -> "_Affine":
        return self._replace(slope=self.slope * constant)


class _Search:
    """Replays a jaxpr. A value is an `_Affine`, an array that is free of x, or else None."""

    def __init__(self, x: Array) -> None:
        self.x, self.entries = x, lax.iota(jnp.int32, x.size)
        self.found: list[_Affine] = []  # each has kinks at its roots

    def nearest(self) -> Array:
        """See `nearest_breakpoints`."""
        none = jnp.full_like(self.x, jnp.inf)
        if not self.found:
            return none
        entry = jnp.concatenate([each.entry.ravel() for each in self.found])
        roots = jnp.concatenate(
            [jnp.broadcast_to(a.root, a.entry.shape).ravel() for a in self.found]
        )
        roots = jnp.where(jnp.isnan(roots), jnp.inf, roots)
        distance = jnp.abs(roots - self.x[entry])
        is_nearest = distance == none.at[entry].min(distance)[entry]
        return none.at[entry].min(jnp.where(is_nearest, roots, jnp.inf))

    def apply(self, equation: Any, *inputs: Any) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        unknown = [None] * len(equation.outvars)
        affine = [each for each in inputs if isinstance(each, _Affine)]
        is_known = all(each is not None for each in inputs)
        if not affine:
            return (
                evaluate_equation(equation, *inputs)
                if is_known and not equation.effects
                else unknown
            )
        if name == "jit" or name in CUSTOM_RULES:
            return replay(callee(equation), inputs, self.apply)
        if name == "cond" and inputs[0] is not None:
            self._branch(params["branches"], *inputs)
        if not (is_known and all(each.entry.size for each in affine)):
            return unknown
        if name in MOVES and (name not in _JOINS or len(affine) == len(inputs)):
            return _moved(equation, affine, inputs[len(affine) :])
        if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.floating):
            return inputs
        if name == "neg":
            return [affine[0].negated()]
        if name == "select_n" and len(affine) == 1:
            chosen = next(i for i, each in enumerate(inputs[1:]) if each is affine[0])
            is_chosen = jnp.asarray(inputs[0], jnp.int32) == chosen
            return [affine[0]._replace(root=jnp.where(is_chosen, affine[0].root, jnp.nan))]
        if name not in _KINKED | _ARITHMETIC:
            return unknown
        a, *others = spread = [
            self._spread(each, equation.outvars[0].aval.shape) for each in inputs
        ]
        if name in _KINKED:
            self.found += filter(None, map(_meeting, spread, others or [self.x.dtype.type(0)]))
        if len(affine) == 1 and name in _CLIPS:  # where it does not clip, later kinks are as before
            return [each for each in spread if isinstance(each, _Affine)]
        if len(affine) == 1 and name in _ARITHMETIC:
            return [_combined(name, a, *others)]
        return unknown

    def _spread(self, value: Any, shape: tuple[int, ...]) -> Any:
        def spread(part: Any) -> Any:
            return jnp.broadcast_to(part, shape) if jnp.ndim(part) else part

        if isinstance(value, _Affine):
            return _Affine(jnp.broadcast_to(value.entry, shape), *map(spread, value[1:]))
        return spread(jnp.asarray(value, self.x.dtype))

    def _branch(self, branches: Sequence[Any], index: Array, *inputs: Any) -> None:
        searches = [_Search(self.x) for _ in branches]

        def within(search: _Search, branch: Any) -> Array:
            replay(branch, inputs, search.apply)
            return search.nearest()

        pairs = zip(searches, branches, strict=True)
        roots = lax.switch(index, [functools.partial(within, *each) for each in pairs])
        if any(search.found for search in searches):
            self.found.append(_Affine(self.entries, 1, roots))


def _moved(equation: Any, parts: list[_Affine], indices: Sequence[Any]) -> list[_Affine]:
    if equation.params.get("fill_value") is not None:  # it has the type of x
        equation = equation.replace(params={**equation.params, "fill_value": 0})

    def moved(field: int) -> Sequence[Any]:
        first = parts[0][field]
        if field and not jnp.ndim(first) and all(each[field] is first for each in parts):
            return [first] * len(equation.outvars)
        arrays = [jnp.broadcast_to(each[field], each.entry.shape) for each in parts]
        return evaluate_equation(equation, *arrays, *indices)

    return [_Affine(*each) for each in zip(*map(moved, range(3)), strict=True)]


def _combined(name: str, a: Any, b: Any) -> _Affine | None:
    """The sum, difference, product or quotient of an `_Affine` and a constant, in either order."""
    if isinstance(b, _Affine):
        return {"add": b.plus, "sub": b.negated().plus, "mul": b.times}.get(name, lambda _: None)(a)
    if name in ("add", "sub"):
        return a.plus(b if name == "add" else -b)  # type: ignore[no-any-return]
    return a.times(b if name == "mul" else 1 / b)  # type: ignore[no-any-return]


def _meeting(a: Any, b: Any) -> _Affine | None:
    """An array whose roots are where ``a`` equals ``b``. A root that they share stays exact."""
    a, b = (a, b) if isinstance(a, _Affine) else (b, a)
    if not isinstance(b, _Affine):
        return a.plus(-b) if isinstance(a, _Affine) else None
    root = a.root + b.slope * (a.root - b.root) / (a.slope - b.slope)
    return a._replace(root=jnp.where(a.entry == b.entry, root, jnp.nan))  # type: ignore[no-any-return]


def _searched(graph: Graph, x: Array, operands: Sequence[Any]) -> _Search:
    search, split = _Search(x), graph.constants
    unknowns = _Affine(search.entries, x.dtype.type(1), x.dtype.type(0))
    with np.errstate(all="ignore"):
        replay(graph.jaxpr, [*operands[:split], unknowns, *operands[split:]], search.apply)
    return search


def has_breakpoints(graph: Graph) -> bool:
    """Whether `nearest_breakpoints` may find any."""
    is_vector = graph.jaxpr.invars[0].aval.ndim == 1
    return is_vector and bool(graph.primitives & _KINKED) and jaxprs_replay() and _has_any(graph)


@cached_small
def _has_any(graph: Graph) -> bool:
    x, *data = (variable.aval for variable in graph.jaxpr.invars)
    operands, counts = [*(variable.aval for variable in graph.jaxpr.constvars), *data], []
    jax.make_jaxpr(lambda *inputs: counts.append(len(_searched(graph, *inputs).found)))(x, operands)
    return any(counts)


def nearest_breakpoints(graph: Graph, x: Array, operands: Sequence[Any]) -> Array:
    """For each coordinate, the place of its kink that is nearest to ``x``; infinite if it has none."""
    return _searched(graph, x, operands).nearest()
