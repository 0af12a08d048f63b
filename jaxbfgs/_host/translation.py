"""Translating a jaxpr of the solver into a Python function on NumPy arrays.

That takes a twentieth of the time that XLA needs to compile it. No text of the user's enters the
source: it is made of our own operations and of numbered names.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._host.control import DISPATCH, ELEMENTS, Block, Branch, Loop, Runtime, Scan
from jaxbfgs._host.objective import to_host
from jaxbfgs._host.operations import NAMES, Code, numpy_code
from jaxbfgs._numerics.caches import CheckedOnce
from jaxbfgs._numerics.checks import unchecked_nans
from jaxbfgs._objective.jaxprs import equations, evaluate_equation, opened, replay
from jaxbfgs._objective.placeholder import REQUEST

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_CONTROL = {"cond", "scan", "while", REQUEST.name, *_CALLS}
# An array of this many entries is neither computed ahead nor kept past its last use.
_LARGE = 4096


class _Statement(NamedTuple):
    outputs: list[str]
    unpacks: bool
    expression: str
    inputs: Sequence[str]
    work: int
    has_effects: bool  # as when a user's update prints


class _Writer:
    """Gathers the statements of one function. Values are the names of variables."""

    def __init__(self, nested: bool) -> None:
        self.nested, self.numbers = nested, itertools.count()
        self.constants: dict[str, Any] = dict(NAMES)
        self.statements: list[_Statement] = []
        self.known: dict[str, list[str]] = {}  # the outputs of each expression so far
        self.large: set[str] = set()

    def variable(self, aval: Any) -> str:
        name = f"v{next(self.numbers)}"
        if aval.size >= _LARGE:
            self.large.add(name)
        return name

    def constant(self, value: Any) -> str:
        name = f"c{next(self.numbers)}"
        self.constants[name] = value
        return name

    def literal(self, atom: Any) -> str:
        return self.constant(np.asarray(atom.val, atom.aval.dtype)[()])

    def inline(self, jaxpr: Any, inputs: Sequence[str]) -> list[str]:
        jaxpr, constants = opened(jaxpr)
        held = [self.constant(to_host(constant)) for constant in constants]
        return replay(jaxpr, [*held, *inputs], self.write, self.literal)

    def write(self, equation: Any, *inputs: str) -> list[str]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS and (name != "jit" or _is_translatable(params["jaxpr"])):
            return self.inline(params[_CALLS[name]], inputs)
        size = max(atom.aval.size for atom in [*equation.invars, *equation.outvars])
        unpacks, work = equation.primitive.multiple_results, 1 + size // ELEMENTS
        if equation.primitive is REQUEST:
            asked = [self.constant(params["question"]), *inputs]
            expression, work = f"runtime.evaluator({', '.join(asked)})", work + DISPATCH
        elif (block := self.control(equation)) is not None:
            expression, work = self.call(block, ["runtime", *inputs]), 1
        elif (code := numpy_code(equation)) is None:
            expression = self.call(functools.partial(_by_jax, equation), inputs)
            unpacks, work = True, DISPATCH
        elif code == "{0}":
            return [inputs[0]]
        else:
            expression = self.call(code, inputs)
            if size < _LARGE and all(each in self.constants for each in inputs):
                value = eval(expression, self.constants)
                return [self.constant(each) for each in (value if unpacks else [value])]
        if expression not in self.known or equation.effects:
            self.known[expression] = [self.variable(each.aval) for each in equation.outvars]
            self.statements.append(
                _Statement(
                    self.known[expression],
                    unpacks,
                    expression,
                    inputs,
                    work,
                    bool(equation.effects),
                )
            )
        return self.known[expression]

    def call(self, code: Code, inputs: Sequence[str]) -> str:
        if isinstance(code, str):
            return code.format(*inputs)
        return f"{self.constant(code)}({', '.join(inputs)})"

    def control(self, equation: Any) -> Block | None:
        name, params = equation.primitive.name, equation.params
        if name == "cond":
            return Branch([translate(branch, self.nested) for branch in params["branches"]])
        if name == "scan":
            return Scan(equation, translate(params["jaxpr"], True))
        if name == "while":
            blocks = (translate(params[part], True) for part in ("cond_jaxpr", "body_jaxpr"))
            return Loop(equation, next(blocks), next(blocks), self.nested)
        return None

    def function(self, inputs: Sequence[str], outputs: Sequence[str]) -> Block:
        """The function of the statements that ``outputs`` need."""
        lines, needed, work = [f"return [{', '.join(outputs)}]"], set(outputs), 0
        for statement in reversed(self.statements):
            if needed.isdisjoint(statement.outputs) and not statement.has_effects:
                continue
            lines += [f"del {name}" for name in self.large & set(statement.inputs) - needed]
            target = ", ".join(statement.outputs) + "," * statement.unpacks
            lines.append(f"{target if statement.outputs else '_'} = {statement.expression}")
            needed.update(statement.inputs)
            work += statement.work
        lines += [f"runtime.work += {work}", f"def block({', '.join(['runtime', *inputs])}):"]
        exec(compile("\n    ".join(reversed(lines)), "<jaxbfgs solver>", "exec"), self.constants)
        return self.constants["block"]


def _is_translatable(jaxpr: Any) -> bool:
    """Whether NumPy can run all of a call. If not, JAX runs it as one piece."""
    return all(e.primitive.name in _CONTROL or numpy_code(e) for e in equations(opened(jaxpr)[0]))


def _by_jax(equation: Any, *inputs: Any) -> list[Any]:
    with unchecked_nans():
        return list(map(to_host, evaluate_equation(equation, *inputs)))


def translate(jaxpr: Any, nested: bool = False) -> Block:
    """``(runtime, *inputs) -> outputs`` for ``jaxpr``, which may be ``nested`` in a loop."""
    writer = _Writer(nested)
    inputs = [writer.variable(variable.aval) for variable in opened(jaxpr)[0].invars]
    with np.errstate(all="ignore"):
        return writer.function(inputs, writer.inline(jaxpr, inputs))


def on_host(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], Any]:
    """``(runtime, *args) -> function(*args)`` for pytrees like ``examples``, and its output's shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    block, tree = translate(closed), jax.tree.structure(shapes)

    def run(runtime: Runtime, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            return jax.tree.unflatten(tree, block(runtime, *jax.tree.leaves(args)))

    return run, shapes


@CheckedOnce
def jaxprs_translate() -> bool:
    """Whether a function with each kind of control gives its known answer on the host."""

    def example(rows: Array, start: Array) -> Array:
        total, sums = lax.scan(lambda s, row: (s + row * start, s), rows[0], rows, reverse=True)
        doubled = lax.while_loop(lambda s: s.max() < rows.sum(), lambda s: s * start, total)
        picked = lax.dynamic_index_in_dim(sums, lax.argmin(total, 0, jnp.int32), keepdims=False)
        return lax.cond(start > 0, lambda: doubled @ rows + picked, lambda: total)

    inputs = np.array([[1, 2], [3, 40]], np.float32), np.float32(0.5) + 1
    answer = on_host(example, *inputs)[0](Runtime(None), *inputs)
    return answer.tolist() == [7 + 195 + 5.5, 14 + 2600 + 62]
