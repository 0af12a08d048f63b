"""A method from the user's own update of the inverse Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbfgs._methods.bfgs import InverseHessian
from jaxbfgs._methods.line import Pair, SearchedMethod
from jaxbfgs._numerics.arrays import dot
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.graph import Graph, graph_of, is_data
from jaxbfgs._objective.layout import Layout


@pytree_dataclass
class QuasiNewton(SearchedMethod, InverseHessian):
    """Search along ``-H g``, and then replace ``H`` by ``update(H, s, y, *args)``.

    ``s`` is the step and ``y`` the change of gradient. ``H`` stays as it is unless ``s'y > 0``, which
    a weak Wolfe step ensures. After a restart, all three are in the coordinates that it chose.

    Attributes:
        update: a pure JAX function that returns the new ``H``, such as `updates.bfgs_inverse`.
        args: further arguments, each a number or a pytree of numbers. In a batch a number may be one
            for each trial. As in `minimize`, anything but a tuple is one argument.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> method = jaxbfgs.QuasiNewton(jaxbfgs.updates.dfp_inverse)
        >>> bool(jaxbfgs.minimize(jnp.linalg.norm, [1.0, 2.0], method=method).success)
        True
    """

    update: Callable[..., Any] = static()  # type: ignore[assignment]
    args: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.update):
            raise TypeError(
                "update must be a function (H, s, y) -> H, such as jaxbfgs.updates.bfgs_inverse; "
                f"got {self.update!r}."
            )
        object.__setattr__(self, "args", self.args if type(self.args) is tuple else (self.args,))
        for leaf in jax.tree.leaves(self.args):
            if not is_data(leaf) or jnp.iscomplexobj(leaf):
                raise TypeError(
                    f"The args of QuasiNewton must be real numbers; got {leaf!r}. "
                    "Give update anything else with functools.partial."
                )

    def traced(self, layout: Layout) -> "_TracedUpdate":
        """The method with its update as it is now, and all that it closes over as operands."""
        size, dtype = layout.size, layout.dtype
        numbers, tree = jax.tree.flatten(self.args)

        def checked(H: Array, s: Array, y: Array, *numbers: Array) -> Array:
            new = self.update(H, s, y, *jax.tree.unflatten(tree, numbers))
            if getattr(new, "shape", None) != H.shape or jnp.iscomplexobj(new):
                found = jax.typeof(new).str_short() if is_data(new) else type(new).__name__
                raise ValueError(
                    f"update must return the new H alone, a real matrix of shape {H.shape}; "
                    f"got {found}."
                )
            return jnp.asarray(new, dtype)

        shapes = [(size, size), (size,), (size,)] + [()] * len(numbers)
        graph, held = graph_of(checked, 0, *(jax.ShapeDtypeStruct(s, dtype) for s in shapes))
        options: Any = {"line_search": self.line_search, "safeguards": self.safeguards}
        return _TracedUpdate(constants=held, numbers=numbers, graph=graph, **options)


@pytree_dataclass
class _TracedUpdate(SearchedMethod, InverseHessian):
    """A `QuasiNewton` as the driver runs it. Updates of the same structure share compiled code."""

    constants: list[Any] = dataclasses.field(kw_only=True)
    numbers: list[Any] = dataclasses.field(kw_only=True)
    graph: Graph = static(kw_only=True)

    def update(self, model: Array, pair: Pair) -> Array:
        s = pair.t * pair.p
        new = self.graph(model, [*self.constants, s, pair.y, *self.numbers])
        return jnp.where(dot(s, pair.y) > 0, new, model)  # a null step has s = 0
