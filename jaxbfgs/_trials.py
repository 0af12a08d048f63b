"""Batches whose starts, and perhaps data, are drawn at random."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs import _options
from jaxbfgs._arrays import as_key, matmul
from jaxbfgs._batch.marks import mark_args
from jaxbfgs._batch.program import Drawn
from jaxbfgs._driver.result import Result
from jaxbfgs._methods import as_method
from jaxbfgs._minimize import solve_batch
from jaxbfgs._objective.function import as_args
from jaxbfgs._objective.graph import Graph, trace
from jaxbfgs._objective.layout import Layout, as_leaves, layout_of
from jaxbfgs._spec import require_count, spec, static


@spec
class _Sampler:
    """A user's function of a key, traced."""

    operands: tuple[Any, ...]
    graph: Graph = static()

    def __call__(self, key: Array) -> list[Array]:
        unused = jnp.zeros(1, jnp.float32)
        return jax.tree.leaves(self.graph(unused, (*self.operands, key)))


@spec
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


def random_trials(
    key: Array,
    fun: Callable[..., Any],
    like: Any,
    trials: int = 10_000,
    args: Any = (),
    *,
    start: Callable[[Array], Any] | None = None,
    sampler: Callable[[Array], Any] | None = None,
    hess_inv0: Any = None,
    in_axes: Any = None,
    **options: Any,
) -> Result:
    """Minimize from ``trials`` random starts. Trial i depends on ``key`` and i alone.

    Args:
        key: a JAX random key.
        fun: called as ``fun(x, *args, *sampler(key))``.
        like: the dimension, or a pytree with the shapes and dtypes of x.
        trials: how many trials to run.
        args: further arguments, as in `minimize_batch`.
        start: maps a key to a start; by default the entries are standard normal.
        sampler: maps a key to a trial's own data: a tuple of arguments, or one argument.
        hess_inv0: ``"wishart"`` draws ``X X'`` for a normal square X. Otherwise as in a batch.
        in_axes: as in `minimize_batch`.
        **options: the other options of `minimize_batch`.

    >>> import jax, jax.numpy as jnp
    >>> results = random_trials(jax.random.key(0), lambda x: jnp.abs(x - 1).max(), 3, trials=100)
    >>> bool(results.success.all())
    True
    """
    data = _options.as_key_data(key)
    if data.ndim != 1:
        raise ValueError("key must be a single key: each trial derives its own from it.")
    require_count("trials", trials, 1)
    if isinstance(like, int | np.integer):
        require_count("like, as a dimension,", like, 1)
        like = np.broadcast_to(np.zeros((), jax.dtypes.canonicalize_dtype(float)), (int(like),))
    layout = layout_of(*as_leaves(like, "like"), "like")
    shapes = [
        jax.ShapeDtypeStruct(*pair) for pair in zip(layout.shapes, layout.dtypes, strict=True)
    ]
    x0 = [Drawn(position, shape) for position, shape in enumerate(shapes)]
    args, position = mark_args(args, in_axes, trials), len(x0)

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
    wishart = isinstance(hess_inv0, str)
    if wishart:
        if hess_inv0 != "wishart" or not as_method(options.get("method", "bfgs")).takes_matrix:
            raise ValueError(
                f'hess_inv0={hess_inv0!r} does not apply. It may be "wishart" or a matrix, '
                "and only for a method that starts from a matrix."
            )
        hess_inv0 = Drawn(position, jax.ShapeDtypeStruct((layout.size,) * 2, layout.dtype))
    draw = _Draw(data, starts, samples, layout, wishart)
    # The method's own randomness gets other words, so that it does not repeat the starts.
    options["key"] = data ^ np.uint32(0x5BD1E995)
    return solve_batch(fun, layout, int(trials), x0, args, draw, hess_inv0=hess_inv0, **options)
