"""Answering the requests that a translated solver makes to its objectives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbfgs._batch.kernels import Signature, signature_of
from jaxbfgs._numerics.caches import cached_small
from jaxbfgs._objective.function import Objective
from jaxbfgs._objective.placeholder import Question, answer


def to_host(value: Any) -> Any:
    """``value`` as a NumPy array or scalar. Random keys stay as they are."""
    is_plain = isinstance(getattr(value, "dtype", None), np.dtype | None)
    return np.asarray(value)[()] if is_plain else value


@cached_small
def _jitted(question: Question, signature: Signature) -> Callable[..., list[Array]]:
    def evaluate(leaves: list[Any], *inputs: Array) -> list[Array]:
        return answer(signature[0].unflatten(leaves), question, *inputs)

    return jax.jit(evaluate)


@cached_small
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
