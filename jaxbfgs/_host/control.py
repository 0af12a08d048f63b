"""Loops and branches on the host, and the move of a busy loop to compiled code.

A loop is compiled once it has cost the run about what its compilation will. Work is counted, never
timed, and anew in each run, so that a call gives the same bits every time.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch.compiler import Kernel
from jaxbfgs._batch.kernels import Signature, examples_of, signature_of
from jaxbfgs._batch.substitutes import with_substitutes
from jaxbfgs._host.objective import to_host
from jaxbfgs._numerics.caches import cached
from jaxbfgs._objective.function import Objective
from jaxbfgs._objective.jaxprs import (
    equations,
    evaluate_equation,
    replay_within,
    scan_groups,
    split_loop,
)
from jaxbfgs._objective.placeholder import REQUEST, answer

# Work is counted in NumPy operations on small arrays, of about half a microsecond each.
ELEMENTS = 1000  # the entries of an array that take as long as one
DISPATCH = 100  # a call of compiled code
_COMPILATION = 2000  # for each equation


class Runtime:
    """The `Evaluator` of one run, and the work that it has done on the host."""

    def __init__(self, evaluator: Any) -> None:
        self.evaluator, self.work = evaluator, 0
        # For each loop, the work that compiled code would have saved.
        self.host_work: dict[Loop, int] = collections.defaultdict(int)


Block = Callable[..., Sequence[Any]]  # (runtime, *inputs) -> outputs


def makes_requests(equation: Any) -> bool:
    """Whether ``equation`` needs the objective."""
    return any(each.primitive is REQUEST for each in _within(equation))


def _within(equation: Any) -> list[Any]:
    inner = jax.extend.core.jaxprs_in_params(equation.params)
    return [equation, *(each for jaxpr in inner for each in equations(jaxpr))]


class Loop:
    """A while loop. If it is ``nested`` in another, each entry to its compiled form has a cost."""

    def __init__(self, equation: Any, condition: Block, body: Block, nested: bool) -> None:
        self.equation, self.condition, self.body = equation, condition, body
        self.size, self.makes_requests = len(_within(equation)), makes_requests(equation)
        copies = sum(2 + atom.aval.size // ELEMENTS for atom in equation.invars)
        self.entry = nested * (DISPATCH + 2 * copies)

    def __call__(self, runtime: Runtime, *inputs: Any) -> Sequence[Any]:
        tested, fixed, carry = split_loop(self.equation, inputs)
        objectives = runtime.evaluator.objectives if self.makes_requests else ()
        compile_cost = _COMPILATION * (self.size + sum(each.size for each in objectives or ()))
        host_work = runtime.host_work[self]
        if host_work <= compile_cost:
            host_work = max(host_work - self.entry, 0)
        while self.condition(runtime, *tested, *carry)[0]:
            if host_work > compile_cost and objectives is not None:
                kernel = _kernel(self, signature_of(objectives))
                outputs = kernel(*jax.tree.leaves(objectives), *tested, *fixed, *carry)
                carry = list(map(to_host, outputs))
                runtime.work += self.entry
                break
            before = runtime.work
            carry = self.body(runtime, *fixed, *carry)
            host_work += runtime.work - before
        runtime.host_work[self] = host_work
        return carry


@cached
def _kernel(loop: Loop, signature: Signature) -> Kernel:
    """``(*operands, *inputs) -> outputs`` for the loop, with the objective inside it."""
    operands = jax.tree.leaves(examples_of(signature))

    def run(*leaves: Any) -> Sequence[Any]:
        objectives = signature[0].unflatten(leaves[: len(operands)])
        return _with_objectives(objectives, loop.equation, *leaves[len(operands) :])

    inputs = [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in loop.equation.invars]
    return Kernel(with_substitutes(run, *operands, *inputs), *operands, *inputs)


def _with_objectives(objectives: Sequence[Objective], equation: Any, *inputs: Any) -> Sequence[Any]:
    """Trace ``equation`` again, with ``objectives`` in place of the requests."""
    if equation.primitive is REQUEST:
        question = equation.params["question"]
        return answer(objectives[question.part], question, *inputs)
    if not makes_requests(equation):
        return evaluate_equation(equation, *inputs)
    return replay_within(equation, inputs, functools.partial(_with_objectives, objectives))


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """A choice among blocks by an index."""

    blocks: Sequence[Block]

    def __call__(self, runtime: Runtime, index: Any, *inputs: Any) -> Sequence[Any]:
        return self.blocks[index](runtime, *inputs)


class Scan:
    """A loop of a fixed length over the rows of its last inputs."""

    def __init__(self, equation: Any, body: Block) -> None:
        self.body, self.groups = body, scan_groups(equation.params)
        self.rows = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        self.stacked = [variable.aval for variable in equation.outvars[self.groups[1] :]]

    def __call__(self, runtime: Runtime, *inputs: Any) -> Sequence[Any]:
        fixed, carried = self.groups
        carry: Sequence[Any] = inputs[fixed : fixed + carried]
        scanned = inputs[fixed + carried :]
        stacks = [np.empty(aval.shape, aval.dtype) for aval in self.stacked]
        for row in self.rows:
            outputs = self.body(runtime, *inputs[:fixed], *carry, *[each[row] for each in scanned])
            carry = outputs[:carried]
            for stack, output in zip(stacks, outputs[carried:], strict=True):
                stack[row] = output
        return [*carry, *stacks]
