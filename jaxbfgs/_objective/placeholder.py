"""Keeping the objective out of the traced solver, so that one trace serves every function."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array

from jaxbfgs._objective.function import Objective, Point
from jaxbfgs._objective.layout import Layout

# In a jaxpr, a request to an objective. `answer` says what each `Question` means.
REQUEST = jex.Primitive("jaxbfgs_request")
REQUEST.multiple_results = True
REQUEST.def_abstract_eval(lambda *_, question, avals: avals)


class Question(NamedTuple):
    """What a request asks."""

    name: str  # "evaluate", "hessian" or "breakpoints"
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
    has_breakpoints: bool = False

    @classmethod
    def of(cls, part: int, objective: Objective) -> "Placeholder":
        """The placeholder for ``objective``, which is number ``part`` of its run."""
        roundings = objective.eps, objective.gradient_eps
        tree, avals = objective.aux
        if objective.layout.axes:
            avals = tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in avals)
        kinked = objective.has_breakpoints
        return cls(part, objective.layout, objective.ties, *roundings, tree, avals, kinked)

    def laid_out(self) -> "Placeholder":
        """As `Objective.laid_out`. It holds no data."""
        return self

    @property
    def aux(self) -> tuple[Any, tuple[Any, ...]]:
        """As `Objective.aux`."""
        return self.aux_tree, self.aux_avals

    def flat(self) -> "Placeholder":
        """The placeholder for a function of a plain vector, with no auxiliary output."""
        layout = self.layout.flat()
        return Placeholder(0, layout, "autodiff", self.eps, self.gradient_eps, None, ())

    def _request(self, name: str, inputs: Sequence[Any], shape: Any, *more: Any) -> list[Array]:
        first = jax.core.ShapedArray(shape, self.layout.dtype)
        leaves, tree = jax.tree.flatten(inputs)
        return REQUEST.bind(*leaves, question=Question(name, self.part, tree), avals=(first, *more))

    def evaluate(self, x: Array, direction: Array, key: Array | None = None) -> tuple[Point, Any]:
        """As `Objective.evaluate`."""
        inputs = x, None if self.ties == "autodiff" else direction, key
        both, *aux = self._request("evaluate", inputs, (x.size + 1,), *self.aux_avals)
        return Point(x, both[-1], both[:-1]), self.aux_tree.unflatten(aux)

    def hessian(self, x: Array) -> Array:
        """As `Objective.hessian`."""
        return self._request("hessian", [x], 2 * x.shape)[0]

    def breakpoints(self, x: Array) -> Array:
        """As `Objective.breakpoints`."""
        return self._request("breakpoints", [x], x.shape)[0]


def answer(objective: Objective, question: Question, *inputs: Array) -> list[Array]:
    """The outputs of a request. Value and gradient share one array, as each costs a transfer."""
    if question.name != "evaluate":
        return [getattr(objective, question.name)(*inputs)]
    x, direction, *rest = question.inputs.unflatten(inputs)
    point, aux = objective.evaluate(x, x if direction is None else direction, *rest)
    return [jnp.append(point.g, point.f), *jax.tree.leaves(aux)]
