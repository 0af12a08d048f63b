"""Sending a repeated call straight to its kernel.

Checking the options and building the task take longer than solving a small problem. So the task of
each call is kept, with gaps where the caller's arrays went, for the next call of the same form.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxbfgs._batch.fusion import Kernel
from jaxbfgs._batch.kernels import signature_of, single_kernel
from jaxbfgs._batch.program import Program
from jaxbfgs._objective.graph import kind_of
from jaxbfgs._spec import is_traced

_CAPACITY = 64


class _Plan(NamedTuple):
    kernel: Kernel
    leaves: list[Any]  # of the task, with None in the gaps
    gaps: list[int]


_plans: dict[Any, _Plan] = {}
_lock = threading.Lock()


class Call:
    """A call with the pytree ``inputs`` of arrays, and all other arguments ``fixed``."""

    def __init__(self, inputs: Any, *fixed: Any) -> None:
        self.inputs, tree = jax.tree.flatten(inputs)
        try:
            kinds = *map(kind_of, self.inputs), *map(type, self.inputs), *map(type, fixed)
            self.form: Any = fixed, tree, kinds, jax.enable_x64.value
            self.plan = _plans.get(self.form)
        except (TypeError, ValueError, OverflowError):  # an odd input, or an option with no hash
            self.form = self.plan = None

    def repeat(self) -> Any:
        """The result, or None if no call of this form is known."""
        if self.plan is None:
            return None
        leaves = self.plan.leaves.copy()
        for gap, leaf in zip(self.plan.gaps, self.inputs, strict=True):
            leaves[gap] = leaf
        return self.plan.kernel(*leaves)

    def remember(self, program: Program, task: Any, given: Sequence[Any]) -> None:
        """Keep the ``task`` built for this call, whose leaves ``given`` came from the inputs.

        They must be all the inputs, unconverted, and none may stand in the task twice.
        """
        leaves = jax.tree.leaves(task)
        unchanged = list(map(id, given)) == list(map(id, self.inputs))
        if self.form is None or not unchanged or is_traced(*leaves):
            return
        places: dict[int, list[int]] = {}
        for place, leaf in enumerate(leaves):
            places.setdefault(id(leaf), []).append(place)
        found = [places[id(leaf)] for leaf in given]
        if any(len(each) != 1 for each in found):
            return
        gaps = [each[0] for each in found]
        for gap in gaps:
            leaves[gap] = None
        plan = _Plan(single_kernel(program, signature_of(task)), leaves, gaps)
        with _lock:
            _plans[self.form] = plan
            if len(_plans) > _CAPACITY:
                del _plans[next(iter(_plans))]
