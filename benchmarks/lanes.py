"""The share of the lock-step engine's lane steps that advance a trial. It is the same on any device."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from benchmarks.common import machine, table
from benchmarks.peers import own_job
from benchmarks.suites import SUITE
from jaxbfgs._batch.engines import in_pool
from jaxbfgs._batch.program import RUNNING, Batch, PerTrial, Program

TRIALS, WIDTHS = 10_000, (32, 1024, 10_000)


class _Tally(NamedTuple):
    state: Any
    useful: Any  # the steps that advanced this trial
    steps: Any  # its part of the pool's steps

    @property
    def status(self) -> Any:
        return self.state.status


@custom_vmap
def _part(live: Any) -> Any:
    """Sums to one over the lanes that hold a trial. The counts of the others are never stored."""
    return live * 1.0


_part.def_vmap(lambda lanes, mapped, live: (live / jnp.sum(live), True))


@dataclasses.dataclass(frozen=True)
class _Counted(Program):
    inner: Program

    def init(self, task: Any) -> _Tally:
        return _Tally(self.inner.init(task), jnp.zeros(()), jnp.zeros(()))

    def step(self, task: Any, tally: _Tally, live: Any) -> _Tally:
        useful = tally.useful + (live & (tally.status == RUNNING))
        return _Tally(self.inner.step(task, tally.state, live), useful, tally.steps + _part(live))

    def handle_pause(self, task: Any, tally: _Tally, live: Any) -> _Tally:
        return tally._replace(state=self.inner.handle_pause(task, tally.state, live))

    def finish(self, task: Any, tally: _Tally) -> Any:
        return tally.useful, tally.steps


def lane_steps(fun: Any, starts: np.ndarray, width: int) -> tuple[int, float]:
    """The steps of the pool at default options, and the share of their lanes that were running."""
    job = own_job(fun, starts[0])
    batch, program = Batch.of(job.task._replace(x0=[PerTrial(starts)])), _Counted(job.program)
    counts = jax.jit(lambda batch: in_pool(program, width, batch, jnp.int32(len(starts))))(batch)
    useful, steps = (float(each.sum()) for each in counts)
    return round(steps), useful / (steps * width)


if __name__ == "__main__":
    rng, rows = np.random.default_rng(0), []
    for name, (fun, n) in SUITE.items():
        starts = rng.normal(size=(TRIALS, n))
        found = (lane_steps(fun, starts, width) for width in WIDTHS)
        rows.append([name, *(f"{share:.0%} of {steps:,}" for steps, share in found)])
    header = ["useful share, of so many steps", *(f"{width:,} lanes" for width in WIDTHS)]
    print(f"{machine()}; {TRIALS:,} trials\n\n{table(header, rows)}")
