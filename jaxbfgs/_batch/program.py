"""What the batch layer runs, and the inputs that it runs it on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.arrays import long_loop
from jaxbfgs._numerics.records import pytree_dataclass, static

# A state's ``status``: these two, or anything from zero up once the trial is over.
RUNNING, PAUSED = -1, -2


class Stage(NamedTuple):
    """Phases that are compiled together, for a program whose state has a ``phase``."""

    phases: tuple[int, ...]
    task: Any  # as much of it as they read
    common: bool = False  # whether they read only the `StagedProgram.common` part of a state
    usual: bool = False  # whether nearly every batch needs them


class Bulk(NamedTuple):
    """Large parts of a state, which are copied only for the phases that use them."""

    parts: Any
    used: tuple[int, ...]  # the phases that read or change them
    kept: tuple[int, ...]  # those at whose start they hold anything of use; 0 is also the end


class Program:
    """A hashable state machine over one trial's ``task``. Its state has a field ``status``.

    `step` is the cheap and frequent move, and `handle_pause` the rare and costly one that a trial asks
    for by PAUSED. Each must leave alone a state that is not ``live`` or is not asking for it.
    """

    def init(self, task: Any) -> Any:
        """The first state."""
        raise NotImplementedError

    def step(self, task: Any, state: Any, live: Array) -> Any:
        """One move of a RUNNING trial, of the same cost in every lane."""
        raise NotImplementedError

    def run_steps(self, task: Any, state: Any) -> Any:
        """All moves until the trial stops RUNNING."""

        def move(state: Any) -> Any:
            return self.step(task, state, state.status == RUNNING)

        return long_loop(lambda state: state.status == RUNNING, move, state)

    def handle_pause(self, task: Any, state: Any, live: Array) -> Any:
        """Attend to a PAUSED trial."""
        return state

    def has_request(self, state: Any) -> Array:
        """Whether a RUNNING trial is sure to pause after one step; also of a stack of states."""
        return jax.numpy.zeros_like(state.status, bool)

    def laid_out(self, task: Any) -> Any:
        """The task with its data arranged for one trial at a time."""
        return task

    def finish(self, task: Any, state: Any) -> Any:
        """The result of a trial that is over."""
        raise NotImplementedError

    def solve(self, task: Any) -> Any:
        """One trial from start to finish."""
        task = self.laid_out(task)

        def round_(state: Any) -> Any:
            return self.handle_pause(task, self.run_steps(task, state), jax.numpy.asarray(True))

        return self.finish(task, long_loop(lambda s: s.status < 0, round_, self.init(task)))

    def suits_lanes(self, task: Any) -> bool:
        """Whether a CPU gains from vectors across the trials of a task with `PerTrial` leaves."""
        return False


class StagedProgram(Program):
    """A program whose pauses are split into phases, which the host can compile and call apart."""

    def step(self, task: Any, state: Any, live: Array, is_request: bool | None = None) -> Any:
        """A step compiles to less if told whether it ``is_request`` of a phase other than the first."""
        raise NotImplementedError

    def run_steps(self, task: Any, state: Any, until: Array | None = None) -> Any:
        """The steps also end once the state's count of iterations, ``nit``, is ``until``."""
        raise NotImplementedError

    def handle_pause(self, task: Any, state: Any, live: Any, phases: Any = None) -> Any:
        """Attend to a PAUSED trial, for as long as it is in one of these ``phases``, or in any."""
        raise NotImplementedError

    def stages(self, task: Any) -> list[Stage]:
        """The phases in groups. The first also takes all steps, and the second only finishes.

        A phase may be in several, and a trial that waits for it goes to the last.
        """
        raise NotImplementedError

    def sections(self) -> list[tuple[int, ...]]:
        """All phases, in order. In lock-step no trial enters a section while another is in an earlier one."""
        raise NotImplementedError

    def common(self, state: Any) -> Any:
        """The part of a state whose shapes depend on the size of the problem alone."""
        raise NotImplementedError

    def bulk(self, state: Any) -> list[Bulk]:
        """The large parts of a state. A visit takes the phases of its stage in rising order."""
        raise NotImplementedError

    def begin(self, task: Any, state: Any) -> Any:
        """A first state, made from any other at little cost."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class PerTrial:
    """Marks a leaf of a task as having a leading axis of trials."""

    values: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Drawn:
    """Marks a leaf of a task as output number ``position`` of the batch's ``draw``."""

    position: int
    shape: jax.ShapeDtypeStruct


SHARED, GIVEN = -1, -2


@pytree_dataclass
class Batch:
    """The tasks of all trials: the leaves that they share, and those that differ."""

    shared: list[Any]
    given: list[Any]
    draw: Callable[[Array], Sequence[Array]] | None  # a pytree that maps a trial's number to leaves
    tree: Any = static()
    roles: tuple[int, ...] = static()  # for each leaf: SHARED, GIVEN or its position in the draw

    @classmethod
    def of(cls, task: Any, draw: Any = None) -> "Batch":
        """Split a task whose leaves are marked with `PerTrial` and `Drawn`."""
        leaves, tree = jax.tree.flatten(task)
        roles = tuple(
            GIVEN if isinstance(leaf, PerTrial) else getattr(leaf, "position", SHARED)
            for leaf in leaves
        )
        shared = [leaf for leaf, role in zip(leaves, roles, strict=True) if role == SHARED]
        given = [leaf.values for leaf in leaves if isinstance(leaf, PerTrial)]
        return cls(shared, given, draw, tree, roles)

    def drawn(self, first: Array | int, rows: int) -> "Batch":
        """The batch with the drawn leaves of ``rows`` trials from ``first`` among the given ones."""
        if self.draw is None:
            return self
        numbers = first + lax.iota("int32", rows)
        outputs, given = jax.vmap(self.draw)(numbers), iter(self.given)
        leaves = [next(given) if r == GIVEN else outputs[r] for r in self.roles if r != SHARED]
        roles = tuple(SHARED if role == SHARED else GIVEN for role in self.roles)
        return Batch(self.shared, leaves, None, self.tree, roles)

    def task(self, own: Sequence[Any]) -> Any:
        """The task of the trial whose given leaves are ``own``."""
        sources = {SHARED: iter(self.shared), GIVEN: iter(own)}
        return self.tree.unflatten(next(sources[role]) for role in self.roles)


class Job(NamedTuple):
    """A program with its task, and what the batch layer must know of their size."""

    program: Any
    task: Any  # in a batch, its leaves are marked as `PerTrial` or `Drawn`, or else are shared
    lane_bytes: int  # of one running trial
    result_bytes: int  # of one trial
    # The lanes of the pool for an engine's name, if more than ``lane_bytes`` decides; 0 is no pool.
    width: Callable[[str, Batch], int] | None = None


def padded_rows(first: int, rows: int, trials: int) -> slice | np.ndarray:
    """An index for ``rows`` trials from ``first``, in which the last trial fills any excess."""
    if first + rows <= trials:
        return slice(first, first + rows)
    return np.minimum(np.arange(first, first + rows), trials - 1)
