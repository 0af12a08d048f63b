"""A Griffe extension, so that the reference shows what ``help`` shows and no more."""

import enum
import inspect
from typing import Any

import griffe


class Reference(griffe.Extension):
    """Corrects what Griffe finds by inspection."""

    def on_attribute(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """Inspection gives a value the docstring of its type. That of its owner describes it."""
        if "property" in attr.labels and not attr.name.startswith("_"):
            return
        attr.docstring, owner = None, griffe.dynamic_import(attr.parent.path)
        if isinstance(owner, enum.EnumType) and attr.name in owner.__members__:
            attr.value, attr.labels = str(owner[attr.name].value), set()

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Griffe looks beneath a decorator, so restore the options that `takes_options` added."""
        if "options" not in func.parameters:
            return
        function = griffe.dynamic_import(func.path)
        if hasattr(function, "__signature__"):
            del func.parameters["options"]
            for name, parameter in inspect.signature(function).parameters.items():
                if name not in func.parameters:
                    kind, default = griffe.ParameterKind.keyword_only, repr(parameter.default)
                    func.parameters.add(griffe.Parameter(name, kind=kind, default=default))
            func.docstring.value = function.__doc__
