"""The stages of a program, each compiled apart as a visit to the slots of a table.

Only the stage that evaluates holds the objective. The others are compiled once for their shapes,
beside other work or when a trial first needs them, and are kept on disk.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxbfgs._batch import disk, fusion, memory
from jaxbfgs._batch.kernels import Signature, examples_of, signature_of
from jaxbfgs._batch.lanes import LANES, Lanes
from jaxbfgs._batch.program import RUNNING, Batch, PerTrial, Stage, StagedProgram
from jaxbfgs._batch.scalars import Unsuitable
from jaxbfgs._batch.table import BEGIN, FINISH, VACANT, Columns, InTurn, Visit, code_of
from jaxbfgs._batch.vector_loop import has_vector_loops
from jaxbfgs._numerics.arrays import long_loop, select
from jaxbfgs._numerics.caches import cached, warn_of_slow_path
from jaxbfgs._numerics.checks import is_ours
from jaxbfgs._objective.function import parts_of

# More slots share the cost of a call among more trials, until the table outgrows the processor's
# cache.
_TABLE_BYTES, _MOST_SLOTS = 2**25, 1024
# A larger state is costly to copy at each visit, and its trials take far longer than a compilation.
_LARGEST_STATE = 2**21
# A visit ends after this many iterations, so that other trials get a turn.
_VISIT_ITERATIONS = 1024


def inherited_settings() -> Callable[[], contextlib.ExitStack]:
    """A context that gives another thread those settings of this one that our own code reads."""
    settings = jax.enable_x64, jax.threefry_partitionable, jax.default_device
    values = [setting.value for setting in settings]  # type: ignore[attr-defined]
    keeps_all = disk.keeps_all.get()

    def context() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        stack.enter_context(disk.cache_objectives(keeps_all))
        for setting, value in zip(settings, values, strict=True):
            stack.enter_context(setting(value))  # type: ignore[operator]
        return stack

    return context


class _Executable:
    """A visit that is compiled, or read from the disk, on a thread of its own when first asked for."""

    def __init__(self, visit: Callable[[], Visit], key: str | None, evaluates: bool) -> None:
        self.visit, self.key, self.evaluates = visit, key, evaluates
        self.settings = inherited_settings()
        self.future: Future[Any] | None = None
        self.lock = threading.Lock()

    def start(self) -> Future[Any]:
        """Start compiling, once. The user's code is traced on this thread, under all their settings."""
        with self.lock:
            if self.future is None or (self.future.done() and self.future.exception()):
                pool = ThreadPoolExecutor(1, thread_name_prefix="jaxbfgs-compiler")
                self.future = pool.submit(self._build, self.visit() if self.evaluates else None)
                pool.shutdown(wait=False)
            return self.future

    def _build(self, traced: Visit | None) -> Any:
        def build() -> Any:
            return (traced or self.visit()).compile()

        with self.settings():
            return disk.stored(self.key, build)


def _finish(program: StagedProgram, task: Any, state: Any, code: Any) -> Any:
    return program.finish(task, state)


def _attend(program: StagedProgram, phases: Any, task: Any, state: Any, code: Any) -> Any:
    return program.handle_pause(task, state, True, phases)


def _run(program: StagedProgram, phases: Any, task: Any, state: Any, code: Any) -> Any:
    """Steps, and the moves of these ``phases``, until the trial needs another or has had its turn."""
    state, task = select(code == BEGIN, program.begin(task, state), state), program.laid_out(task)

    until = lax.min(state.nit, np.int32(np.iinfo(np.int32).max - _VISIT_ITERATIONS))
    until += _VISIT_ITERATIONS

    def round_(state: Any) -> Any:
        return program.handle_pause(task, program.run_steps(task, state, until), True, phases)

    return long_loop(lambda state: (state.status == RUNNING) & (state.nit < until), round_, state)


def _step(program: StagedProgram, phases: Any, task: Any, state: Any, code: Any) -> Any:
    """One step, and the moves of these ``phases``. Unless they hold the first, it answers a request."""
    live = code != VACANT
    if is_request := 0 not in phases:
        state = select(code == BEGIN, program.begin(task, state), state)
    return program.handle_pause(task, program.step(task, state, live, is_request), live, phases)


def _is_ours(tree: Any) -> bool:
    """Whether every class in the structure ``tree`` is covered by our source, and so by its name."""
    node = tree.node_data()
    return (node is None or is_ours(node[0])) and all(map(_is_ours, tree.children()))


def _of_own_code(trace: Callable[[], Visit]) -> Visit:
    fusion.warn_of_new_operations((visit := trace()).move)
    return visit


@cached
def _executable(
    program: StagedProgram,
    move: Any,
    stage: Stage,
    signature: Signature,
    columns: Columns,
    plain: bool,
) -> _Executable:
    batch, finishes = examples_of(signature), not stage.phases
    bound = partial(_finish, program) if finishes else partial(move, program, stage.phases)
    evaluates = bool(parts_of(batch.tree.unflatten(batch.roles))[0])
    visit: Callable[[], Visit] = partial(
        Lanes if move is _step else InTurn, bound, batch, columns, stage.phases
    )
    if stage.common:
        visit = partial(_of_own_code, visit)
    # The key would not cover the code of a user's class, or of an object that prints as an address.
    key = None if evaluates else repr((program, stage, signature, columns))
    describes = key and plain and _is_ours(batch.tree) and " at 0x" not in key
    return _Executable(visit, key if describes else None, evaluates)


