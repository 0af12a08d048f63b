"""A user's subclass of a method runs as it is written, or is refused."""

import dataclasses
import inspect

import jax

from jaxbfgs._methods.line import LineMethod
from jaxbfgs._methods.protocol import Method
from jaxbfgs._numerics.checks import is_ours

_CURE = "To run your own update, pass QuasiNewton(update), with a function (H, s, y) -> H."


def _calls_overrides(base: type) -> bool:
    """Whether the class takes no shortcut past its own ``update`` and ``direction``."""
    names = "next_model", "next_line"
    return all(getattr(base, name, None) is getattr(LineMethod, name) for name in names)


def checked_subclass(method: Method) -> Method:
    """``method``, or the same as an object of our class. Raises if part of it would be ignored."""
    if is_ours(type(method)):
        return method
    kinds, label = type(method).__mro__, f"method is a {type(method).__name__}"
    base = next(filter(is_ours, kinds))
    fields = {field.name for field in dataclasses.fields(base)}
    overrides = set()
    for kind in (kind for kind in kinds if not is_ours(kind)):
        declared = inspect.get_annotations(kind) if "__dataclass_fields__" in vars(kind) else {}
        for name in fields.intersection(vars(kind)).difference(declared):
            raise TypeError(f"{label}, whose class sets {name} in vain. Pass {name}= to it.")
        overrides |= {name for name in vars(kind) if not name.startswith("__")} - fields
    overrides &= {*dir(base), *dir(LineMethod)}
    if not overrides:
        return base(**{name: getattr(method, name) for name in fields})
    # JAX rebuilds a user's class around abstract values, which fail our checks of a numeric field.
    rebuilds = not jax.tree_util.all_leaves([method]) and fields <= {"safeguards", "line_search"}
    if not (rebuilds and _calls_overrides(base)):
        raise TypeError(
            f"{label}, whose own {', '.join(sorted(overrides))} cannot be used. {_CURE}"
        )
    return method
