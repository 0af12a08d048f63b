"""The host's scheduler: it calls each stage of a program on the trials that wait for it.

Only the stage that evaluates holds the objective. The others are compiled once for their shapes,
beside other work or when a trial first needs them, and are kept on disk.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbfgs._batch import disk, engines, memory
from jaxbfgs._batch.kernels import Signature, examples_of, signature_of
from jaxbfgs._batch.program import Batch, PerTrial, StagedProgram
from jaxbfgs._batch.table import BEGIN, EVALUATION, FINISH, VACANT, Columns, Visit
from jaxbfgs._numerics.caches import cached
from jaxbfgs._objective.function import parts_of

# The slots of one core should stay in its share of the processor's last cache.
_TABLE_BYTES, _MOST_SLOTS = 2**23, 1024


def inherited_settings() -> Callable[[], contextlib.ExitStack]:
    """A context that gives another thread those settings of this one that our own code reads."""
    settings = jax.enable_x64, jax.threefry_partitionable, jax.default_device
    values = [setting.value for setting in settings]  # type: ignore[attr-defined]

    def context() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for setting, value in zip(settings, values, strict=True):
            stack.enter_context(setting(value))  # type: ignore[operator]
        return stack

    return context


class _Executable:
    """A visit that is compiled, or read from the disk, on a thread of its own when first asked for."""

    def __init__(self, visit: Visit, key: str | None) -> None:
        self.visit, self.key, self.settings = visit, key, inherited_settings()
        self.future: Future[Any] | None = None
        self.lock = threading.Lock()

    def start(self, here: bool = False) -> Future[Any]:
        """Begin, unless that is done. It is traced in this thread if ``here``."""
        with self.lock:
            if self.future is None or (self.future.done() and self.future.exception()):
                compile_ = self.visit.trace() if here else None
                pool = ThreadPoolExecutor(1, thread_name_prefix="jaxbfgs-compiler")
                self.future = pool.submit(self._build, compile_)
                pool.shutdown(wait=False)
            return self.future

    def _build(self, compile_: Callable[[], Any] | None) -> Any:
        with self.settings():
            return disk.stored(self.key, compile_ or (lambda: self.visit.trace()()))  # noqa: PLW0108


def _move(
    program: StagedProgram, name: str | tuple[int, ...], task: Any, state: Any, *live: Any
) -> Any:
    if name == "lockstep":
        return engines.steps_in_lockstep(program, task, state, *live)
    if name == "iterate":
        state = program.run_steps(program.laid_out(task), state)
        return program.handle_pause(task, state, True, (0,))
    if isinstance(name, str):
        return getattr(program, name)(task, state)
    return program.handle_pause(task, state, True, name)


def _is_ours(tree: Any) -> bool:
    """Whether every class in the structure ``tree`` is covered by our source, and so by its name."""
    module = "builtins" if tree.node_data() is None else tree.node_data()[0].__module__
    return module.partition(".")[0] in ("builtins", "jaxbfgs") and all(
        map(_is_ours, tree.children())
    )


@cached
def _executable(
    program: StagedProgram, name: str | tuple[int, ...], signature: Signature, columns: Columns
) -> _Executable:
    batch = examples_of(signature)
    move = functools.partial(_move, program, name)
    visit = Visit(move, batch, columns, name == "finish", name == "lockstep")
    storable = not parts_of(batch.tree.unflatten(batch.roles))[0] and _is_ours(batch.tree)
    return _Executable(visit, repr((program, name, signature, columns)) if storable else None)


@cached
def _shapes(
    program: StagedProgram, signature: Signature, width: int
) -> tuple[Columns, Columns, Any]:
    """The columns of a whole state and of its common part, and the shapes of a result."""
    task = examples_of(signature)
    state = jax.eval_shape(program.init, task)
    common = program.common(state)
    # The rest of a state changes the count of slots only if it is far larger, as a long history is.
    size = max(memory.size_of(common), memory.size_of(state) // 8)
    slots = width or min(1 << (max(_TABLE_BYTES // size, 1).bit_length() - 1), _MOST_SLOTS)
    columns = (Columns.of(each, program.common, slots) for each in (state, common))
    return next(columns), next(columns), jax.eval_shape(program.finish, task, state)


class _Call(NamedTuple):
    """A stage, and which of the batch's leaves it takes."""

    codes: tuple[int, ...]
    executable: _Executable
    shared: list[int]
    given: list[int]


