"""Batches whose starts, and perhaps data, are drawn at random."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._api import inputs
from jaxbfgs._api.batch import drawn, solve_batch
from jaxbfgs._api.options import BatchOptions, takes_options
from jaxbfgs._api.starts import for_each_trial, warm_leaves
from jaxbfgs._batch.marks import mark_args
from jaxbfgs._batch.program import Drawn
from jaxbfgs._driver.result import Result
from jaxbfgs._methods import as_method
from jaxbfgs._numerics.arrays import as_key, matmul
from jaxbfgs._numerics.checks import allows_transfers, require, require_count
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.function import as_args
from jaxbfgs._objective.graph import Graph, trace
from jaxbfgs._objective.layout import Layout, as_leaves, layout_of, leaves_and_layout


@pytree_dataclass
class _Sampler:
    """A user's function of a key, traced."""

    operands: tuple[Any, ...]
    graph: Graph = static()

    def __call__(self, key: Array) -> list[Array]:
        unused = jnp.zeros(1, jnp.float32)
        return jax.tree.leaves(self.graph(unused, (*self.operands, key)))


@pytree_dataclass
class _Draw:
    """Maps a trial's number to its start as a vector, then the leaves of its data, then its matrix."""

    key: Array
    start: _Sampler | None
    sampler: _Sampler | None
    layout: Layout = static()
    wishart: bool = static()

    def __call__(self, number: Array) -> list[Array]:
        layout = self.layout
        key = as_key(self.key, number)
        if self.start is None:
            x = jax.random.normal(key, (layout.size,), layout.dtype)
        else:
            x = layout.flatten(self.start(key))
        if len({jnp.finfo(dtype).dtype for dtype in layout.dtypes} | {layout.dtype}) > 1:
            x = layout.flatten(jax.tree.leaves(layout.unflatten(x)))  # rounds the narrower leaves
        leaves = [x]
        # Large constants keep these streams apart from keys that a user's start splits off.
        if self.sampler is not None:
            leaves += self.sampler(jax.random.fold_in(key, 2**31 - 1))
        if self.wishart:
            X = jax.random.normal(jax.random.fold_in(key, 2**31 - 2), (x.size, x.size), x.dtype)
            H = matmul(X, X.T)
            leaves.append((H + H.T) / 2)
        return leaves


def _call(unused: Array, function: Callable[[Array], Any], key: Array) -> Any:
    return function(key)


def _as_start(output: Any, layout: Layout) -> Any:
    leaves, tree = as_leaves(output, "start's value")
    return jax.tree.unflatten(tree, leaves)


def _as_data(output: Any, layout: Layout) -> Any:
    return as_args(output)


def _traced(name: str, function: Any, finish: Any) -> tuple[_Sampler, list[Any]]:
    if not callable(function):
        raise TypeError(f"{name} must be a function of a random key; got {function!r}.")
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    unused = layout_of([np.zeros(1, np.float32)], jax.tree.structure(0))
    graph, operands = trace(_call, unused, (function, key), finish)
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in graph.jaxpr.outvars]
    return _Sampler(operands[:-1], graph), shapes


def _as_like(like: Any) -> Any:
    if not isinstance(like, int | np.integer):
        return like
    require_count("like, as a dimension,", like, 1)
    return np.broadcast_to(np.zeros((), jax.dtypes.canonicalize_dtype(float)), (int(like),))


def _as_draw(
    key: Array, like: Any, start: Any, sampler: Any, wishart: bool
) -> tuple[_Draw, Drawn, tuple[Any, ...], Drawn | None]:
    """The draw, and the marks of what it gives: the start, the data and the matrix."""
    data = inputs.as_key_data(key)
    if data.ndim != 1:
        raise ValueError("key must be a single key: each trial derives its own from it.")
    layout, starts, samples = leaves_and_layout(_as_like(like), "like")[1], None, None
    if start is not None:
        starts, found = _traced("start", start, _as_start)
        if starts.graph.out_tree != layout.tree or tuple(s.shape for s in found) != layout.shapes:
            raise ValueError(
                f"start must return the structure and shapes of like, {layout.shapes}; "
                f"got {tuple(shape.shape for shape in found)}."
            )
    args, found = (), []
    if sampler is not None:
        samples, found = _traced("sampler", sampler, _as_data)
        args = samples.graph.out_tree.unflatten(Drawn(*each) for each in enumerate(found, 1))
    vector, square = (jax.ShapeDtypeStruct((layout.size,) * n, layout.dtype) for n in (1, 2))
    matrix = Drawn(1 + len(found), square) if wishart else None
    return _Draw(data, starts, samples, layout, wishart), Drawn(0, vector), args, matrix


