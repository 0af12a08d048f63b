"""The options that several functions share: each with its type, its default and its description.

A function takes them as ``**options: Unpack[...]``, which editors and type checkers expand.
`takes_options` does the same for ``help``, ``inspect.signature`` and the manual.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, get_args, get_type_hints

from jax.sharding import Mesh

from jaxbfgs._driver.history import Record
from jaxbfgs._methods.protocol import Method
from jaxbfgs._numerics.checks import allows_transfers

Function = TypeVar("Function", bound=Callable[..., Any])


class Option(NamedTuple):
    """The default of an option, and its entry in a docstring."""

    default: Any
    text: str


class Options(TypedDict, total=False):
    """The options of every minimization."""

    method: Annotated[
        str | Method,
        Option("bfgs", 'a name such as ``"lbfgs"`` or ``"hybrid"``, or an object like `BFGS`.'),
    ]
    bounds: Annotated[
        Any, Option(None, "a `Bounds`; or SciPy's, or a pair ``(lower, upper)`` for each unknown.")
    ]
    constraints: Annotated[
        Any, Option((), "a list of `Constraint`, or of SciPy's constraints in any of their forms.")
    ]
    tol: Annotated[
        Any,
        Option(
            None,
            "the accuracy in f, relative to ``1 + |f|``: by default 1e-8 in float64 and 1.2e-5 in "
            "float32. With 0 the run goes on until rounding stops it.",
        ),
    ]
    f_target: Annotated[Any, Option(None, "stop as soon as a feasible value is at most this.")]
    maxiter: Annotated[Any, Option(None, "the most iterations.")]
    maxfev: Annotated[Any, Option(None, "the most evaluations, the first included.")]
    convex: Annotated[
        Any,
        Option(
            False, "you assert that the problem is convex, which saves the search for a saddle."
        ),
    ]
    has_aux: Annotated[bool, Option(False, "whether ``fun`` returns ``(value, aux)``.")]
    hess_inv0: Annotated[Any, Option(None, "the first inverse Hessian, over the flattened x.")]
    history: Annotated[int | Record, Option(0, "how many iterations to record, or a `Record`.")]
    ties: Annotated[
        str | None,
        Option(None, "the rule on a kink, as in `value_and_subgradient`; by default the method's."),
    ]
    warm_start: Annotated[
        Any,
        Option(
            None,
            "a `Result` to go on from: its point takes the place of the start, and its matrix, if it "
            "has one, is the default for ``hess_inv0``. Its multipliers and active bounds go on too.",
        ),
    ]


class Scheduling(TypedDict, total=False):
    """The options of every batch."""

    engine: Annotated[
        str,
        Option(
            "auto",
            '``"sequence"`` for one trial after another, ``"pool"`` for lock-step, ``"fused"`` for a '
            'sequence that compiles longer and then runs faster. ``"auto"`` may also take the steps of '
            "small trials in vectors.",
        ),
    ]
    mesh: Annotated[Mesh | None, Option(None, "the devices over which to spread the trials.")]
    progress: Annotated[
        bool | None,
        Option(None, "whether to show a bar; by default, on a terminal after a second."),
    ]


class BatchOptions(Options, Scheduling, total=False):
    """The options of a batch of minimizations."""

    in_axes: Annotated[
        Any,
        Option(
            None,
            "for each element of ``args``, 0 if it has a leading axis of trials and None if it is "
            "shared, as all are by default.",
        ),
    ]
    keep_hess_inv: Annotated[
        bool | None,
        Option(
            None,
            "whether to return each trial's n x n matrix; by default, if ``warm_start`` has one.",
        ),
    ]
    examine: Annotated[
        bool,
        Option(False, "whether to say in ``result.derivative`` if each solution has a derivative."),
    ]
    only: Annotated[
        Any,
        Option(
            None,
            "a number, a slice, a list or a mask: run just these trials, each as it runs in the whole "
            "batch, and return what that index would pick.",
        ),
    ]


class SeparationOptions(TypedDict, total=False):
    """The options of every separation."""

    maxiter: Annotated[Any, Option(None, "the most updates; by default 1000 + 200 n.")]
    key: Annotated[
        Any, Option(None, "seeds the randomized methods and, without ``start``, the first point.")
    ]
    tol: Annotated[
        Any,
        Option(
            None,
            "how near zero counts as containing it, relative to the lengths of the points that show "
            "it: by default 2 sqrt(n + 1) roundings. With 0, never.",
        ),
    ]
    start: Annotated[Any, Option(None, "the first point, which should belong to the set.")]
    hess_inv0: Annotated[Any, Option(None, "the first metric ``H``; by default the identity.")]
    history: Annotated[int, Option(0, "how many iterations to record.")]
    beta: Annotated[
        Any,
        Option(
            None,
            'the factor of Shor\'s dilation, in (0, 1), for ``"auto"`` and both forms of '
            '``"shor"``; by default 1/2.',
        ),
    ]


class SeparationBatchOptions(SeparationOptions, Scheduling):
    """The options of a batch of separations."""


def _declared(options: type) -> dict[str, tuple[Any, Option]]:
    hints = get_type_hints(options, include_extras=True)
    return {name: get_args(hint) for name, hint in hints.items()}


def defaults(options: type) -> Any:
    """The default of each option in one of the classes above."""
    return {name: option.default for name, (_, option) in _declared(options).items()}


def takes_options(function: Function) -> Function:
    """Fill in the defaults of ``**options``, and list them in the signature and the docstring."""
    signature = inspect.signature(function)
    *parameters, rest = signature.parameters.values()
    (options,), entries = get_args(rest.annotation), []
    for name, (kind, (default, text)) in _declared(options).items():
        parameters.append(
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=kind)
        )
        entries.append(textwrap.fill(f"{name}: {text}", 92, subsequent_indent="    "))
    filled, names = defaults(options), [parameter.name for parameter in parameters]

    @functools.wraps(function)
    @allows_transfers
    def call(*args: Any, **given: Any) -> Any:
        for name in given.keys() - names:
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}. "
                f"It takes {', '.join(names)}."
            )
        try:
            return function(*args, **filled | given)
        except KeyboardInterrupt as interrupt:
            vars(interrupt).setdefault("results", None)  # if it came before the run began
            raise

    listed = textwrap.indent("\n".join(entries), "    ")
    call.__doc__ = re.sub(r" +\*\*options:.*", lambda _: listed, inspect.getdoc(function) or "")
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return call  # type: ignore[return-value]