@cached
def _shapes(program: StagedProgram, signature: Signature) -> tuple[Columns, Columns, Any]:
    """The columns of a whole state and of its common part, and the shapes of a result."""
    task = examples_of(signature)
    state = jax.eval_shape(program.init, task)
    common = program.common(state)
    # The rest of a state changes the count of slots only if it is far larger, as a long history is.
    size = max(memory.size_of(common), memory.size_of(state) // 2)
    slots = memory.how_many(_TABLE_BYTES, size, _MOST_SLOTS)
    columns = (Columns.of(program, each, slots) for each in (state, common))
    return next(columns), next(columns), jax.eval_shape(program.finish, task, state)


class _Call(NamedTuple):
    """A stage's executable, and which of the table's arrays and the batch's leaves it takes."""

    stage: Stage
    executable: _Executable
    arrays: int
    shared: list[int]
    given: list[int]


class Stages:
    """The stages for chunks of this signature.

    Attributes:
        are_suitable: whether they suit the problem better than one kernel does.
        slots: how many trials a table can hold.
        lanes: how many take their steps at once.
        given: the shapes of the batch's given leaves, as the stages take them.
    """

    def __init__(self, program: StagedProgram, signature: Signature, in_lanes: bool) -> None:
        # Each leaf is replaced by its number, so that a stage's view of the task tells which it takes.
        batch = examples_of(signature)
        numbered = dataclasses.replace(batch, shared=list(range(len(batch.shared))))
        task = numbered.task([PerTrial(i) for i in range(len(batch.given))])

        def shapes(part: Batch, rows: Callable[[Any], tuple[int, ...]]) -> Batch:
            given = [batch.given[i] for i in part.given]
            given = [leaf.update(shape=(*rows(leaf), *leaf.shape[1:])) for leaf in given]
            shared = [batch.shared[i] for i in part.shared]
            return dataclasses.replace(part, shared=shared, given=given)

        def rows(leaf: Any) -> tuple[int]:
            """A row for each slot, unless the leaf is so large that only some slots are used."""
            fits = memory.size_of(leaf) // len(leaf) * slots <= _TABLE_BYTES
            return (slots if fits else min(slots, len(leaf)),)

        stages, moves = program.stages(task), {0: _run}
        self.lanes = LANES if in_lanes and has_vector_loops() else 1
        if self.lanes > 1:  # then the requests of phases have a stage of their own
            steps, moves = stages[0], {0: _step, len(stages): _step}
            stages[0] = steps._replace(phases=steps.phases[:1])
            stages.append(steps._replace(phases=steps.phases[1:]))
        one = shapes(Batch.of(stages[1].task), lambda _: ())
        self.columns, common, self.result = _shapes(program, signature_of(one.task(one.given)))
        slots = len(self.columns.arrays[0])
        self.are_suitable = memory.size_of(self.columns.arrays) <= slots * _LARGEST_STATE
        self.given = shapes(Batch.of(task), rows).given
        self.slots = min(slots, *map(len, self.given))
        self.calls = []
        # The number of the stage for each code. The negative ones count from the end.
        codes = code_of(max(max(s.phases, default=0) for s in stages) + 3, 0)
        self.call_of = np.full(codes, max(moves))
        self.call_of[[code_of(0, True), FINISH, VACANT]] = 0, 1, len(stages)
        for number, stage in enumerate(stages):
            part, columns = Batch.of(stage.task), common if stage.common else self.columns
            executable = _executable(
                type(program)() if stage.common else program,
                moves.get(number, _attend),
                stage._replace(task=None),
                signature_of(shapes(part, rows)),
                columns,
                stage.common or _is_ours(jax.tree.structure(self.result)),
            )
            self.calls.append(
                _Call(stage, executable, len(columns.arrays), part.shared, part.given)
            )
            self.call_of[[code_of(phase, 0) for phase in stage.phases]] = number

    def prepared(self) -> "Stages":
        """Compile or load, side by side, what nearly every batch needs and what holds the objective."""
        calls = [call for call in self.calls if call.stage.usual or call.executable.evaluates]
        for future in [call.executable.start() for call in calls if self.are_suitable]:
            future.result()
        return self


@cached
def stages_for(program: StagedProgram, signature: Signature, in_lanes: bool) -> Stages:
    """The stages, compiled if they are suitable. The steps are taken ``in_lanes`` where they can be."""
    if in_lanes:
        try:
            return Stages(program, signature, True).prepared()
        except Unsuitable:
            pass
        except jax.errors.JaxRuntimeError:
            warn_of_slow_path("XLA refuses a vector loop")
    return Stages(program, signature, False).prepared()
