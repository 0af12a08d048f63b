"""A private copy of a jaxpr, and a key that two copies share only if they compute the same.

One walk makes both, so a kept program holds nothing that its key does not describe. Whatever the
walk does not understand makes the key unique. That may cost a compilation, never a stale answer.
"""

import dataclasses
import enum
import functools
import hashlib
import types
from typing import Any, NoReturn

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend import linear_util

from jaxbfgs._numerics.caches import CheckedOnce
from jaxbfgs._objective.host_arrays import plain
from jaxbfgs._objective.jaxprs import CUSTOM_RULES, map_jaxprs, opened, with_parts

# The parameters in which a custom rule is a Python function that JAX has yet to trace.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_CALLBACKS = {"pure_callback", "io_callback", "debug_callback"}
_ATOMS = (types.NoneType, types.EllipsisType, bool, int, str, bytes, range)
_IMMUTABLE = (
    *(enum.Enum, np.dtype, type, jax.tree_util.PyTreeDef, jax.core.ShapedArray),
    *(jax.ShapeDtypeStruct, jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh),
)


class Key:
    """A value that is slow to hash, hashed once."""

    def __init__(self, value: Any) -> None:
        self.value, self.hash = value, hash(value)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.hash == other.hash and self.value == other.value


class _ByIdentity:
    """Stands for an object, and keeps it alive so that its address stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Snapshot:
    """The copy of a jaxpr, whose custom rules are good for derivatives up to ``order``.

    Attributes:
        copies: those of the arrays that it held.
        calls_rules: whether a rule could not be copied, so that a derivative calls the user's code.
    """

    def __init__(self, jaxpr: Any, order: int) -> None:
        self.copies: list[np.ndarray] = []
        self.calls_rules = False
        self._parts: list[Any] = []
        self._seen: dict[tuple[_ByIdentity, int], tuple[Any, int]] = {}
        self.jaxpr = self._jaxpr(order, jaxpr)
        self._seen.clear()

    def key(self) -> Key:
        """The structure and the values of the copy."""
        digests = (hashlib.sha256(copy.tobytes()).digest() for copy in self.copies)
        return Key((*self._parts, *digests))

    def _value(self, value: Any) -> Any:
        """The copy of a constant or a literal."""
        if isinstance(value, Array | np.ndarray) and not isinstance(value, jax.core.Tracer):
            if not isinstance(value.dtype, np.dtype):  # a random key, which cannot change
                self._parts.append(_ByIdentity(value))
                return value
            self._parts.append((value.shape, value.dtype))
            self.copies.append(np.array(jax.device_get(plain(value))))
            return self.copies[-1]
        self._parts.append(_describe(value))
        return value

    def _jaxpr(self, order: int, closed: Any) -> Any:
        if (place := (_ByIdentity(closed), order)) in self._seen:  # one function, called again
            self._parts.append(("again", self._seen[place][1]))
            return self._seen[place][0]
        jaxpr, constants = opened(closed)
        numbers: dict[Any, int] = {}

        def declare(variables: Any) -> None:
            numbers.update((variable, len(self._parts) + i) for i, variable in enumerate(variables))
            self._parts.extend(variable.aval for variable in variables)

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, jex.Literal)
            self._parts.append(("literal", atom.aval) if is_literal else numbers[atom])
            return jex.Literal(self._value(atom.val), atom.aval) if is_literal else atom

        self._parts.append((len(jaxpr.constvars), len(jaxpr.invars), len(jaxpr.eqns)))
        constants, copied = list(map(self._value, constants)), []
        declare([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._parts.append((equation.primitive, equation.ctx, *equation.params))
            if _is_sequential(equation):
                params = _sequential(self._parameter(order, equation, "call"))
            else:
                params = {name: self._parameter(order, equation, name) for name in equation.params}
            copied.append(equation.replace(invars=list(map(read, equation.invars)), params=params))
            declare(equation.outvars)
        copy = with_parts(closed, constants, eqns=copied, outvars=list(map(read, jaxpr.outvars)))
        self._parts.append("end")
        self._seen[place] = copy, len(self._parts)
        return copy

    def _parameter(self, order: int, equation: Any, name: str) -> Any:
        value, primitive = equation.params[name], equation.primitive.name
        if primitive in CUSTOM_RULES and name in _RULES:
            return self._rule(order, equation, value)
        # A derivative goes through the rules, and never through the function that they are for.
        inner = order if primitive not in CUSTOM_RULES else 0
        try:
            self._parts.append(_describe(value, primitive in _CALLBACKS))
        except RecursionError:  # it refers to itself
            self._parts.append(object())
        return map_jaxprs(functools.partial(self._jaxpr, inner), value)

    def _rule(self, order: int, equation: Any, rule: Any) -> Any:
        """A rule as the jaxpr that it gives now, if it gives the same one in every derivative."""
        info = getattr(rule, "debug_info", None)
        if not order:
            return _refuse if info is None else linear_util.wrap_init(_refuse, debug_info=info)
        if self.calls_rules:  # the key is unique already
            return rule
        try:
            if equation.primitive.name != "custom_jvp_call" or equation.params["symbolic_zeros"]:
                raise NotImplementedError
            zeros = [False] * (len(equation.invars) - equation.params["num_consts"])
            jaxpr, constants, out_zeros = rule.call_wrapped(*zeros)
        except Exception as error:  # a derivative that needs the user's rule raises it again
            if type(error) is TypeError and order == 1:  # it has no last derivative, and says so
                self._parts.append(str(error))
                refusal = functools.partial(_refuse, message=str(error))
                return linear_util.wrap_init(refusal, debug_info=info)
            self.calls_rules = True
            self._parts.append(object())
            return rule
        self._parts.append(tuple(out_zeros))
        traced = self._jaxpr(order - 1, jaxpr), list(map(self._value, constants)), out_zeros
        return linear_util.wrap_init(lambda *_: traced, debug_info=info)


def _refuse(*_: Any, message: str = "") -> NoReturn:
    raise TypeError(
        message or "jaxbfgs cannot take a derivative of this order through a custom rule."
    )


def _is_sequential(equation: Any) -> bool:
    """Whether it is a ``sequential_vmap``, whose rule would trace the user's function again."""
    rule = getattr(equation.params.get("rule"), "rule", None)
    return _is_of_jax(rule) and getattr(rule, "__qualname__", "").startswith("sequential_vmap.")


