"""Where the trials begin: at ``x0`` or at an earlier result, and each at its own point or all at one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._api import inputs
from jaxbfgs._api.options import BatchOptions
from jaxbfgs._batch.marks import count_in, mark_args, per_trial, shape_of
from jaxbfgs._batch.program import PerTrial
from jaxbfgs._driver.result import Result
from jaxbfgs._methods import as_method
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._objective.function import make_objective
from jaxbfgs._objective.layout import Layout, as_leaves, layout_of
from jaxbfgs._objective.ragged import over_groups, packed


def warm_leaves(warm: Any, x0: Any, name: str = "x0") -> tuple[list[Any], Layout]:
    """The leaves of the point of ``warm``, and the layout of one trial, in the types of any ``x0``."""
    if not isinstance(warm, Result) or np.ndim(warm.status) > 1:
        raise TypeError(
            f"warm_start must be the Result of one run or of one batch; got a {type(warm).__name__}. "
            "Give a mere point as x0."
        )
    leaves, tree = as_leaves(warm.x, "warm_start.x")
    layout = layout_of(leaves, tree, skip=np.ndim(warm.status))
    if x0 is not None:
        given, structure = as_leaves(x0, name)
        skip = max(given[0].ndim - len(layout.shapes[0]), 0) if given else 0
        own = layout_of(given, structure, name, min(skip, 1))
        if (own.tree, own.shapes) != (tree, layout.shapes):
            raise ValueError(
                f"warm_start has a point with shapes {layout.shapes} in a {tree}, but {name} has "
                f"{own.shapes} in a {own.tree}. Use a result for the same unknowns."
            )
        leaves = [leaf.astype(dtype) for leaf, dtype in zip(leaves, own.dtypes, strict=True)]
        layout = layout_of(leaves, tree, skip=np.ndim(warm.status))
    return leaves, layout


def for_each_trial(name: str, vector: Any, trials: int) -> PerTrial:
    """One vector, or a stack of them, as the starts of so many trials."""
    if vector.ndim == 1:
        xp: Any = jnp if is_traced(vector) else np
        vector = xp.broadcast_to(vector, (trials, len(vector)))
    elif name == "warm_start" and len(vector) != trials:
        raise ValueError(
            f"warm_start has {len(vector)} trials, but this call has {trials}. Pass the same trials, "
            "or one result for all, such as results.best()."
        )
    return per_trial(name, vector, trials)


def _count_in_options(options: BatchOptions) -> int | None:
    given: Any = options
    numbers = [given[name] for name in ("tol", "f_target", "maxiter", "maxfev")]
    numbers += jax.tree.leaves(as_method(options["method"]), lambda node: type(node) is list)
    return next((len(each) for each in numbers if np.ndim(each)), None)


def batch_starts(x0: Any, args: Any, shared: Any, options: BatchOptions) -> tuple[PerTrial, Layout]:
    """The flat starts of a batch, and the layout of one. `minimize_batch` says what is ``shared``."""
    if shared is not None:
        shared = bool(inputs.as_flag("shared_x0", shared))
    warm, trials = options["warm_start"], count_in(args, options["in_axes"])
    if warm is not None:
        leaves, layout = warm_leaves(warm, x0)
        given = leaves if np.ndim(warm.status) or x0 is None else as_leaves(x0)[0]
        if trials is None and given[0].ndim > len(layout.shapes[0]):
            trials = len(given[0])
    else:
        leaves, tree = as_leaves(require_x0(x0))
        rows = {len(leaf) if leaf.ndim else None for leaf in leaves}
        has_rows = None not in rows and len(rows) <= 1
        if shared is None and trials is not None:
            shared = not has_rows or (rows != {trials} and all(a.ndim == 1 for a in leaves))
        if not (shared or has_rows):
            raise ValueError(
                "Every leaf of x0 must have the same leading axis, one entry for each trial; got "
                f"shapes {[leaf.shape for leaf in leaves]}. Or give args such an axis, and in_axes."
            )
        layout = layout_of(leaves, tree, skip=0 if shared else 1)
        trials = trials if shared else len(leaves[0])
    if trials is None and (trials := _count_in_options(options)) is None:
        raise ValueError(
            "There is one start, and nothing that differs by trial. Give args a leading axis of "
            "trials and say so in in_axes, or call minimize."
        )
    if trials == 0:
        raise ValueError(
            f"{'args' if shared or warm else 'x0'} is empty: its leading axis must hold at least one trial."
        )
    name = "x0" if warm is None else "warm_start"
    return for_each_trial(name, layout.to_vector(leaves), trials), layout


def require_x0(x0: Any) -> Any:
    """``x0``, for a call with no ``warm_start``."""
    if x0 is None:
        raise ValueError("x0 is empty; give at least one number to optimize, or a warm_start.")
    return x0


def takes_only_whole(fun: Callable[..., Any], x0: Any, args: Any, options: BatchOptions) -> bool:
    """Whether ``fun`` fails on one row of ``x0`` but takes the whole, with ``args`` of one trial."""

    def takes(skip: int) -> bool:
        try:
            if (trials := count_in(args, options["in_axes"])) is None:
                return False
            marked = mark_args(args, options["in_axes"], trials)
            shapes = jax.tree.map(shape_of, packed(marked, PerTrial)[0])
            layout = layout_of(*as_leaves(x0), skip=skip)
            make_objective(over_groups(fun, shapes), layout, shapes, options["has_aux"])
        except Exception:  # the call itself will report it
            return False
        return True

    return not takes(1) and takes(0)
