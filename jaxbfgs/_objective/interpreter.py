"""Running a traced function on germs, so that autodiff sees only the pieces that a direction picks."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._objective.germs import RULES, Germ, hypot, product_terms, root, slopes_of, squares_of
from jaxbfgs._objective.graph import Graph
from jaxbfgs._objective.jaxprs import (
    CALLS,
    CUSTOM_RULES,
    callee,
    equations,
    evaluate_equation,
    expansion,
    is_inexact,
    opened,
    replay,
    scan_groups,
)

# Operations with kinks but no exact rule. They are differentiated at a nearby input.
_OPAQUE = {*CUSTOM_RULES, "eigh", "eig", "svd", "scan", "scatter-max", "scatter-min", "scatter_max"}
_OPAQUE |= {"scatter_min", "reduce_window_max", "reduce_window_min"}
# A custom rule around these alone (relu is one) only fixes a convention for ties, and is ignored.
_PIECEWISE = {"max", "min", "abs", "clamp", "select_n", "gt", "ge", "lt", "le", "add", "sub", "mul"}
_PIECEWISE |= {"neg", "div", "convert_element_type", "broadcast_in_dim", "jit"}


def one_sided(graph: Graph, x: Array, operands: Sequence[Any], directions: Array) -> Array:
    """The value of ``graph``, computed so that its gradient is the subgradient for ``directions``."""
    known = [Germ(operand) for operand in operands]
    inputs = [Germ(x, directions), *known[graph.constants :]]
    roots = bool(graph.primitives & {"sqrt", "pow"})
    return _Interpreter(roots).run(graph.jaxpr, known[: graph.constants], inputs)[0].value


def _is_inexact(value: Any) -> bool:
    return is_inexact(jax.typeof(value))


class _Interpreter:
    def __init__(self, roots: bool) -> None:
        self.roots = roots  # whether second-order terms can matter

    def run(self, jaxpr: Any, constants: Sequence[Germ], inputs: Sequence[Germ]) -> list[Germ]:
        return replay(jaxpr, [*constants, *inputs], self.apply, lambda atom: Germ(atom.val))

    def call(self, closed: Any, inputs: Sequence[Germ]) -> list[Germ]:
        jaxpr, constants = opened(closed)
        return self.run(jaxpr, list(map(Germ, constants)), inputs)

    def apply(self, equation: Any, *germs: Germ) -> list[Germ]:
        inputs = list(germs)
        name, params = equation.primitive.name, equation.params
        bind = functools.partial(evaluate_equation, equation)
        if name == "stop_gradient" or all(germ.slopes is None for germ in inputs):
            return [Germ(value) for value in bind(*(germ.value for germ in inputs))]
        real = not any(jnp.iscomplexobj(germ.value) for germ in inputs)
        if name == "abs" or (name in RULES and real):
            return RULES[name](*inputs, **params)
        if name in CALLS:
            if params.get("name") == "hypot" and len(inputs) == 2 and len(equation.outvars) == 1:
                return [hypot(*inputs)]
            return self.call(callee(equation), inputs)
        if (expanded := expansion(equation)) is not None:
            return self.call(expanded, inputs)
        if name in CUSTOM_RULES:
            inside = {inner.primitive.name for inner in equations(params["call_jaxpr"])}
            if inside <= _PIECEWISE and inside & RULES.keys():
                return self.call(params["call_jaxpr"], inputs)
        if name == "cond":
            return self.branch(params["branches"], inputs)
        if name == "scan" and len(equation.outvars) == len(params["jaxpr"].out_avals):
            return self.scan(params, inputs)
        if name in _OPAQUE:
            return _nearby(bind, inputs)
        power = _power(equation)
        if power == 0.5 and real:
            return [root(inputs[0])]
        outputs = _smooth(bind, inputs)
        if self.roots and (power == 2 or name in ("mul", "dot_general")):
            a, b = (inputs[0], inputs[0]) if power == 2 else inputs
            if a.slopes is not None and b.slopes is not None:
                multiply = jnp.multiply if power == 2 else lambda a, b: bind(a, b)[0]
                squares = squares_of(outputs[0]) + product_terms(multiply, a, b)
                return [outputs[0]._replace(squares=squares)]
        return outputs

    def written_out(self, germs: Sequence[Germ]) -> list[Germ]:
        """``germs`` with one structure, as loops and branches need."""
        return [
            Germ(jnp.asarray(germ.value), slopes_of(germ), squares_of(germ) if self.roots else None)
            if _is_inexact(germ.value)
            else germ
            for germ in germs
        ]

    def branch(self, branches: Sequence[Any], inputs: list[Germ]) -> list[Germ]:
        def run(branch: Any) -> list[Germ]:
            return self.written_out(self.call(branch, inputs[1:]))

        return lax.switch(inputs[0].value, [functools.partial(run, each) for each in branches])

    def scan(self, params: dict[str, Any], inputs: list[Germ]) -> list[Germ]:
        fixed, carried = scan_groups(params)

        def swap(germ: Germ) -> Germ:  # the scanned axis must lead
            parts = jax.tree.map(lambda part: jnp.swapaxes(part, 0, 1), germ[1:])
            return Germ(germ.value, *parts)

        def body(carry: list[Germ], sliced: list[Germ]) -> tuple[list[Germ], list[Germ]]:
            outputs = self.call(params["jaxpr"], [*inputs[:fixed], *carry, *sliced])
            return self.written_out(outputs[:carried]), outputs[carried:]

        start = self.written_out(inputs[fixed : fixed + carried])
        scanned = [swap(germ) for germ in inputs[fixed + carried :]]
        end, stacked = lax.scan(body, start, scanned, params["length"], params["reverse"])
        return [*end, *map(swap, stacked)]


def _power(equation: Any) -> float | None:
    """The exponent, if ``equation`` raises to a constant power."""
    name = equation.primitive.name
    if name == "pow" and isinstance(equation.invars[1], jex.Literal):
        exponent = np.asarray(equation.invars[1].val)
        return exponent.item() if exponent.size == 1 else None
    return {"square": 2, "integer_pow": equation.params.get("y")}.get(name)


def _of_moving(
    bind: Callable[..., list[Any]], inputs: list[Germ]
) -> tuple[Callable[..., list[Any]], list[Germ]]:
    """``bind`` as a function of the inputs that depend on x, and those inputs."""

    def partial(*values: Array) -> list[Any]:
        given = iter(values)
        return bind(*(germ.value if germ.slopes is None else next(given) for germ in inputs))

    return partial, [germ for germ in inputs if germ.slopes is not None]


def _push(function: Callable[..., list[Any]], at: list[Array], changes: list[Array]) -> list[Any]:
    """The derivative of ``function`` applied to stacks of changes; None for integer outputs."""

    def forward(*change: Array) -> list[Any]:
        values, tangents = jax.jvp(function, tuple(at), change)
        return [t if _is_inexact(v) else None for v, t in zip(values, tangents, strict=True)]

    return jax.vmap(forward)(*changes)


def _smooth(bind: Callable[..., list[Any]], inputs: list[Germ]) -> list[Germ]:
    function, moving = _of_moving(bind, inputs)
    values = function(*(germ.value for germ in moving))
    at = [lax.stop_gradient(germ.value) for germ in moving]
    slopes = _push(function, at, [slopes_of(germ) for germ in moving])
    squares = [None] * len(values)
    if any(germ.squares is not None for germ in moving):
        squares = _push(function, at, [squares_of(germ) for germ in moving])
    return [Germ(*parts) for parts in zip(values, slopes, squares, strict=True)]


def _nearby(bind: Callable[..., list[Any]], inputs: list[Germ]) -> list[Germ]:
    """Differentiate a little way along the slopes, if the derivative there is a different one."""
    function, moving = _of_moving(bind, inputs)
    here = [lax.stop_gradient(germ.value) for germ in moving]
    changes = [slopes_of(germ) for germ in moving]

    def max_abs(arrays: Sequence[Any]) -> Array:
        sizes = [
            jnp.max(jnp.abs(a), initial=0).astype(jnp.float32) for a in jax.tree.leaves(arrays)
        ]
        return jnp.max(jnp.asarray([jnp.float32(1e-30), *sizes]))

    def slopes_at(at: list[Array]) -> list[Any]:
        # Through reverse mode, twice: it is the only mode that a custom_vjp offers.
        kept = [_is_inexact(value) for value in exact]

        def inexact(*at: Array) -> list[Array]:
            return [value for value, keep in zip(function(*at), kept, strict=True) if keep]

        values, pull = jax.vjp(inexact, *at)
        push = jax.vjp(pull, jax.tree.map(jnp.zeros_like, values))[1]
        found = iter(jax.vmap(lambda *change: push(change)[0])(*changes))
        return [next(found) if keep else None for keep in kept]

    exact = function(*here)
    radius = max(float(jnp.finfo(value.dtype).eps) for value in here) ** 0.5
    size = jnp.where(max_abs(here) > 1e-30, max_abs(here), radius)
    along = radius * size / max_abs([change[0] for change in changes])
    across = 1e-4 * radius * size / max_abs([change[1] for change in changes])
    shifts = [along.astype(c.dtype) * c[0] + across.astype(c.dtype) * c[1] for c in changes]
    near = slopes_at([value + shift for value, shift in zip(here, shifts, strict=True)])
    far = slopes_at(here)
    smooth = max_abs(jax.tree.map(jnp.subtract, near, far)) <= 100 * radius * max_abs(near)
    moved = function(
        *(germ.value + jnp.where(smooth, 0, s) for germ, s in zip(moving, shifts, strict=True))
    )
    return [
        Germ(value)
        if there is None
        else Germ(value + (live - lax.stop_gradient(live)), jnp.where(smooth, own, there))
        for value, live, there, own in zip(exact, moved, near, far, strict=True)
    ]