def _sequential(call: Any) -> dict[str, Any]:
    """The parameters of a ``sequential_vmap`` of the jaxpr ``call``."""
    function = sequential_vmap(lambda *inputs: jax.core.eval_jaxpr(*opened(call), *inputs))
    (equation,) = jax.make_jaxpr(function)(*call.in_avals).eqns
    return equation.params | {"call": call}  # type: ignore[no-any-return]


def _is_of_jax(thing: Any) -> bool:
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in ("jax", "jaxlib")


def _describe(value: Any, called: bool = False) -> Any:
    """A hashable stand-in for a parameter of an equation, apart from the jaxprs in it.

    A compiled program calls a callback as it is at the time of the call. So if the value is
    ``called``, an object that is not understood is compared by identity. Otherwise it equals
    nothing.
    """

    def each(values: Any) -> tuple[Any, ...]:
        return tuple(_describe(entry, called) for entry in values)

    def held(value: Any) -> Any:
        """JAX makes its own lists and dictionaries for each trace, and never edits them."""
        if type(value) in (list, dict):
            return type(value), *each(value.items() if type(value) is dict else value)
        return _describe(value, called)

    if type(value) in _ATOMS or isinstance(value, _IMMUTABLE):
        return type(value), value
    if isinstance(value, float | int | complex | np.number | np.bool_):
        return type(value), np.asarray(value).dtype, np.asarray(value).tobytes()
    if isinstance(value, tuple | frozenset | slice):
        ends = (value.start, value.stop, value.step) if isinstance(value, slice) else value
        return type(value), *each(ends)
    if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr) and not called:
        return "jaxpr"
    if isinstance(value, types.FunctionType) and (called or _is_of_jax(value)):
        # A user's variable may be assigned again, so it must be the same variable.
        is_ours = _is_of_jax(types.SimpleNamespace(__module__=value.__globals__.get("__name__")))
        cells = (
            held(c.cell_contents) if is_ours else _ByIdentity(c) for c in value.__closure__ or ()
        )
        defaults = each([*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()])
        return _ByIdentity(value.__code__), _ByIdentity(value.__globals__), defaults, *cells
    if type(value) is functools.partial:
        return each([value.func, value.args, *value.keywords.items()])
    if called and isinstance(value, types.MethodType | types.BuiltinMethodType):
        return _ByIdentity(value.__self__), _describe(
            getattr(value, "__func__", value.__name__), True
        )
    if _is_of_jax(type(value)) and not isinstance(value, Array | np.ndarray):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        parts = {f.name: getattr(value, f.name) for f in fields} or getattr(value, "__dict__", None)
        if parts is not None:
            return type(value), *((name, held(part)) for name, part in parts.items())
        if type(value).__hash__ is not None:
            return type(value), value
    return _ByIdentity(value) if called else object() if type(value) is not list else held(value)


@CheckedOnce
def snapshots_tell_apart() -> bool:
    """Whether a change deep inside a jaxpr changes its key, and a new trace does not."""

    def key(number: float, entry: float, slope: float) -> Key:
        inner = jax.custom_jvp(jax.jit(lambda x: x * np.full(2, entry, np.float32)))
        inner.defjvps(lambda tangent, *_: slope * tangent)

        def example(x: Array) -> Array:
            return lax.fori_loop(0, 2, lambda _, x: inner(x * number), x)

        return Snapshot(jax.make_jaxpr(example)(np.ones(2, np.float32)), 1).key()

    return len({key(2, 2, 2), key(2, 2, 2), key(3, 2, 2), key(2, 3, 2), key(2, 2, 3)}) == 4