class Scheduler:
    """Solves chunks like ``batch``, in lock-step on ``width`` lanes unless that is zero.

    Attributes:
        out_info: the shapes of a chunk's results.
    """

    def __init__(self, program: StagedProgram, width: int, batch: Batch) -> None:
        # Each leaf is replaced by its number, so that a stage's view of the task tells which it takes.
        own = [PerTrial(i) for i in range(len(batch.given))]
        numbered = Batch(list(range(len(batch.shared))), [], None, batch.tree, batch.roles).task(
            own
        )

        def shapes(part: Batch) -> Batch:
            shared, given = (
                [batch.shared[i] for i in part.shared],
                [batch.given[i] for i in part.given],
            )
            return Batch(shared, given, None, part.tree, part.roles)

        stages = program.stages(numbered)
        light = shapes(Batch.of(stages[0].task))
        rows = [
            jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=a.weak_type) for a in light.given
        ]
        self.columns, common, result = _shapes(program, signature_of(light.task(rows)), width)
        self.capacity, self.lockstep = batch.given[0].shape[0], bool(width)
        self.out_info = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((self.capacity, *a.shape), a.dtype), result
        )

        def call(codes: tuple[int, ...], name: Any, task: Any, is_common: bool = False) -> _Call:
            part, owner = Batch.of(task), type(program)() if is_common else program
            columns = common if is_common else self.columns
            executable = _executable(owner, name, signature_of(shapes(part)), columns)
            return _Call(codes, executable, part.shared, part.given)

        middle = [call(each.phases, each.phases, each.task, each.common) for each in stages]
        finish = call((FINISH,), "finish", stages[0].task)
        begin = call((BEGIN,), "begin", stages[0].task)
        iterate = call((EVALUATION,), "lockstep" if width else "iterate", numbered)
        self.calls = [*middle, finish, begin, iterate]
        # The objective is traced in the caller's thread, under all of the caller's settings.
        usual = [finish, begin, *(c for c, each in zip(middle, stages, strict=True) if each.usual)]
        futures = [c.executable.start(True) for c in self.calls[::-1] if c.executable.key is None]
        for future in [*futures, *(each.executable.start() for each in usual)]:
            future.result()
        self.tables = threading.local()

    def __call__(self, batch: Batch, trials: int) -> list[Any]:
        """The leaves of the results of the first ``trials`` rows of ``batch``."""
        arrays = vars(self.tables).pop("arrays", None) or _zeros(self.columns.arrays)
        results, given = _zeros(jax.tree.leaves(self.out_info)), jax.device_put(batch.given)
        slots = self.columns.arrays[0].shape[0]
        codes, rows, taken = np.full(slots, VACANT), np.zeros(slots, np.int32), 0

        def visit(call: _Call, chosen: np.ndarray) -> None:
            nonlocal results
            executable, used = (
                call.executable.start().result(),
                len(call.executable.visit.columns.arrays),
            )
            plan = np.zeros((3, slots), np.int32)
            plan[0, 0], plan[1, : len(chosen)], plan[2] = len(chosen), chosen, rows
            inputs = [batch.shared[i] for i in call.shared], [given[i] for i in call.given]
            finishes = call.executable.visit.finishes
            arrays[:used], found, new = executable(
                arrays[:used], *inputs, results if finishes else [], plan
            )
            codes[chosen], results = np.asarray(new)[chosen], found if finishes else results

        if self.lockstep:  # idle lanes evaluate too, so they need a point that makes sense
            visit(self.calls[-2], np.arange(slots))
            codes[:] = VACANT
        while True:
            vacant = np.flatnonzero(codes == VACANT)[: trials - taken]
            codes[vacant], rows[vacant] = BEGIN, taken + np.arange(len(vacant))
            taken, present = taken + len(vacant), set(np.unique(codes).tolist())
            needed = [call for call in self.calls if not present.isdisjoint(call.codes)]
            if not needed:
                self.tables.arrays = arrays
                return results
            for call in needed:
                call.executable.start()
            visit(needed[0], np.flatnonzero(np.isin(codes, needed[0].codes)))


def _zeros(shapes: Any) -> list[Any]:
    return [jax.lax.full(shape.shape, 0, shape.dtype) for shape in shapes]
