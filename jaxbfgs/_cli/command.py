"""The arguments of ``jaxbfgs trials``, and its run."""

import argparse
import contextlib
import dataclasses
import importlib.util
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import jax
import numpy as np

from jaxbfgs import problems
from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.trials import random_trials
from jaxbfgs._batch import disk, memory
from jaxbfgs._cli import export, files
from jaxbfgs._constraints.forms import Bounds, Constraint
from jaxbfgs._driver.result import Result
from jaxbfgs._methods import METHODS

_PLOTTED_TRIALS = 200
_BYTES_AN_UNKNOWN = 96  # no method runs with less
_NEGATIVE = re.compile(r"-(inf(inity)?|[\d.]+(e[-+]?\d+)?)", re.IGNORECASE)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbfgs", description="Nonsmooth minimization in JAX.")
    trials = parser.add_subparsers(dest="command", required=True).add_parser(
        "trials",
        help="minimize from many random starts",
        description="Minimize from many standard normal starts, and print a summary.",
        epilog=f"built-in problems: {', '.join(problems.NAMES + problems.CONSTRAINED)}",
        allow_abbrev=False,
    )
    add = trials.add_argument
    add("problem", help="a built-in problem, or file.py:function for a JAX function of a vector")
    add("-n", "--dim", "--n", type=int, help="the dimension; needed for a function of your own")
    for side in ("lower", "upper"):
        help_ = f"the {side} bound: one for all unknowns, or one for each; inf or -inf is none"
        add(f"--{side}", type=float, nargs="+", metavar="BOUND", help=help_)
    add(
        "--constraint",
        nargs=3,
        action="append",
        default=[],
        metavar=("FILE.py:G", "LOWER", "UPPER"),
        help="require LOWER <= G(x) <= UPPER, where a limit may be infinite; may be repeated",
    )
    add("--trials", type=int, default=10_000, help="how many starts (default: 10000)")
    method = defaults(Options)["method"]
    add("--method", default=method, choices=list(METHODS), metavar="NAME", help=", ".join(METHODS))
    add("--seed", type=int, default=0, help="of the starts (default: 0)")
    add("--tol", type=float, help="the accuracy in f, relative to 1 + |f|")
    add("--f-target", type=float, help="stop a trial at this value")
    add("--maxiter", type=int, help="the most iterations in a trial")
    add("--maxfev", type=int, help="the most evaluations in a trial")
    add("--convex", action="store_true", help="the problem is convex: do not search for a saddle")
    add("--float32", action="store_true", help="compute in float32 instead of float64")
    add(
        "--save",
        type=Path,
        metavar="FILE",
        help="write every trial's result to a .csv or .npz file",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the results in a .png, .pdf or .svg file")
    add("--force", action="store_true", help="overwrite those files if they exist")
    add("--no-cache", action="store_true", help="neither read nor keep compiled code on disk")
    return parser


def _use_cache(wanted: bool) -> None:
    """Keep all compiled programs in our cache, or none in ours or in JAX's."""
    disk.keeps_all.set(True)
    if not wanted:
        disk.set_cache(None)
        jax.config.update("jax_enable_compilation_cache", False)


def _load_function(text: str) -> Callable[..., Any]:
    file, _, name = text.rpartition(":")
    path = Path(file)
    module_spec = importlib.util.spec_from_file_location("_jaxbfgs_problem", path)
    if not path.is_file() or module_spec is None or module_spec.loader is None:
        raise ValueError(
            f"There is no Python file {file or text!r}. Write a function as file.py:function."
        )
    module = sys.modules[module_spec.name] = importlib.util.module_from_spec(module_spec)
    sys.path.insert(0, str(path.resolve().parent))  # as when the file is run, for its own imports
    try:
        module_spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    if not callable(getattr(module, name, None)):
        defined = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise ValueError(
            f"{file} has no function {name!r}. It defines: {', '.join(defined) or 'none'}."
        )
    return getattr(module, name)


def _load_problem(text: str, n: int | None) -> problems.Problem:
    if ":" not in text and not text.endswith(".py"):
        return problems.get(text, n)
    fun = _load_function(text)
    if n is None or n < 1:
        raise ValueError("Give the dimension of your function's argument, as in --dim 8.")
    return problems.Problem(fun, np.zeros(n), None, False)


def _constrained(problem: problems.Problem, options: argparse.Namespace) -> dict[str, Any]:
    """The problem's own bounds and constraints, with those of the command line."""
    bounds, constraints = problem.bounds, list(problem.constraints)
    for side in ("lower", "upper"):
        if (given := getattr(options, side)) is not None:
            if len(given) not in (1, problem.x0.size):
                raise ValueError(
                    f"--{side} takes 1 or {problem.x0.size} numbers; got {len(given)}."
                )
            bounds = dataclasses.replace(bounds or Bounds(), **{side: np.array(given)})
    for text, *limits in options.constraint:
        try:
            lower, upper = map(float, limits)
        except ValueError:
            raise ValueError(
                f"--constraint {text}: the limits must be two numbers, as in -inf 0; got {limits}."
            ) from None
        fun = _load_function(text)
        constraints.append(Constraint(lambda x, *_, fun=fun: fun(x), lower, upper))
    return {"bounds": bounds, "constraints": constraints}


class _Signals:
    """Inside this context SIGTERM acts as Ctrl-C does, and ``number`` tells which came."""

    def __init__(self) -> None:
        self.number, self.deferring = 0, False

    def __enter__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        kinds = [
            n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN
        ]
        self.former = {number: signal.signal(number, self._handle) for number in kinds * is_main}

    def __exit__(self, *_: Any) -> None:
        for number, handler in self.former.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: Any) -> None:
        waits, self.deferring, self.number = self.deferring, False, number
        if not waits:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """The first signal in here takes effect at the end, and only a second one at once."""
        self.deferring = True
        try:
            yield
        finally:
            came, self.deferring = not self.deferring, False
        if came:
            raise KeyboardInterrupt


