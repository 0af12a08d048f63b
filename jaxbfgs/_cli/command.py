"""The arguments of ``jaxbfgs trials``, and its run."""

import argparse
import dataclasses
import importlib.util
import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbfgs import problems
from jaxbfgs._api.options import Options, defaults
from jaxbfgs._api.trials import random_trials
from jaxbfgs._batch import disk, memory
from jaxbfgs._cli import export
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
    disk.keeps_all.set()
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


def _check_output(flag: str, path: Path | None, suffixes: Sequence[str], force: bool) -> None:
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the name must end in one of {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: cannot write there. Name a file in a folder that exists.")
    if path.exists() and not force:
        raise ValueError(f"{flag} {path}: the file exists. Choose another name, or add --force.")


def _trials(options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", not options.float32)
    _check_output("--save", options.save, (".csv", ".npz"), options.force)
    _check_output("--plot", options.plot, (".png", ".pdf", ".svg"), options.force)
    if options.plot:  # so that a missing matplotlib shows before the run
        importlib.import_module("jaxbfgs.plots")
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

    def run(trials: int, history: int = 0) -> tuple[Result, float]:
        began, key = time.perf_counter(), jax.random.key(options.seed)
        inputs = key, problem.fun, problem.x0, trials, problem.args
        # Python sees Ctrl-C only between calls, so this thread waits while another compiles.
        results = ThreadPoolExecutor(1).submit(random_trials, *inputs, history=history, **settings)
        try:
            return jax.block_until_ready(results.result()), time.perf_counter() - began
        except SystemExit as error:
            raise ValueError(f"The problem called sys.exit({error.code!r}) in the run.") from None

    results, seconds = run(options.trials)
    title = f"{options.problem}, n = {problem.x0.size}, {options.method}, {results.fun.dtype}"
    print(f"{title}\n{results.summary()}\ntime              {seconds:.2f} s, compilation included")
    best = results.best()
    print("best x           ", np.array2string(np.asarray(best.x), precision=8, threshold=12))
    if not best.success:
        print(best.message)
    if options.save:
        export.save(options.save, results)
        print(f"saved {options.save}")
    if options.plot:
        # A trial depends on its number alone, so the first few can be run again with a history.
        recorded = run(
            min(options.trials, _PLOTTED_TRIALS), min(int(results.nit.max()), 5000) or 1
        )[0]
        export.plot(options.plot, title, results, recorded)
        print(f"saved {options.plot}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. It exits with 2 on bad input and 130 on Ctrl-C."""
    parser = _parser()
    # argparse would take -inf and -1e-3 for options, but nothing that begins with a space.
    words = sys.argv[1:] if arguments is None else arguments
    options = parser.parse_args([" " * bool(_NEGATIVE.fullmatch(word)) + word for word in words])
    try:
        _trials(options)
    except (ValueError, TypeError, IndexError, ImportError, OSError) as error:
        parser.exit(2, f"jaxbfgs: error: {error}\n")
    except (MemoryError, OverflowError) as error:
        parser.exit(2, f"jaxbfgs: error: a number is too large ({error}). Give a smaller one.\n")
    except KeyboardInterrupt:
        print("jaxbfgs: interrupted", file=sys.stderr, flush=True)
        sys.stdout.flush()
        os._exit(130)  # compiled code cannot be interrupted, and a normal exit would wait for it
