"""A trace as a flat list of operations, in a form that compares across the lengths of its data."""

from typing import Any, NamedTuple

import jax.extend.core as jex
import numpy as np

from jaxbfgs._numerics.checks import is_key, is_traced
from jaxbfgs._objective.jaxprs import CUSTOM_RULES, callee, equations, expansion, opened

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type copy copy_p cos cosh digamma div eq eq_to erf erf_inv erfc exp
    exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite le le_to lgamma log log1p log2
    logistic lt lt_to max min mul ne neg nextafter not one_minus_square or pow real rem round rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()
)
REDUCTIONS = frozenset(f"reduce_{name}" for name in "sum prod max min and or".split())
CUMULATIVE = frozenset({"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"})
# The other operations whose shapes may vary, each with the parameters that may vary too.
_SHAPED = {
    **dict.fromkeys([*REDUCTIONS, *CUMULATIVE, "argmax", "argmin", "sort", "top_k"], ()),
    **dict.fromkeys(("concatenate", "stack", "unstack", "split", "squeeze", "transpose"), ()),
    **dict.fromkeys(("dot_general", "logsumexp", "rev"), ()),
    **dict.fromkeys(("broadcast_in_dim", "iota"), ("shape",)),
    **dict.fromkeys(("dynamic_slice", "gather"), ("slice_sizes",)),
    "reshape": ("new_sizes",),
    "slice": ("start_indices", "limit_indices"),
}
_CALLS = {"jit", "closed_call"}


class Step(NamedTuple):
    """An equation, with the numbers of its operands and results."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    is_elementwise: bool


class Listing:
    """The ``steps`` of a jaxpr and of its calls. Its values are numbered, the inputs first.

    Attributes:
        avals: the type of each value.
        constants: the literals and the arrays that it closed over, by their numbers.
        key: equal for traces that differ only in constants and in shapes that `Padded` may handle.
    """

    def __init__(self, closed: Any) -> None:
        self.steps: list[Step] = []
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.outputs = self._add(closed, [self._new(v.aval) for v in opened(closed)[0].invars])
        kinds = tuple((aval.ndim, aval.dtype) for aval in self.avals)
        self.key = kinds, self.outputs, tuple(map(self._key, self.steps))

    def _new(self, aval: Any, *constant: Any) -> int:
        self.constants.update(zip([len(self.avals)], constant, strict=False))
        self.avals.append(aval)
        return len(self.avals) - 1

    def _add(self, closed: Any, inputs: Any) -> tuple[int, ...]:
        jaxpr, constants = opened(closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        numbers |= {
            v: self._new(v.aval, c) for v, c in zip(jaxpr.constvars, constants, strict=True)
        }

        def read(atom: Any) -> int:
            return (
                self._new(atom.aval, atom.val) if isinstance(atom, jex.Literal) else numbers[atom]
            )

        for equation in jaxpr.eqns:
            operands = tuple(map(read, equation.invars))
            if equation.primitive.name in _CALLS:
                outputs = self._add(callee(equation), operands)
            elif (expanded := expansion(equation)) is not None:
                outputs = self._add(expanded, operands)
            else:
                outputs = tuple(self._new(variable.aval) for variable in equation.outvars)
                self.steps.append(Step(equation, operands, outputs, _is_elementwise(equation)))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(read, jaxpr.outvars))

    def _key(self, step: Step) -> Any:
        name, params = step.equation.primitive.name, step.equation.params
        if name in CUSTOM_RULES:  # the rule is new in each trace, but follows from the function
            params = {"call_jaxpr": params["call_jaxpr"]}
        free = () if step.is_elementwise else _SHAPED.get(name_of(step.equation))
        shapes = free is None and tuple(self.avals[number].shape for number in step.inputs)
        fixed = (
            (k, _parameter(v, free is None)) for k, v in params.items() if k not in (free or ())
        )
        return step.equation.primitive, step.inputs, step.outputs, shapes, tuple(fixed)


def name_of(equation: Any) -> str:
    """The name of its primitive; or "logsumexp", which from JAX 0.12 is a call with a custom rule."""
    if equation.primitive.name == "custom_jvp_call" and len(equation.invars) == 1:
        called = opened(equation.params["call_jaxpr"])[0].debug_info.func_name
        if called == "_logsumexp_impl":
            return "logsumexp"
    return equation.primitive.name  # type: ignore[no-any-return]


def _is_elementwise(equation: Any) -> bool:
    if equation.primitive.name not in CUSTOM_RULES:
        return equation.primitive.name in ELEMENTWISE

    def keeps_entries_apart(inner: Any) -> bool:
        name = inner.primitive.name
        fills = name == "broadcast_in_dim" and not inner.invars[0].aval.ndim
        return fills or name in ELEMENTWISE or name in CUSTOM_RULES or name in _CALLS

    return all(map(keeps_entries_apart, equations(opened(equation.params["call_jaxpr"])[0])))


def _parameter(value: Any, with_shapes: bool) -> Any:
    """A key for a parameter. The constants of a jaxpr in it cannot vary, so they count."""
    if isinstance(value, tuple | list):
        return tuple(_parameter(each, with_shapes) for each in value)
    if not isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
        return value
    if len(opened(value)[0].constvars) != len(opened(value)[1]):
        return value
    inner = Listing(value)
    exact = with_shapes and (tuple(inner.avals), tuple(map(_shaping, inner.steps)))
    return inner.key, tuple(map(identity_of, inner.constants.values())), exact


def _shaping(step: Step) -> tuple[Any, ...]:
    return tuple(step.equation.params[k] for k in _SHAPED.get(step.equation.primitive.name, ()))


def is_opaque(constant: Any) -> bool:
    """Whether NumPy cannot read it."""
    return is_traced(constant) or is_key(constant)


def identity_of(constant: Any) -> Any:
    """A key for the value of a constant."""
    if is_opaque(constant):
        return id(constant)
    return np.shape(constant), np.asarray(constant).tobytes()
