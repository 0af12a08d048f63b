"""Reading and replaying jaxprs, which JAX may change from one release to the next."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.caches import CheckedOnce

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
CALLS = frozenset({"jit", "closed_call", "remat2"})
# The operations that `replay_within` takes.
CONTAINERS = CUSTOM_RULES | CALLS | {"cond", "scan", "while"}
# These only rearrange the entries of their inputs.
MOVES = frozenset(
    "broadcast_in_dim concatenate dynamic_slice gather reshape rev slice split squeeze stack "
    "transpose unstack".split()
)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of ``jaxpr``, those of nested calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from equations(inner)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr, closed or not, as an open one and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def callee(equation: Any) -> Any:
    """The jaxpr that one of the `CALLS` or `CUSTOM_RULES` runs."""
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def with_parts(closed: Any, constants: Sequence[Any], **parts: Any) -> Any:
    """A jaxpr, closed or not, with other constants and with other ``parts`` of its open form."""
    jaxpr = opened(closed)[0].replace(**parts)
    return closed.replace(jaxpr=jaxpr, consts=constants) if hasattr(closed, "consts") else jaxpr


def map_jaxprs(function: Callable[[Any], Any], value: Any) -> Any:
    """A parameter of an equation, with ``function`` of each jaxpr in it."""
    if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
        return function(value)
    if not isinstance(value, tuple | list):
        return value
    entries = [map_jaxprs(function, entry) for entry in value]
    same = all(new is old for new, old in zip(entries, value, strict=True))
    return value if same else getattr(value, "_make", type(value))(entries)


def scan_groups(params: dict[str, Any]) -> tuple[int, int]:
    """How many inputs of a scan are fixed, and how many after them are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = map(len, params["ft_in"].unpack())  # JAX 0.12
    return fixed, carried


def split_loop(equation: Any, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
    """The constants of a while loop's condition, those of its body, and its carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def evaluate_equation(equation: Any, *values: Any) -> list[Any]:
    """The outputs of one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def expansion(equation: Any) -> Any:
    """The jaxpr of a compound operation that has no derivative, as ``searchsorted`` is from JAX 0.12."""
    expand: Any = getattr(equation.primitive, "to_lojax", None)
    compound = equation.primitive.name == "call_hi_primitive" and expand is not None
    if not compound or any(is_inexact(variable.aval) for variable in equation.outvars):
        return None
    avals = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(lambda *inputs: expand(*inputs, **equation.params))(*avals)


def replay(
    jaxpr: Any,
    inputs: Sequence[Any],
    apply: Callable[..., Sequence[Any]] = evaluate_equation,
    literal: Callable[[Any], Any] = lambda atom: atom.val,
    enters: Callable[[Any], bool] = lambda equation: False,
) -> list[Any]:
    """The outputs of ``jaxpr``, with ``apply(equation, *values)`` in place of each equation.

    ``inputs`` may begin with values for the constants, in place of its own. The body of a ``jit``
    that it ``enters`` is replayed too.
    """
    jaxpr, constants = opened(jaxpr)
    inputs = [*constants, *inputs] if len(inputs) == len(jaxpr.invars) else inputs
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, jex.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and enters(equation):
            outputs = replay(equation.params["jaxpr"], operands, apply, literal, enters)
        else:
            outputs = list(apply(equation, *operands))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def replay_within(
    equation: Any,
    inputs: Sequence[Any],
    apply: Callable[..., Sequence[Any]],
    finish: Callable[[list[Any]], list[Any]] = list,
) -> Sequence[Any]:
    """The outputs of a loop, a branch or a call, whose own equations go through ``apply``.

    The outputs of each body go through ``finish``. A call loses its custom rules.
    """
    name, params = equation.primitive.name, equation.params

    def run(jaxpr: Any, *inputs: Any) -> list[Any]:
        return finish(replay(jaxpr, inputs, apply))

    if name == "cond":
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if name == "while":
        tested, fixed, carry = split_loop(equation, inputs)
        return lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], *tested, *carry)[0],
            lambda carry: run(params["body_jaxpr"], *fixed, *carry),
            list(carry),
        )
    if name != "scan":
        return run(callee(equation), *inputs)
    first, carried = scan_groups(params)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(params["jaxpr"], *inputs[:first], *carry, *rows)
        return outputs[:carried], outputs[carried:]

    start, scanned = list(inputs[first : first + carried]), list(inputs[first + carried :])
    end, stacked = lax.scan(step, start, scanned, params["length"], params["reverse"])
    return [*end, *stacked]


@CheckedOnce
def jaxprs_replay() -> bool:
    """Whether a jaxpr with calls, loops and branches is the same once it is replayed."""

    def example(x: Array) -> Array:
        total = lax.scan(lambda total, each: (total + each, None), x[0], x)[0]
        return lax.cond(total > 0, jax.nn.relu, jax.jit(lax.neg), total * weights[0] + x @ weights)

    weights = np.ones(2, np.float32)
    closed = jax.make_jaxpr(example)(weights)
    again = jax.make_jaxpr(lambda x: replay(closed, [x]))(weights)
    names, replayed = ([e.primitive.name for e in equations(j.jaxpr)] for j in (closed, again))
    scan = next(equation for equation in closed.eqns if equation.primitive.name == "scan")
    known = {"cond", "custom_jvp_call", "dot_general", "jit", "max", "neg"} <= set(names)
    return known and names == replayed and scan_groups(scan.params) == (0, 1)


def is_inexact(aval: Any) -> bool:
    """Whether the values of this type are floats or complex."""
    return bool(jnp.issubdtype(getattr(aval, "dtype", bool), jnp.inexact))


def needed_for(jaxpr: Any, outputs: Sequence[Any]) -> set[int]:
    """The ids of the variables that ``outputs`` need. A loop may have operands that it never reads."""
    used = set(map(id, outputs))
    for equation in reversed(jaxpr.eqns):
        if not equation.effects and used.isdisjoint(map(id, equation.outvars)):
            continue
        operands = equation.invars
        if equation.primitive.name == "while":
            *fixed, operands = split_loop(equation, operands)
            for name, atoms in zip(("cond_jaxpr", "body_jaxpr"), fixed, strict=True):
                inner = opened(equation.params[name])[0]
                read = needed_for(inner, inner.outvars)
                used |= {id(a) for a, v in zip(atoms, inner.invars, strict=False) if id(v) in read}
        used.update(map(id, operands))
    return used


def partly_applied(closed: Any, first: Sequence[Any]) -> Callable[..., list[Any]]:
    """A jaxpr as a function of its other inputs, with all that needs only the ``first`` done now."""
    done: dict[int, list[Any]] = {}

    def ahead(equation: Any, *inputs: Any) -> Sequence[Any]:
        if equation.effects or any(each is None for each in inputs):
            return [None] * len(equation.outvars)
        return done.setdefault(id(equation), evaluate_equation(equation, *inputs))

    def rest(equation: Any, *inputs: Any) -> Sequence[Any]:
        return done.get(id(equation)) or evaluate_equation(equation, *inputs)

    replay(closed, [*first, *[None] * (len(closed.jaxpr.invars) - len(first))], ahead)
    return lambda *others: replay(closed, [*first, *others], rest)
