"""One eager run, stepped from the host: in slices that a callback, a bar and Ctrl-C come between."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._batch.kernels import Signature, examples_of, signature_of
from jaxbfgs._batch.memory import size_of
from jaxbfgs._batch.program import RUNNING, Job
from jaxbfgs._batch.threads import SLICE_SECONDS, progress_bar
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.result import Iteration, Result, Status
from jaxbfgs._driver.state import NEVER, Run, Task
from jaxbfgs._host.control import Runtime
from jaxbfgs._host.objective import Evaluator, Oracle, Placeholder, to_host
from jaxbfgs._host.translation import jaxprs_translate, on_host
from jaxbfgs._numerics.caches import cached
from jaxbfgs._numerics.checks import is_key, is_traced, unchecked_nans
from jaxbfgs._objective.function import parts_of

# The factor by which a slice may be longer than the last.
_GROWTH = 4
# Each slice copies the run. A second more for this many bytes keeps that to a fifth of the time.
_BYTES_A_SECOND = 2e8


class _Phases(NamedTuple):
    """Functions of a runtime and a task, and then of a run."""

    init: Callable[..., Run]
    run_steps: Callable[..., Run]  # also takes the iteration at which to pause
    handle_pause: Callable[..., Run]
    report: Callable[..., Iteration]
    finish: Callable[..., Result]


def _in_jax(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], Any]:
    """As `on_host`, but compiled with the objective: the plain path."""
    jitted = jax.jit(function)

    def run(runtime: Runtime, *args: Any) -> Any:
        with unchecked_nans():
            return jax.tree.map(to_host, jitted(*args))

    return run, jitted.eval_shape(*examples)


@cached
def _phases(driver: Driver, signature: Signature, prepare: Callable[..., Any]) -> _Phases:
    task = examples_of(signature)
    init, run = prepare(driver.init, task)
    return _Phases(
        init,
        prepare(driver.run_steps, task, run, np.int32(0))[0],
        prepare(lambda task, run: driver.handle_pause(task, run, jnp.asarray(True)), task, run)[0],
        prepare(driver.report, task, run)[0],
        prepare(driver.finish, task, run)[0],
    )


def can_step(task: Task) -> bool:
    """Whether all that the task reads is concrete, and held by this process alone."""
    leaves = jax.tree.leaves(task)
    return not is_traced(*leaves) and all(getattr(a, "is_fully_addressable", True) for a in leaves)


def run_in_steps(
    job: Job,
    callback: Callable[[Iteration], Any] | None,
    progress: bool | None,
    oracle: Oracle | None = None,
) -> Result:
    """The result of a job that `can_step`, whose objective ``oracle`` may answer for."""
    driver, task, device = job.program, job.task, _device_of(job.task)
    objectives, rebuild = parts_of(task)
    runtime = Runtime(Evaluator(objectives, oracle))
    if jaxprs_translate():
        task = rebuild([Placeholder.of(*each) for each in enumerate(objectives)])
    task = jax.tree.map(to_host, task)
    phases = _phases(driver, signature_of(task), on_host if jaxprs_translate() else _in_jax)
    maxiter = int(task.settings.maxiter)
    run, length = phases.init(runtime, task), 1
    seconds = SLICE_SECONDS + size_of(run) / _BYTES_A_SECOND
    with contextlib.closing(
        progress_bar(progress, None if maxiter == NEVER else maxiter, "it")
    ) as bar:
        while run.status < 0:
            nit, began = int(run.nit), time.perf_counter()
            if run.status == RUNNING:
                run = phases.run_steps(runtime, task, run, np.int32(min(nit + length, NEVER)))
                pace = (time.perf_counter() - began + 1e-9) / max(int(run.nit) - nit, 1)
                if callback is None:
                    length = max(min(int(seconds / pace), _GROWTH * length), 1)
            else:
                run = phases.handle_pause(runtime, task, run)
            bar.set_postfix_str(f"f = {run.tally.best.f:.10g}", refresh=False)
            bar.update(int(run.nit) - nit)
            if callback is not None and run.nit > nit:
                try:
                    callback(_placed(phases.report(runtime, task, run), device))
                except StopIteration:
                    run = run._replace(status=to_host(np.int32(Status.STOPPED)))
    return _placed(phases.finish(runtime, task, run), device)


def _device_of(task: Task) -> Any:
    """The device to which the caller has committed the inputs, if it is a single one."""
    arrays = [leaf for leaf in jax.tree.leaves(task) if getattr(leaf, "committed", False)]
    devices = {device for array in arrays for device in array.devices()}
    return devices.pop() if len(devices) == 1 else None


def _placed(outputs: Any, device: Any) -> Any:
    """``outputs`` as JAX arrays that share no memory with the caller's or the solver's."""
    return jax.device_put(jax.tree.map(lambda a: a if is_key(a) else np.array(a), outputs), device)