def _say(text: str, file: TextIO | None, end: str = "\n") -> None:
    """Print, unless nobody reads any more."""
    if file is not None:
        try:
            print(text, end=end, file=file, flush=True)
        except BrokenPipeError:  # Python would try again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())


def _trials(options: argparse.Namespace, signals: _Signals) -> None:
    jax.config.update("jax_enable_x64", not options.float32)
    if options.save:
        files.check("--save", options.save, (".csv", ".npz"), options.force)
    if options.plot:
        files.check("--plot", options.plot, (".png", ".pdf", ".svg"), options.force)
        importlib.import_module("jaxbfgs.plots")  # so that a missing matplotlib shows now
    if not -(2**63) <= options.seed < 2**63:
        raise ValueError(f"--seed must be from -2**63 to 2**63 - 1; got {options.seed}.")
    if options.dim is not None:
        memory.require(
            _BYTES_AN_UNKNOWN * options.dim, f"--dim {options.dim}", "Give a smaller one."
        )
    _use_cache(not options.no_cache)
    problem = _load_problem(options.problem, options.dim)
    names = "method", "tol", "f_target", "maxiter", "maxfev", "convex"
    settings = {name: getattr(options, name) for name in names} | _constrained(problem, options)

    def run(**more: Any) -> Result:
        key, given = jax.random.key(options.seed), settings | more
        try:
            results = random_trials(
                key, problem.fun, problem.x0, options.trials, problem.args, **given
            )
            return jax.block_until_ready(results)  # type: ignore[no-any-return]
        except SystemExit as error:
            raise ValueError(f"The problem called sys.exit({error.code!r}) in the run.") from None

    def write(path: Path, fill: Callable[..., None], *contents: Any) -> str:
        written, reason = files.write(
            path, lambda file: fill(file, path.suffix.lower(), *contents), options.force
        )
        return f"saved {written}" + (f", as {path} {reason}" if reason else "")

    began, interrupt = time.perf_counter(), None
    try:
        results = run()
    except KeyboardInterrupt as caught:
        if (results := vars(interrupt := caught).get("results")) is None:  # type: ignore[assignment]
            raise
    seconds, saved = time.perf_counter() - began, []
    title = f"{options.problem}, n = {problem.x0.size}, {options.method}, {results.fun.dtype}"
    with signals.deferred():
        try:
            if options.save:
                saved.append(write(options.save, export.save, results))
        finally:
            _say("\n".join([title, *_report(results, seconds), *saved]), sys.stdout)
    if interrupt is not None:
        raise interrupt
    if options.plot:
        recorded = run(only=slice(_PLOTTED_TRIALS), history=min(int(results.nit.max()), 5000) or 1)
        with signals.deferred():
            _say(write(options.plot, export.plot, title, results, recorded), sys.stdout)


def _report(results: Result, seconds: float) -> list[str]:
    best = results.best()
    return [
        results.summary(),
        f"time              {seconds:.2f} s, compilation included",
        f"best x            {np.array2string(np.asarray(best.x), precision=8, threshold=12)}",
        *[best.message] * (not best.success),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. It exits with 2 on bad input, 130 on Ctrl-C and 143 on SIGTERM."""
    parser = _parser()
    # argparse would take -inf and -1e-3 for options, but nothing that begins with a space.
    words = sys.argv[1:] if arguments is None else arguments
    options = parser.parse_args([" " * bool(_NEGATIVE.fullmatch(word)) + word for word in words])
    signals = _Signals()
    try:
        with signals:
            _trials(options, signals)
    except (ValueError, TypeError, IndexError, ImportError, OSError) as error:
        parser.exit(2, f"jaxbfgs: error: {error}\n")
    except (MemoryError, OverflowError) as error:
        parser.exit(2, f"jaxbfgs: error: a number is too large ({error}). Give a smaller one.\n")
    except KeyboardInterrupt:
        _say("jaxbfgs: interrupted", sys.stderr)
        _say("", sys.stdout, end="")
        # Compiled code cannot be interrupted, and a normal exit would wait for it.
        os._exit(128 + (signals.number or signal.SIGINT))
