"""Keeping the objective out of the traced solver, so that one trace serves every function."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._batch.kernels import Signature, signature_of
from jaxbfgs._numerics.caches import cached
from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.layout import Layout

# In a jaxpr, a request to an objective. `answer` says what each `Question` means.
REQUEST = jex.Primitive("jaxbfgs_request")
REQUEST.multiple_results = True
REQUEST.def_abstract_eval(lambda *_, question, avals: avals)


class Question(NamedTuple):
    """What a request asks."""

    name: str  # "evaluate" or "hessian"
    part: int  # which of the run's objectives: the function is 0, and its constraints are 1
    inputs: Any  # the structure of the arguments


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placeholder:
    """All that the solver knows of an `Objective`. Its evaluations are requests in the trace."""

    part: int
    layout: Layout
    ties: str
    eps: float
    gradient_eps: float
    aux_tree: Any
    aux_avals: tuple[Any, ...]

    @classmethod
    def of(cls, part: int, objective: Objective) -> "Placeholder":
        """The one for ``objective``, which is number ``part`` of its run."""
        roundings = objective.eps, objective.gradient_eps
        return cls(part, objective.layout, objective.ties, *roundings, *objective.aux)

    def _request(self, name: str, inputs: Sequence[Any], shape: Any, *more: Any) -> list[Array]:
        first = jax.core.ShapedArray(shape, self.layout.dtype)
        leaves, tree = jax.tree.flatten(inputs)
        return REQUEST.bind(*leaves, question=Question(name, self.part, tree), avals=(first, *more))

    def evaluate(
        self, x: Array, direction: Array, key: Array | None = None, last: Array | None = None
    ) -> tuple[Point, Any]:
        """As `Objective.evaluate`."""
        inputs = x, None if self.ties == "autodiff" else direction, key, last
        both, *aux = self._request("evaluate", inputs, (x.size + 1,), *self.aux_avals)
        return Point(x, both[-1], both[:-1]), self.aux_tree.unflatten(aux)

    def hessian(self, x: Array) -> Array:
        """As `Objective.hessian`."""
        return self._request("hessian", [x], 2 * x.shape)[0]


def answer(objective: Objective, question: Question, *inputs: Array) -> list[Array]:
    """The outputs of a request. Value and gradient share one array, as each costs a transfer."""
    if question.name == "hessian":
        return [objective.hessian(*inputs)]
    x, direction, *rest = question.inputs.unflatten(inputs)
    point, aux = objective.evaluate(x, x if direction is None else direction, *rest)
    return [jnp.append(point.g, point.f), *jax.tree.leaves(aux)]


def to_host(value: Any) -> Any:
    """``value`` as a NumPy array or scalar. Random keys stay as they are."""
    is_plain = isinstance(getattr(value, "dtype", None), np.dtype | None)
    return np.asarray(value)[()] if is_plain else value


@cached
def _jitted(question: Question, signature: Signature) -> Callable[..., list[Array]]:
    def evaluate(leaves: list[Any], *inputs: Array) -> list[Array]:
        return answer(signature[0].unflatten(leaves), question, *inputs)

    return jax.jit(evaluate)


@cached
def _arranger(signature: Signature) -> Callable[[Objective], Objective]:
    return jax.jit(lambda objective: objective.laid_out())


Oracle = Callable[[np.ndarray], tuple[Any, Any]]


class Evaluator:
    """Answers the requests of one run, from code that is compiled for each objective alone.

    An ``oracle``, a Python function ``x -> (value, gradient)`` of NumPy vectors, answers for the first.

    Attributes:
        objectives: with their data on the device; None if they cannot be compiled into a loop.
    """

    def __init__(self, objectives: Sequence[Objective], oracle: Oracle | None = None) -> None:
        first, *others = jax.device_put(list(objectives))
        if first.gains_from_layout:
            first = _arranger(signature_of(first))(first)
        parts = first, *others
        self.objectives = None if oracle else parts
        self._oracle, self._errors = oracle, np.geterr()

        @functools.cache
        def function(question: Question) -> Callable[..., list[Array]]:
            part = parts[question.part]
            return functools.partial(_jitted(question, signature_of(part)), jax.tree.leaves(part))

        self._function = function

    def __call__(self, question: Question, *inputs: Any) -> list[Any]:
        if self._oracle is None or question.part:
            return list(map(to_host, self._function(question)(*inputs)))
        with np.errstate(**self._errors):
            value, gradient = self._oracle(inputs[0].copy())
        return [np.append(gradient, value).astype(inputs[0].dtype)]
