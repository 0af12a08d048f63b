"""A Griffe extension: the reference lists shared options as ``help`` does, and not as ``**options``."""

import inspect
from typing import Any

import griffe


class SharedOptions(griffe.Extension):
    """Griffe looks beneath a decorator, so this restores what `takes_options` added."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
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
