"""Keeping the objective out of the traced solver, so that one trace serves every function."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._batch.kernels import Signature, examples_of, signature_of
from jaxbfgs._numerics.caches import cached
from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.layout import Layout

# In a jaxpr, a request to the objective. `answer` says what each name means.
REQUEST = jex.Primitive("jaxbfgs_request")
REQUEST.multiple_results = True
REQUEST.def_abstract_eval(lambda *_, name, avals: avals)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placeholder:
    """All that the solver knows of an `Objective`. Its evaluations are requests in the trace."""

    layout: Layout
    ties: str
    eps: float
    gradient_eps: float
    aux_tree: Any
    aux_avals: tuple[Any, ...]

    @classmethod
    def of(cls, objective: Objective) -> "Placeholder":
        """The one for ``objective``."""
        graph = objective.graph
        aux = graph.out_tree.children()[1], tuple(v.aval for v in graph.jaxpr.outvars[1:])
        return cls(objective.layout, objective.ties, objective.eps, objective.gradient_eps, *aux)

    def _request(self, name: str, inputs: Sequence[Array], shape: Any, *more: Any) -> list[Array]:
        first = jax.core.ShapedArray(shape, self.layout.dtype)
        return REQUEST.bind(*inputs, name=name, avals=(first, *more))

    def evaluate(self, x: Array, direction: Array, key: Array | None = None) -> tuple[Point, Any]:
        """As `Objective.evaluate`."""
        inputs = jax.tree.leaves((x, None if self.ties == "autodiff" else direction, key))
        both, *aux = self._request("evaluate", inputs, (x.size + 1,), *self.aux_avals)
        return Point(x, both[-1], both[:-1]), self.aux_tree.unflatten(aux)

    def hessian(self, x: Array) -> Array:
        """As `Objective.hessian`."""
        return self._request("hessian", [x], 2 * x.shape)[0]


def answer(objective: Objective, name: str, x: Array, *rest: Array) -> list[Array]:
    """The outputs of a request. Value and gradient share one array, as each costs a transfer."""
    if name == "hessian":
        return [objective.hessian(x)]
    point, aux = objective.evaluate(x, *(rest or [x]))
    return [jnp.append(point.g, point.f), *jax.tree.leaves(aux)]


def to_host(value: Any) -> Any:
    """``value`` as a NumPy array or scalar. Random keys stay as they are."""
    is_plain = isinstance(getattr(value, "dtype", None), np.dtype | None)
    return np.asarray(value)[()] if is_plain else value


@cached
def _jitted(name: str, signature: Signature) -> Callable[..., list[Array]]:
    objective = examples_of(signature)

    def evaluate(operands: tuple[Any, ...], *inputs: Array) -> list[Array]:
        return answer(dataclasses.replace(objective, operands=operands), name, *inputs)

    return jax.jit(evaluate)


@cached
def _arranger(signature: Signature) -> Callable[[Objective], Objective]:
    return jax.jit(lambda objective: objective.laid_out())


class Evaluator:
    """Answers the requests of one run, from code that is compiled for the objective alone.

    Attributes:
        objective: with its data on the device; None if it cannot be compiled into a loop.
    """

    def __init__(self, objective: Objective) -> None:
        objective = jax.device_put(objective)
        if objective.gains_from_layout:
            objective = _arranger(signature_of(objective))(objective)
        self.objective: Objective | None = objective
        self._operands, signature = objective.operands, signature_of(objective)
        self._function = functools.cache(lambda name: _jitted(name, signature))

    def __call__(self, name: str, *inputs: Any) -> list[Any]:
        return list(map(to_host, self._function(name)(self._operands, *inputs)))


class PythonEvaluator(Evaluator):
    """Answers from a Python function ``x -> (value, gradient)`` of NumPy vectors."""

    def __init__(self, oracle: Callable[[np.ndarray], tuple[Any, Any]]) -> None:
        self.objective, self._oracle, self._errors = None, oracle, np.geterr()

    def __call__(self, name: str, *inputs: Any) -> list[Any]:
        with np.errstate(**self._errors):
            value, gradient = self._oracle(inputs[0].copy())
        return [np.append(gradient, value).astype(inputs[0].dtype)]