@takes_options
def random_trials(
    key: Array,
    fun: Callable[..., Any],
    like: Any,
    trials: int = 10_000,
    args: Any = (),
    *,
    start: Callable[[Array], Any] | None = None,
    sampler: Callable[[Array], Any] | None = None,
    **options: Unpack[BatchOptions],
) -> Result:
    """Minimize from ``trials`` random starts. Trial i depends on ``key`` and i alone.

    ``hess_inv0="wishart"`` draws each trial's matrix too, as ``X X'`` for a normal square X.

    Args:
        key: a JAX random key.
        fun: called as ``fun(x, *args, *sampler(key))``.
        like: the dimension, or a pytree with the shapes and dtypes of x.
        trials: how many trials to run.
        args: further arguments, as in `minimize_batch`.
        start: maps a key to a start; by default the entries are standard normal. A ``warm_start``
            takes its place.
        sampler: maps a key to a trial's own data: a tuple of arguments, or one argument.
        **options: see `BatchOptions`.

    Returns:
        A `Result` whose fields have a leading axis of trials.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbfgs
        >>> results = jaxbfgs.random_trials(jax.random.key(0), lambda x: jnp.abs(x - 1).max(), 3, 100)
        >>> bool(results.success.all())
        True
    """
    require_count("trials", trials, 1)
    hess_inv0, trials = options["hess_inv0"], int(trials)
    wishart = isinstance(hess_inv0, str)
    if wishart and (hess_inv0 != "wishart" or not as_method(options["method"]).takes_matrix):
        raise ValueError(
            f'hess_inv0={hess_inv0!r} does not apply. It may be "wishart" or a matrix, '
            "and only for a method that starts from a matrix."
        )
    x0: Any
    draw, x0, data, matrix = _as_draw(key, like, start, sampler, wishart)
    args, options["hess_inv0"] = mark_args(args, options["in_axes"], trials), matrix or hess_inv0
    if options["warm_start"] is not None:
        leaves, layout = warm_leaves(options["warm_start"], _as_like(like), "like")
        x0 = for_each_trial("warm_start", layout.to_vector(leaves), trials)
    # A random method gets another key, so that its samples are independent of the starts.
    key = draw.key ^ np.uint32(0x5BD1E995)
    return solve_batch(fun, draw.layout, x0, args + data, key, options, trials, draw)


class TrialInputs(NamedTuple):
    """What `random_trials` drew.

    Attributes:
        x0: the start.
        data: the tuple of arguments from ``sampler``.
        hess_inv0: the first matrix, if it was drawn.
    """

    x0: Any
    data: tuple[Any, ...]
    hess_inv0: Array | None


@allows_transfers
def trial_inputs(
    key: Array,
    like: Any,
    trial: Any,
    *,
    start: Callable[[Array], Any] | None = None,
    sampler: Callable[[Array], Any] | None = None,
    hess_inv0: str | None = None,
) -> TrialInputs:
    """The start and the data that `random_trials` draws for a trial, given the same arguments.

    Args:
        key: as in `random_trials`.
        like: likewise.
        trial: the number of the trial, from 0; or a list of numbers, for a leading axis.
        start: as in `random_trials`.
        sampler: likewise.
        hess_inv0: ``"wishart"`` to get that matrix too.

    Returns:
        A named tuple of ``x0``, the tuple ``data`` from the sampler, and ``hess_inv0``.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbfgs
        >>> key, sampler = jax.random.key(0), lambda key: jax.random.uniform(key, (2,))
        >>> results = jaxbfgs.random_trials(key, lambda x, c: jnp.abs(x - c).sum(), 2, 9, sampler=sampler)
        >>> (centre,) = jaxbfgs.trial_inputs(key, 2, 7, sampler=sampler).data
        >>> bool((results[7].x == centre).all())
        True
    """
    if not (hess_inv0 is None or (isinstance(hess_inv0, str) and hess_inv0 == "wishart")):
        raise ValueError(f'hess_inv0 must be "wishart" or None; got {hess_inv0!r}.')
    require(
        lambda n: (n >= 0) & (n < 2**31) & (np.floor(n) == n),
        "trial must be a whole number from 0, or a list of them; for a mask, use np.flatnonzero",
        trial=trial,
    )
    draw, *marks = _as_draw(key, like, start, sampler, hess_inv0 is not None)
    leaves = drawn(draw, inputs.as_array(trial, np.int32))
    x0, data, matrix = jax.tree.map(lambda mark: leaves[mark.position], marks)
    return TrialInputs(draw.layout.to_tree(x0), data, matrix)
