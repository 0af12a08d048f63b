"""One eager run, stepped from the host: in slices that a callback, a bar and Ctrl-C come between."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch.kernels import Signature, examples_of, signature_of
from jaxbfgs._batch.memory import size_of
from jaxbfgs._batch.outputs import keep
from jaxbfgs._batch.program import RUNNING, Job
from jaxbfgs._batch.threads import SLICE_SECONDS, progress_bar
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.phases import Phase
from jaxbfgs._driver.result import Iteration, Result, Status, with_points
from jaxbfgs._driver.state import NEVER, Task
from jaxbfgs._host import log as report
from jaxbfgs._host.control import Runtime
from jaxbfgs._host.objective import Evaluator, Oracle, to_host
from jaxbfgs._host.translation import jaxprs_translate, on_host
from jaxbfgs._numerics.caches import cached_plain
from jaxbfgs._numerics.checks import is_key, is_traced, unchecked_nans
from jaxbfgs._objective.function import parts_of
from jaxbfgs._objective.jaxprs import jaxprs_replay
from jaxbfgs._objective.layout import Layout
from jaxbfgs._objective.placeholder import Placeholder
from jaxbfgs._objective.sharding import has_explicit_axes

# The factor by which a slice may be longer than the last.
_GROWTH = 4
# Each slice copies the run's state. Slices last a second longer for every so many bytes, which
# keeps the copying to a fifth of the time.
_BYTES_A_SECOND = 2e8


def _in_jax(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], Any]:
    """As `on_host`, but compiled with the objective: the plain path."""
    jitted = jax.jit(function)

    def run(runtime: Runtime, *args: Any) -> Any:
        with unchecked_nans():
            return jax.tree.map(to_host, jitted(*args))

    return run, jitted.eval_shape(*examples)


@cached_plain
def _prepared(
    driver: Driver,
    name: str,
    phases: tuple[Any, ...],
    signature: Signature,
    prepare: Callable[..., Any],
) -> Callable[..., Any]:
    """A method of the driver as a function of a runtime and its arguments. A pause may name phases."""
    method = getattr(driver, name)
    if name == "handle_pause":
        method = functools.partial(method, live=np.True_, **{"phases": phases} if phases else {})
    return prepare(method, *examples_of(signature))[0]  # type: ignore[no-any-return]


def can_step(task: Task) -> bool:
    """Whether all that the task reads is concrete, and held by this process alone."""
    leaves = jax.tree.leaves(task)
    if has_explicit_axes():
        return False
    return not is_traced(*leaves) and all(getattr(a, "is_fully_addressable", True) for a in leaves)


def run_in_steps(
    job: Job,
    layout: Layout,
    callback: Callable[[Iteration], Any] | None,
    progress: bool | None,
    oracle: Oracle | None = None,
    log: Callable[[str], Any] | None = None,
) -> Result:
    """The result of a job that `can_step`, whose objective ``oracle`` may answer for.

    Its points are vectors. What the callback sees, and what Ctrl-C keeps, has the ``layout``.
    """
    driver, task, device = job.program, job.task, _device_of(job.task)
    # Each stage is traced when the run first needs it.
    stage_of = {phase: stage.phases for stage in driver.stages(task) for phase in stage.phases}
    objectives, rebuild = parts_of(task)
    runtime = Runtime(Evaluator(objectives, oracle))
    if translates := jaxprs_replay() and jaxprs_translate():
        task = rebuild([Placeholder.of(*each) for each in enumerate(objectives)])
    task, known = jax.tree.map(to_host, task), {}

    def call(name: str, *args: Any, phases: tuple[Any, ...] = ()) -> Any:
        if (name, phases) not in known:
            prepare = on_host if translates else _in_jax
            known[name, phases] = _prepared(
                driver, name, phases, signature_of((task, *args)), prepare
            )
        return known[name, phases](runtime, task, *args)

    maxiter = int(task.settings.maxiter)
    run, length, stopped = call("init"), 1, to_host(np.int32(Status.STOPPED))
    seconds = SLICE_SECONDS + size_of(run) / _BYTES_A_SECOND
    bar = progress_bar(
        False if log and progress is None else progress, None if maxiter == NEVER else maxiter, "it"
    )

    @contextlib.contextmanager
    def keeping_result() -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if run.tally.nfev > 0 and int(run.phase) != Phase.START:
                so_far = call("finish", run._replace(status=stopped))
                keep(interrupt, with_points(_placed(so_far, device), layout))
            raise

    with contextlib.closing(bar), keeping_result():
        while run.status < 0:
            nit, began = int(run.nit), time.perf_counter()
            # NumPy discards a Ctrl-C that comes while it inspects an enum, so compare Python's ints.
            if run.status == RUNNING and int(run.phase) != Phase.SEARCH:
                run = call("answer", run)  # the steps may be compiled, and would copy the matrices
            elif run.status == RUNNING:
                run = call("run_steps", run, np.int32(min(nit + length, NEVER)))
                if callback is None and log is None and run.nit > nit:
                    pace = (time.perf_counter() - began + 1e-9) / (int(run.nit) - nit)
                    length = max(min(int(seconds / pace), _GROWTH * length), 1)
            else:
                run = call("handle_pause", run, phases=stage_of.get(int(run.phase), ()))
            if log is not None:
                run = report.decision(log, run)
            if run.nit == nit:
                continue
            bar.set_postfix_str(f"f = {run.tally.best.f:.10g}", refresh=False)
            bar.update(int(run.nit) - nit)
            seen = None if log is None and callback is None else call("report", run)
            if log is not None:
                log(report.iteration(seen, run.step))  # type: ignore[arg-type]
            try:
                if callback is not None:
                    callback(with_points(_placed(seen, device), layout))
            except StopIteration:
                run = run._replace(status=stopped)
    result = _placed(call("finish", run), device)
    if log is not None:
        log(report.ending(result))
    return result  # type: ignore[no-any-return]


def _device_of(task: Task) -> Any:
    """The device to which the caller has committed the inputs, if it is a single one."""
    arrays = [leaf for leaf in jax.tree.leaves(task) if getattr(leaf, "committed", False)]
    devices = {device for array in arrays for device in array.devices()}
    return devices.pop() if len(devices) == 1 else None


def _placed(outputs: Any, device: Any) -> Any:
    """``outputs`` as JAX arrays that share no memory with the caller's or the solver's."""
    return jax.device_put(jax.tree.map(lambda a: a if is_key(a) else np.array(a), outputs), device)
