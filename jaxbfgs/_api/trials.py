"""Batches whose starts, and perhaps data, are drawn at random."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._api import inputs
from jaxbfgs._api.minimize import solve_batch
from jaxbfgs._api.options import BatchOptions, takes_options
from jaxbfgs._api.task import build_job
from jaxbfgs._batch.marks import mark_args
from jaxbfgs._batch.program import Drawn
from jaxbfgs._driver.result import Result
from jaxbfgs._methods import as_method
from jaxbfgs._numerics.arrays import as_key, matmul
from jaxbfgs._numerics.checks import require_count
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
    """Maps a trial's number to the leaves of its start, then its data, then its matrix."""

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
        leaves = jax.tree.leaves(layout.unflatten(x))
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
        start: maps a key to a start; by default the entries are standard normal.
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
    data = inputs.as_key_data(key)
    if data.ndim != 1:
        raise ValueError("key must be a single key: each trial derives its own from it.")
    require_count("trials", trials, 1)
    if isinstance(like, int | np.integer):
        require_count("like, as a dimension,", like, 1)
        like = np.broadcast_to(np.zeros((), jax.dtypes.canonicalize_dtype(float)), (int(like),))
    layout = leaves_and_layout(like, "like")[1]
    shapes = [
        jax.ShapeDtypeStruct(*pair) for pair in zip(layout.shapes, layout.dtypes, strict=True)
    ]
    x0 = [Drawn(position, shape) for position, shape in enumerate(shapes)]
    args, position = mark_args(args, options["in_axes"], trials), len(x0)

    starts = samples = None
    if start is not None:
        starts, found = _traced("start", start, _as_start)
        if starts.graph.out_tree != layout.tree or tuple(s.shape for s in found) != layout.shapes:
            raise ValueError(
                f"start must return the structure and shapes of like, {layout.shapes}; "
                f"got {tuple(shape.shape for shape in found)}."
            )
    if sampler is not None:
        samples, found = _traced("sampler", sampler, _as_data)
        args += samples.graph.out_tree.unflatten(
            Drawn(position + i, s) for i, s in enumerate(found)
        )
        position += len(found)
    hess_inv0 = options["hess_inv0"]
    wishart = isinstance(hess_inv0, str)
    if wishart:
        if hess_inv0 != "wishart" or not as_method(options["method"]).takes_matrix:
            raise ValueError(
                f'hess_inv0={hess_inv0!r} does not apply. It may be "wishart" or a matrix, '
                "and only for a method that starts from a matrix."
            )
        options["hess_inv0"] = Drawn(
            position, jax.ShapeDtypeStruct((layout.size,) * 2, layout.dtype)
        )
    draw = _Draw(data, starts, samples, layout, wishart)
    # The method's own randomness gets other words, so that it does not repeat the starts.
    key, trials = data ^ np.uint32(0x5BD1E995), int(trials)
    job = build_job(fun, layout, x0, args, key, options, trials, options["keep_hess_inv"])
    return solve_batch(job, trials, options, draw)
