"""What every method does on fixed problems: check it against ledger.csv, or rewrite that file.

On a kink a change in the last bit changes the whole run, and another processor makes one. So a row
holds the worst of five runs whose starts and values differ by a few roundings, and a check passes if
one such run is as good. A loss that a user would meet shows in all five.
"""

import argparse
import csv
import functools
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbfgs
from benchmarks.common import CORES
from benchmarks.ledger_problems import PROBLEMS
from jaxbfgs._methods import METHODS

FILE = Path(__file__).with_suffix(".csv")
RUNS, BUDGET = 5, 4000
# A count may grow by this factor and this many evaluations, and an error tenfold or to this.
FACTOR, SLACK, NEGLIGIBLE = 1.25, 10, 1e-7
_LARGEST_DENSE = 100
_LIMITED = ("lbfgs", "limited-hybrid", "steepest-descent")


class Row(NamedTuple):
    """The outcome of one method on one problem."""

    method: str
    problem: str
    status: str
    error: float  # in the value, relative to 1 + |least value|, or in the constraints
    nfev: int

    @property
    def rank(self) -> int:
        """0 for the right verdict, 1 for none, and 2 for a wrong one."""
        if self.status in ("STALLED", "MAX_ITER", "MAX_EVALS"):
            return 1
        unbounded = PROBLEMS[self.problem]().f_opt == -np.inf
        return 0 if self.status == ("UNBOUNDED" if unbounded else "STATIONARY") else 2


def is_worse(new: Row, old: Row) -> bool:
    """Whether ``new`` has a worse status, or is past a margin. With no verdict, counts are free."""
    if new.rank != old.rank:
        return new.rank > old.rank
    slower = old.rank == 0 and new.nfev > FACTOR * old.nfev + SLACK
    return slower or not new.error <= max(10 * old.error, NEGLIGIBLE)


def _times(factor: float, fun: Callable[..., Any], *args: Any) -> Any:
    return factor * fun(*args)


def runs(method: str, name: str) -> Iterator[Row]:
    """The outcomes of the problem, and of others a few roundings from it."""
    p = PROBLEMS[name]()
    given = {k: v for k in ("bounds", "constraints") if (v := getattr(p, k, None))}
    if (given and method == "newton") or (p.x0.size > _LARGEST_DENSE and method not in _LIMITED):
        return
    rng = np.random.default_rng(0)
    for run in range(RUNS):
        factors = 1 + 1e-14 * run * rng.normal(size=p.x0.size + 1)
        fun, x0 = functools.partial(_times, factors[0], p.fun), p.x0 * factors[1:]
        found = jaxbfgs.minimize(fun, x0, p.args, method=method, maxfev=BUDGET, **given)
        error = abs(found.fun - p.f_opt) / (1 + abs(p.f_opt)) if p.f_opt > -np.inf else 0.0
        error = max(error, found.violation) if given else error
        status = jaxbfgs.Status(int(found.status)).name
        yield Row(method, name, status, float(f"{error:.0e}"), int(found.nfev))


def record(method: str) -> list[Row]:
    """The rows of a method: the worst status, and the largest error and count."""
    rows = []
    for name in PROBLEMS:
        if found := list(runs(method, name)):
            worst = max(found, key=lambda row: row.rank)
            rows.append(
                worst._replace(error=max(r.error for r in found), nfev=max(r.nfev for r in found))
            )
    return rows


def read() -> dict[tuple[str, str], Row]:
    """The ledger, by method and problem."""
    with FILE.open(newline="") as file:
        _, *lines = csv.reader(file)
    return {(m, p): Row(m, p, status, float(error), int(n)) for m, p, status, error, n in lines}


def losses(method: str) -> list[str]:
    """A line for each problem on which ``method`` does worse than the ledger says."""
    ledger, lines = read(), []
    for name in PROBLEMS:
        old, failed = ledger.get((method, name)), []
        for new in runs(method, name):
            if old is not None and not is_worse(new, old):
                break
            failed.append(new)
        if len(failed) == RUNS:
            lines.append(f"{method} on {name}: was {old and old[2:]}, is {failed[0][2:]}")
    return lines


def _configure() -> None:
    jax.config.update("jax_enable_x64", True)


def main() -> None:
    """Check the ledger, and exit with 1 on a loss; or rewrite it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite the file")
    writes = parser.parse_args().write
    with multiprocessing.get_context("spawn").Pool(min(CORES, 8), _configure, (), 1) as pool:
        found = pool.map(record if writes else losses, METHODS, chunksize=1)
    lines = [line for each in found for line in each]
    if writes:
        with FILE.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([Row._fields, *lines])
    elif lines:
        sys.exit("\n".join([*lines, "If these are meant, run: make ledger ARGS=--write"]))
    print(f"{len(read())} rows {'written' if writes else 'hold'}.")


if __name__ == "__main__":
    main()
