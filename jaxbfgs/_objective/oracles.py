"""Subgradients for users: the tie-breaking one, and ways to bring one's own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbfgs._numerics.arrays import matmul
from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._objective.function import Objective, check_ties, make_objective
from jaxbfgs._objective.graph import ORDER, Graph
from jaxbfgs._objective.jaxprs import CUSTOM_RULES, equations, opened
from jaxbfgs._objective.layout import as_leaves, leaves_and_layout, leaves_like


def value_and_subgradient(
    fun: Callable[..., Any], *, has_aux: bool = False, ties: str = "direction"
) -> Callable[..., tuple[Any, Any]]:
    """Turn ``fun(x, *args)`` into ``(x, direction, *args) -> (value, subgradient)``.

    The subgradient ``g`` maximizes ``g . direction``, so that product is the one-sided derivative
    (Guo and Lewis, equation 5.2).

    Args:
        fun: a JAX function with a real scalar value.
        has_aux: whether ``fun`` returns ``(value, aux)``; that pair then stands for the value.
        ties: ``"direction"`` as above, ``"autodiff"`` for JAX's convention, ``"first"`` for the
            first of the tied pieces, or ``"random"``, which needs ``key=`` in the call.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> float(jaxbfgs.value_and_subgradient(jnp.abs)(0.0, -1.0)[1])
        -1.0
    """
    check_ties(ties)

    def evaluate(x: Any, direction: Any, *args: Any, key: Array | None = None) -> tuple[Any, Any]:
        leaves, layout = leaves_and_layout(x, "x")
        along = leaves_like(direction, layout, "direction")
        if ties == "random" and key is None:
            raise ValueError('ties="random" needs a key: pass key=jax.random.key(0) in the call.')
        objective = make_objective(fun, layout, args, has_aux, ties)
        if not is_traced(*leaves, *objective.operands):
            objective = objective.differentiated()
        elif objective.graph.primitives & CUSTOM_RULES:  # the caller may differentiate the result
            objective = make_objective(fun, layout, args, has_aux, ties, 2 * ORDER)
        f, aux, g = _evaluate(objective, leaves, along, key)
        return ((f, aux) if has_aux else f), g

    return evaluate


@jax.jit
def _evaluate(
    objective: Objective, x: list[Array], direction: list[Array], key: Array | None
) -> tuple[Array, Any, Any]:
    layout = objective.layout
    point, aux = objective.evaluate(layout.flatten(x), layout.flatten(direction), key)
    return point.f, aux, layout.unflatten(point.g)


def with_subgradient(oracle: Callable[..., tuple[Any, Any]]) -> Callable[..., Array]:
    """An objective whose subgradient is taken as given, and not from autodiff.

    Args:
        oracle: a JAX function ``oracle(x, *args) -> (value, subgradient)``.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> f = jaxbfgs.with_subgradient(lambda x: (jnp.abs(x - 3), jnp.sign(x - 3)))
        >>> round(float(jaxbfgs.minimize(f, 0.0).x), 3)
        3.0
    """

    def fun(x: Any, *args: Any) -> Array:
        value, subgradient = _checked(oracle(jax.lax.stop_gradient(x), *args), x)
        return _given_subgradient(x, *jax.lax.stop_gradient((jnp.asarray(value), subgradient)))

    return fun


def from_callback(oracle: Callable[..., tuple[Any, Any]]) -> Callable[..., Array]:
    """An objective from plain Python or NumPy code, which is called back for each evaluation.

    Args:
        oracle: ``oracle(x, *args) -> (value, subgradient)``, of NumPy arrays. A batch may call it
            from several threads at once.

    Examples:
        >>> import numpy as np, jaxbfgs
        >>> f = jaxbfgs.from_callback(lambda x: (np.abs(x - 3), np.sign(x - 3)))
        >>> round(float(jaxbfgs.minimize(f, 0.0).x), 3)
        3.0
    """

    def call(x: Any, *args: Any) -> tuple[Array, Any]:
        x, args = jax.tree.map(jnp.asarray, (x, args))
        real = jax.ShapeDtypeStruct((), jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype)
        return _call_back(functools.partial(_checked_call, oracle), (real, x), x, *args)

    return with_subgradient(call)


def _checked_call(oracle: Callable[..., Any], x: Any, *args: Any) -> tuple[Any, Any]:
    return _checked(oracle(x, *args), x)


def from_jacobian(
    oracle: Callable[..., tuple[Any, Any]], jac: Callable[[Array], Any], x: Array, shape: Any
) -> Array:
    """An array of ``shape`` from NumPy code ``oracle(x) -> (value, Jacobian)``.

    Only a second derivative traces anything, and that is ``jac``, the Jacobian alone.
    """
    like = [jax.ShapeDtypeStruct(each, x.dtype) for each in (shape, (*shape, x.size))]
    both: Any = jax.custom_jvp(lambda x: tuple(_call_back(oracle, like, x)))
    value: Any = jax.custom_jvp(lambda x: _call_back(oracle, like, x)[0])

    def first(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, jacobian = both(*primals)
        return value, matmul(jacobian, tangents[0].ravel())

    def second(primals: Any, tangents: Any) -> Any:
        value, jacobian = both(*primals)
        curved = jax.jvp(lambda x: jnp.asarray(jac(x), x.dtype), primals, tangents)[1]
        slope = matmul(jacobian, tangents[0].ravel())
        return (value, jacobian), (slope, curved.reshape(jacobian.shape))

    value.defjvp(first)
    both.defjvp(second, symbolic_zeros=True)  # a snapshot never traces such a rule
    return value(x)  # type: ignore[no-any-return]


def _call_back(function: Callable[..., Any], like: Any, *inputs: Any) -> Any:
    """``function(*inputs)`` on NumPy arrays, whose outputs have the shapes and types of ``like``."""
    (leaves, tree), (outputs, returned) = jax.tree.flatten(inputs), jax.tree.flatten(like)
    given, wanted = (
        tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in each) for each in (leaves, outputs)
    )
    on_host = functools.partial(_on_host, function, tree, given, wanted, jax.enable_x64.value)
    shapes = [jax.ShapeDtypeStruct((s.size * s.dtype.itemsize,), np.uint8) for s in wanted]
    raw = jax.pure_callback(on_host, shapes, *map(_to_bytes, leaves), vmap_method="sequential")
    return jax.tree.unflatten(returned, map(_from_bytes, raw, wanted))


def _on_host(function: Any, tree: Any, given: Any, wanted: Any, x64: bool, *raw: Any) -> list[Any]:
    """The data travel as bytes, since JAX may call from a thread in which float64 is off."""
    inputs = jax.tree.unflatten(tree, map(_from_bytes, map(np.asarray, raw), given))
    with jax.enable_x64(x64):
        outputs = jax.tree.leaves(function(*inputs))
    return [_to_bytes(np.asarray(a, s.dtype)) for a, s in zip(outputs, wanted, strict=True)]


def _to_bytes(array: Any) -> Any:
    return array.ravel().view(np.uint8)


def _from_bytes(raw: Any, like: jax.ShapeDtypeStruct) -> Any:
    return raw.view(like.dtype).reshape(like.shape)


def _checked(output: Any, x: Any) -> tuple[Any, Any]:
    """The oracle's output, with the subgradient in the structure and types of ``x``."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError("oracle must return a pair (value, subgradient).")
    given = as_leaves(output[1], "The oracle's subgradient")[0]
    wanted, tree = jax.tree.flatten(x)
    if [leaf.shape for leaf in given] != [leaf.shape for leaf in wanted]:
        raise ValueError(
            f"oracle must return a subgradient shaped like x, {[leaf.shape for leaf in wanted]}; "
            f"got {[leaf.shape for leaf in given]}."
        )
    return output[0], jax.tree.unflatten(
        tree, [g.astype(w.dtype) for g, w in zip(given, wanted, strict=True)]
    )


def has_oracle(graph: Graph) -> bool:
    """Whether ``graph`` takes a subgradient as given."""
    calls = (each for each in equations(graph.jaxpr) if each.primitive.name == "custom_jvp_call")
    names = (opened(call.params["call_jaxpr"])[0].debug_info.func_name for call in calls)
    return _given_subgradient.fun.__name__ in names


@jax.custom_jvp
def _given_subgradient(x: Any, value: Array, subgradient: Any) -> Array:
    return value


@_given_subgradient.defjvp
def _given_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, value, subgradient = primals
    products = jax.tree.map(
        lambda g, t: jnp.sum(jnp.real(jnp.conj(g) * t)), subgradient, tangents[0]
    )
    slope = sum(product.astype(value.dtype) for product in jax.tree.leaves(products))
    return value, jnp.reshape(slope, value.shape)
