"""Separating one convex set from zero, or a batch of them."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs import sets
from jaxbfgs._api import inputs
from jaxbfgs._api.options import SeparationBatchOptions, SeparationOptions, takes_options
from jaxbfgs._batch import memory
from jaxbfgs._batch.marks import mark_args, marked_operands, per_trial, shape_of
from jaxbfgs._batch.outputs import keeping_results
from jaxbfgs._batch.program import Job, PerTrial
from jaxbfgs._batch.run import run_many, run_one
from jaxbfgs._batch.selection import where_trials
from jaxbfgs._methods import as_method
from jaxbfgs._methods.bfgs import BFGS
from jaxbfgs._methods.factored import FactoredBFGS, Shor
from jaxbfgs._methods.protocol import Method
from jaxbfgs._numerics.checks import require_count
from jaxbfgs._objective.function import as_args
from jaxbfgs._objective.graph import is_data, trace
from jaxbfgs._objective.layout import Layout, layout_of
from jaxbfgs._separation import methods
from jaxbfgs._separation.loop import Separator, Task
from jaxbfgs._separation.result import Separation, SeparationStatus

_SAME_UPDATE: dict[type, str] = {Shor: "shor", BFGS: "bfgs", FactoredBFGS: "cholesky-bfgs"}


@takes_options
def separate(
    convex_set: sets.ConvexSet, method: str | Method = "auto", **options: Unpack[SeparationOptions]
) -> Separation:
    """Find a normal ``d`` with ``d . q > 0`` for all ``q`` in a set, or show that the set holds zero.

    Args:
        convex_set: a set from `jaxbfgs.sets`, or a difference such as ``a - b`` or ``a - point``.
        method: ``"auto"``, ``"shor"``, ``"randomized-shor"``, ``"bfgs"``, ``"cholesky-bfgs"``,
            ``"randomized-cholesky-bfgs"`` or ``"ellipsoid"``. ``Shor(beta)``, ``BFGS()`` and
            ``FactoredBFGS()`` stand for the same updates.
        **options: see `SeparationOptions`.

    Examples:
        >>> import jaxbfgs
        >>> bool(jaxbfgs.separate(jaxbfgs.sets.Polytope([[1.0, 2.0], [1.0, -3.0]])).separated)
        True
    """
    _check_set(convex_set)
    chosen, options["beta"] = _method_and_beta(method, options["beta"])
    return run_one(_build_job(convex_set, chosen, options))


@takes_options
def separate_batch(
    convex_set: sets.ConvexSet,
    method: str | Method = "auto",
    *,
    trials: int | None = None,
    **options: Unpack[SeparationBatchOptions],
) -> Separation:
    """`separate` for many sets or starts at once.

    Args:
        convex_set: any of its arrays may have a leading axis of trials. So may ``start``,
            ``hess_inv0``, ``key``, ``tol``, ``maxiter`` and ``beta``.
        method: as in `separate`.
        trials: needed if nothing has such an axis; give a ``key`` then, for random starts.
        **options: see `SeparationBatchOptions`.

    Examples:
        >>> import jaxbfgs
        >>> intervals = jaxbfgs.sets.Polytope([[[1.0], [2.0]], [[-1.0], [2.0]]])
        >>> jaxbfgs.separate_batch(intervals).separated.tolist()
        [True, False]
    """
    _check_set(convex_set)
    chosen, options["beta"] = _method_and_beta(method, options["beta"])
    if trials is None:
        key = None if options["key"] is None else inputs.as_key_data(options["key"])
        ranked = [*_arrays(convex_set), (options["start"], 1), (options["hess_inv0"], 2), (key, 1)]
        ranked += [(options["tol"], 0), (options["maxiter"], 0), (options["beta"], 0)]
        trials = next((len(a) for a, rank in ranked if a is not None and np.ndim(a) > rank), None)
    if trials is None:
        raise ValueError(
            "There is no batch: give convex_set's arrays or start a leading axis, or pass trials."
        )
    require_count("trials", trials, 1)
    job = _build_job(convex_set, chosen, options, trials)

    def stopped(results: Separation, missing: np.ndarray) -> Separation:
        status = where_trials(missing, SeparationStatus.UNDECIDED, results.status)
        return jax.device_put(dataclasses.replace(results, status=status))  # type: ignore[no-any-return]

    with keeping_results(stopped):
        return run_many(job, trials, options["engine"], options["mesh"], options["progress"])


def _check_set(convex_set: Any) -> None:
    if not isinstance(convex_set, sets.ConvexSet):
        raise TypeError(
            "convex_set must come from jaxbfgs.sets, such as Polytope(points); "
            f"got a {type(convex_set).__name__}."
        )


def _method_and_beta(method: Any, beta: Any) -> tuple[methods.Shor, Any]:
    """The checked method and its ``beta``. A method of minimization gives only its update."""
    if isinstance(method, Method):
        given = as_method(method)
        method = _SAME_UPDATE.get(type(given), type(given).__name__)
        if isinstance(given, Shor):
            if beta is not None:
                raise ValueError("beta is given twice; leave it out, or use method='shor'.")
            beta = given.beta
    if not isinstance(method, str) or method not in methods.METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(methods.METHODS)}.")
    if beta is not None and not methods.METHODS[method].takes_beta:
        raise ValueError(f"method {method!r} has no use for beta; leave it out, or use 'shor'.")
    return methods.METHODS[method], Shor(beta=0.5 if beta is None else beta).beta


def _arrays(convex_set: Any) -> Iterator[tuple[Any, int]]:
    """The arrays that define a set, each with its rank in a single trial."""
    if isinstance(convex_set, sets.Difference):
        yield from (*_arrays(convex_set.first), *_arrays(convex_set.second))
    elif isinstance(convex_set, sets.Oracle):
        args, axes = as_args(convex_set.args), convex_set.in_axes
        for arg, axis in zip(
            args, axes if isinstance(axes, tuple) else [axes] * len(args), strict=False
        ):
            yield from ((a, np.ndim(a) - (axis == 0)) for a in jax.tree.leaves(arg) if is_data(a))
    else:
        yield from ((getattr(convex_set, name), rank) for name, rank in convex_set.ranks.items())


def _marked(trials: int | None, name: str, array: Any, rank: int) -> Any:
    if array is None or array.ndim == rank:
        return array
    if trials is None:
        raise ValueError(f"{name} has shape {array.shape}, an axis too many; use separate_batch.")
    return per_trial(name, array, trials, rank + 1)


def _as_point(output: Any, layout: Layout) -> Any:
    point = jnp.asarray(output)
    if point.shape != (layout.size,):
        raise ValueError(
            f"Oracle's fn must return a point of shape ({layout.size},); got {point.shape}."
        )
    return point.astype(layout.dtype)


def _prepared(convex_set: Any, layout: Layout, trials: int | None) -> Any:
    """The set in the working dtype, with oracles traced and per-trial arrays marked."""
    if isinstance(convex_set, sets.Oracle):
        args = as_args(convex_set.args)
        args = args if trials is None else mark_args(args, convex_set.in_axes, trials)
        graph, operands = trace(convex_set.fn, layout, jax.tree.map(shape_of, args), _as_point)
        return sets.TracedOracle(marked_operands(operands, args), graph, convex_set.sense)
    names = [field.name for field in dataclasses.fields(convex_set)]
    parts = [
        _marked(trials, name, inputs.as_array(part, layout.dtype), convex_set.ranks[name])
        if name in convex_set.ranks
        else _prepared(part, layout, trials)
        for name, part in ((name, getattr(convex_set, name)) for name in names)
    ]
    outer = jax.tree.structure(convex_set, is_leaf=lambda node: node is not convex_set)
    return jax.tree.unflatten(outer, parts)


def _build_job(
    convex_set: sets.ConvexSet,
    chosen: methods.Shor,
    options: SeparationOptions,
    trials: int | None = None,
) -> Job:
    maxiter, key, tol, start = options["maxiter"], options["key"], options["tol"], options["start"]
    history = options["history"]
    require_count("history", history, 0)
    size = convex_set.size
    floats = [jax.typeof(a).dtype for a, _ in _arrays(convex_set) if np.ndim(a)]
    floats = [dtype for dtype in floats if jnp.issubdtype(dtype, jnp.floating)]
    narrow = bool(floats) and all(dtype.itemsize < 8 for dtype in floats)
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if narrow else float)
    layout = layout_of([jax.ShapeDtypeStruct((size,), dtype)], jax.tree.structure(0))
    lane = dtype.itemsize * (12 * (size + 2) ** 2 + 6 * history)
    memory.require(lane, f"Separation in {size:,} dimensions", "Use fewer, or a shorter history.")

    # The default is the rounding error of a combination of n + 1 points. With a larger one, a set
    # that is thin beside its offset would seem to contain zero.
    tol = inputs.as_tol(2 * (size + 1) ** 0.5 * layout.eps if tol is None else tol, dtype)
    if start is not None:
        start = inputs.as_array(start, dtype)
        if start.shape[-1:] != (size,):
            raise ValueError(f"start must be a point with {size} entries; got shape {start.shape}.")
    mark = functools.partial(_marked, trials)
    data = inputs.as_key_data(key) if key is not None or chosen.is_random else None
    numbered = trials is not None and (data is None or data.ndim == 1)
    maxiter = 1000 + 200 * size if maxiter is None else maxiter
    task = Task(
        _prepared(convex_set, layout, trials),
        mark("start", start, 1),
        mark("hess_inv0", inputs.as_hess_inv0(options["hess_inv0"], layout, True, trials), 2),
        mark("tol", tol, 0),
        mark("maxiter", inputs.as_budget("maxiter", maxiter, 0), 0),
        mark("beta", inputs.as_array(options["beta"], dtype), 0),
        mark("key", data, 1),
        PerTrial(np.arange(trials or 0, dtype=np.int32)) if numbered else None,
    )
    numbers = size * (size + 3) + 3 * history
    if isinstance(convex_set, sets.Polytope):
        numbers += convex_set.points.shape[-2] * (size + 1)
    return Job(Separator(chosen, history), task, lane, dtype.itemsize * numbers)
