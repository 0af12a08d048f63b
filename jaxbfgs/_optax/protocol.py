"""What optax expects of a transformation that evaluates the objective itself."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._objective.function import Objective, Point, make_objective
from jaxbfgs._objective.layout import Layout, as_leaves, layout_of
from jaxbfgs._objective.sharding import replicated, sharded_like


def layout_for(params: Any) -> Layout:
    """The layout of optax parameters, in which a list is always a pytree."""
    leaves, tree = jax.tree.flatten(params)
    return layout_of([as_leaves(leaf, "params")[0][0] for leaf in leaves], tree, "params")


def flat(layout: Layout, tree: Any, conjugate: bool = False) -> Array:
    """``tree`` as a vector. JAX's gradient of a complex parameter is the conjugate of ours."""
    leaves = [replicated(jnp.asarray(leaf)) for leaf in layout.tree.flatten_up_to(tree)]
    return layout.flatten([jnp.conj(leaf) for leaf in leaves] if conjugate else leaves)


def is_complex(layout: Layout) -> bool:
    """Whether any parameter is. Optax's callers conjugate such a gradient, and JAX does not."""
    return any(dtype.kind == "c" for dtype in layout.dtypes)


def objective_and_point(
    params: Any, value: Any, grad: Any, value_fn: Any, extra: dict[str, Any], ties: str = "autodiff"
) -> tuple[Objective, Point]:
    """The objective and the current point, from the arguments of ``update``."""
    given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
    if missing := [name for name, argument in given.items() if argument is None]:
        raise TypeError(
            f"update needs {', '.join(missing)}, because it searches along a line. Call it as "
            "update(grad, state, params, value=value, grad=grad, value_fn=fun)."
        )
    # A chain sends every keyword to every member, so value_fn gets only those that it takes.
    taken = inspect.signature(value_fn).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        extra = {name: argument for name, argument in extra.items() if name in list(taken)[1:]}

    def call(x: Any, value_fn: Callable[..., Any], keywords: dict[str, Any]) -> Any:
        return value_fn(sharded_like(x, params), **keywords)

    layout = layout_for(params)
    objective = make_objective(call, layout, (value_fn, extra), ties=ties).differentiated()
    f = jnp.asarray(value).astype(layout.dtype).reshape(())
    return objective, Point(flat(layout, params), f, flat(layout, grad, conjugate=True))


class Gradient(NamedTuple):
    """The gradient at the new parameters, where ``optax.tree.get(state, "grad")`` finds it."""

    grad: Any


@jax.tree_util.register_pytree_node_class
class _SealedGradient(dict[str, Any]):
    """The same for parameters with a key "value", which a search for the loss would find too.

    It flattens straight to arrays, so only a search for its own key, "grad", sees inside.
    """

    _flat: tuple[Any, Any] | None = None  # the leaves as they were given: NNX wraps each in a node

    @property
    def grad(self) -> Any:
        return self["grad"]

    def tree_flatten(self) -> tuple[list[Array], Any]:
        return self._flat or jax.tree.flatten(self.grad)

    @classmethod
    def tree_unflatten(cls, tree: Any, leaves: Any) -> "_SealedGradient":
        self = cls(grad=jax.tree.unflatten(tree, leaves))
        self._flat = list(leaves), tree
        return self

    def __getstate__(self) -> None:
        return None


@functools.cache
def _register_with_flax() -> None:
    """Let Flax, if it is installed, store a `_SealedGradient` as it does a `Gradient`."""
    with contextlib.suppress(ImportError):
        flax = importlib.import_module("flax.serialization")
        flax.register_serialization_state(
            _SealedGradient,
            lambda sealed: flax.to_state_dict(dict(sealed)),
            lambda sealed, saved: _SealedGradient(flax.from_state_dict(dict(sealed), saved)),
        )


def stored_gradient(layout: Layout, g: Array, like: Any = None) -> Any:
    """The flat gradient ``g``, in the form in which a state holds it: that of ``like``, if given."""
    grad = jax.tree.map(jnp.conj, layout.unflatten(g))
    if like is not None:  # NNX gives `init` its variables, and `update` their bare arrays
        return Gradient(grad) if isinstance(like, Gradient) else _SealedGradient(grad=grad)
    keys = [key for path, _ in jax.tree.leaves_with_path(grad) for key in path]
    if all(getattr(key, "key", getattr(key, "name", None)) != "value" for key in keys):
        return Gradient(grad)
    _register_with_flax()
    return _SealedGradient(grad=grad)
