"""Where the time of a warm batch goes: each stage of the solver, and the host, on one core."""

import collections
import functools
from typing import Any
from unittest import mock

import numpy as np

import jaxbfgs
from benchmarks.common import machine, table, timed
from benchmarks.speed import F_TARGET
from benchmarks.suites import SUITE
from jaxbfgs._batch import threads
from jaxbfgs._batch.scheduler import Scheduler
from jaxbfgs._driver.phases import Phase

TRIALS, ROUNDS = 10_000, 3
# A stage is named by the first of these phases that it holds.
COLUMNS = {
    Phase.SEARCH: "steps",
    Phase.CHECK: "steps",
    Phase.COMBINE: "certificate",
    Phase.PROBE: "probes",
    Phase.METRIC: "flat directions",
}
OTHER, HOST = "other stages", "host"


def profile(fun: Any, starts: np.ndarray) -> collections.Counter[str]:
    """The seconds of one call. The host has all that is not in a stage, tracing included."""
    seconds: collections.Counter[str] = collections.Counter()
    choose, call, chosen = Scheduler._choose, Scheduler._call, []

    def noted(self: Scheduler, wanted: np.ndarray) -> int:
        chosen.append(choose(self, wanted))
        return chosen[-1]

    def counted(self: Scheduler) -> None:
        before = self.seconds
        call(self)
        phases = self.stages.calls[chosen.pop()].stage.phases
        column = next((name for phase, name in COLUMNS.items() if phase in phases), OTHER)
        seconds[column] += self.seconds - before

    with (
        mock.patch.multiple(Scheduler, _choose=noted, _call=counted),
        mock.patch.object(threads, "cores", lambda: 1),
    ):
        whole = timed(functools.partial(jaxbfgs.minimize_batch, fun, starts, progress=False))[1]
    seconds[HOST] = whole - seconds.total()
    return seconds


def main() -> None:
    """Print the shares in the fastest of a few calls."""
    rng, rows = np.random.default_rng(0), []
    columns = [*dict.fromkeys(COLUMNS.values()), OTHER, HOST]
    for name, (fun, n) in SUITE.items():
        starts = rng.normal(size=(TRIALS, n))
        iterations = [
            f"{np.mean(jaxbfgs.minimize_batch(fun, starts, progress=False, **options).nit):.0f}"
            for options in ({}, {"f_target": F_TARGET})
        ]
        seconds = min((profile(fun, starts) for _ in range(ROUNDS)), key=collections.Counter.total)
        shares = (f"{seconds[column] / seconds.total():.0%}" for column in columns)
        rows.append(
            [name, " / ".join(iterations), f"{seconds.total() / TRIALS * 1e6:.0f}", *shares]
        )
    header = ["problem", "iterations / with `f_target`", "µs a trial", *columns]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
