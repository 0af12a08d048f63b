"""Separating one convex set from zero, or a batch of them."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbfgs import _options, sets
from jaxbfgs._batch import choice, memory
from jaxbfgs._batch.marks import mark_args, marked_operands, own_bytes, per_trial, shape_of
from jaxbfgs._batch.program import Batch, PerTrial
from jaxbfgs._batch.run import run_many, run_one
from jaxbfgs._objective.function import as_args
from jaxbfgs._objective.graph import is_data, trace
from jaxbfgs._objective.layout import Layout, layout_of
from jaxbfgs._separation.loop import Question, Separator
from jaxbfgs._separation.methods import METHODS
from jaxbfgs._separation.result import Separation
from jaxbfgs._spec import require_count


def separate(
    convex_set: sets.ConvexSet,
    method: str = "auto",
    *,
    maxiter: Any = None,
    key: Any = None,
    tol: Any = None,
    start: Any = None,
    hess_inv0: Any = None,
    history: int = 0,
) -> Separation:
    """Find a normal whose product with all of ``convex_set`` is positive, or show that it holds zero.

    Args:
        convex_set: a set from `jaxbfgs.sets`, or a difference such as ``a - b`` or ``a - point``.
        method: ``"auto"``, ``"shor"``, ``"randomized-shor"``, ``"bfgs"``, ``"cholesky-bfgs"``,
            ``"randomized-cholesky-bfgs"`` or ``"ellipsoid"``.
        maxiter: the most updates; by default 1000 + 200 n.
        key: seeds the randomized methods and, unless ``start`` is given, the first point.
        tol: how near zero counts as containing it, relative to the lengths of the points that
            show it: by default 1.8e-12 in float64 and 6.4e-6 in float32. With 0, never.
        start: the first point, which should belong to the set.
        hess_inv0: the first metric ``H``; by default the identity.
        history: how many iterations to record.

    >>> from jaxbfgs.sets import Polytope
    >>> bool(separate(Polytope([[1.0, 2.0], [1.0, -3.0]])).separated)
    True
    """
    options = method, maxiter, key, tol, start, hess_inv0, history
    program, task, lane = _prepare(convex_set, None, *options)
    return run_one(program, task, lambda _: choice.pool_width("auto", lane))


def separate_batch(
    convex_set: sets.ConvexSet,
    method: str = "auto",
    *,
    maxiter: Any = None,
    key: Any = None,
    tol: Any = None,
    start: Any = None,
    hess_inv0: Any = None,
    history: int = 0,
    trials: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    engine: str = "auto",
) -> Separation:
    """`separate` for many sets or starts at once.

    Any array of the set, and ``start``, ``hess_inv0``, ``key``, ``tol`` or ``maxiter``, may have a
    leading axis of trials. If none has, give ``trials`` and a ``key`` for random starts.
    ``mesh``, ``progress`` and ``engine`` are as in `minimize_batch`.
    """
    _check_set(convex_set)
    if trials is None:
        data = None if key is None else _options.as_key_data(key)
        ranked = [
            *_arrays(convex_set),
            (start, 1),
            (hess_inv0, 2),
            (data, 1),
            (tol, 0),
            (maxiter, 0),
        ]
        trials = next((len(a) for a, rank in ranked if a is not None and np.ndim(a) > rank), None)
    if trials is None:
        raise ValueError(
            "There is no batch: give convex_set's arrays or start a leading axis, or pass trials."
        )
    require_count("trials", trials, 1)
    options = method, maxiter, key, tol, start, hess_inv0, history
    program, task, lane = _prepare(convex_set, trials, *options)
    numbers = convex_set.size * (convex_set.size + 3) + 3 * history
    if isinstance(convex_set, sets.Polytope):
        numbers += convex_set.points.shape[-2] * (convex_set.size + 1)
    result = shape_of(task.tol).dtype.itemsize * numbers
    memory.require(trials * result, f"A batch of {trials:,} sets", "Separate fewer in each call.")
    width = choice.pool_width(engine, lane)
    return run_many(
        program, Batch.of(task), trials, width, result + own_bytes(task), mesh, progress
    )


def _check_set(convex_set: Any) -> None:
    if not isinstance(convex_set, sets.ConvexSet):
        raise TypeError(
            "convex_set must come from jaxbfgs.sets, such as Polytope(points); "
            f"got a {type(convex_set).__name__}."
        )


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


def _bound(convex_set: Any, layout: Layout, trials: int | None) -> Any:
    """The set in the working dtype, with oracles traced and per-trial arrays marked."""
    if isinstance(convex_set, sets.Oracle):
        args = as_args(convex_set.args)
        args = args if trials is None else mark_args(args, convex_set.in_axes, trials)
        graph, operands = trace(convex_set.fn, layout, jax.tree.map(shape_of, args), _as_point)
        return sets.TracedOracle(marked_operands(operands, args), graph, convex_set.sense)
    names = [field.name for field in dataclasses.fields(convex_set)]
    parts = [
        _marked(trials, name, _options.as_array(part, layout.dtype), convex_set.ranks[name])
        if name in convex_set.ranks
        else _bound(part, layout, trials)
        for name, part in ((name, getattr(convex_set, name)) for name in names)
    ]
    outer = jax.tree.structure(convex_set, is_leaf=lambda node: node is not convex_set)
    return jax.tree.unflatten(outer, parts)


def _prepare(
    convex_set: sets.ConvexSet,
    trials: int | None,
    method: str,
    maxiter: Any,
    key: Any,
    tol: Any,
    start: Any,
    hess_inv0: Any,
    history: int,
) -> tuple[Separator, Question, int]:
    """The program, the task, and the bytes that one running trial takes."""
    _check_set(convex_set)
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(METHODS)}.")
    require_count("history", history, 0)
    size = convex_set.size
    floats = [jax.typeof(a).dtype for a, _ in _arrays(convex_set) if np.ndim(a)]
    floats = [dtype for dtype in floats if jnp.issubdtype(dtype, jnp.floating)]
    narrow = bool(floats) and all(dtype.itemsize < 8 for dtype in floats)
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if narrow else float)
    layout = layout_of([jax.ShapeDtypeStruct((size,), dtype)], jax.tree.structure(0))
    lane = dtype.itemsize * (12 * (size + 2) ** 2 + 6 * history)
    memory.require(lane, f"Separation in {size:,} dimensions", "Use fewer, or a shorter history.")

    tol = _options.as_tol(layout.eps**0.75 if tol is None else tol, dtype)
    if start is not None:
        start = _options.as_array(start, dtype)
        if start.shape[-1:] != (size,):
            raise ValueError(f"start must be a point with {size} entries; got shape {start.shape}.")
    chosen, mark = METHODS[method], functools.partial(_marked, trials)
    data = _options.as_key_data(key) if key is not None or chosen.is_random else None
    numbered = trials is not None and (data is None or data.ndim == 1)
    task = Question(
        _bound(convex_set, layout, trials),
        mark("start", start, 1),
        mark("hess_inv0", _options.as_hess_inv0(hess_inv0, layout, True, trials), 2),
        mark("tol", tol, 0),
        mark(
            "maxiter",
            _options.as_budget("maxiter", 1000 + 200 * size if maxiter is None else maxiter, 0),
            0,
        ),
        mark("key", data, 1),
        PerTrial(np.arange(trials or 0, dtype=np.int32)) if numbered else None,
    )
    return Separator(chosen, history), task, lane
