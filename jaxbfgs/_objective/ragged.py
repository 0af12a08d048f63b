"""Data sets of different lengths in one batch, and the objective that serves them all.

The user's function is traced for each length. Lengths whose traces are alike share one padded form
of it, and a branch chooses among those forms. The rows of all groups lie in one shared array.
"""

import functools
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbfgs._numerics.checks import is_traced
from jaxbfgs._numerics.records import pytree_dataclass, static
from jaxbfgs._objective.foreign import to_numpy
from jaxbfgs._objective.host_arrays import narrowed
from jaxbfgs._objective.jaxprs import jaxprs_replay
from jaxbfgs._objective.listing import Listing
from jaxbfgs._objective.padding import Padded, Unpaddable

# To pad this many numbers, over all trials, takes about as long as to compile one more branch.
_BRANCH_NUMBERS = 2**20
# More branches than this take several seconds to compile.
_MANY_BRANCHES = 16

Lengths = tuple[int, ...]  # of one trial's data, in each `Ragged`


class Ragged:
    """An array for each trial of a batch, of different lengths, as an element or a leaf of ``args``.

    The objective sees one trial's array as it is, so write it as for a loop over the groups.

    Args:
        groups: arrays, lists or pandas tables, whose shapes agree but for the first axis.

    Examples:
        >>> import jax.numpy as jnp, jaxbfgs
        >>> samples = jaxbfgs.Ragged([[1.0, 2.0, 9.0], [4.0, 5.0, 6.0, 8.0, 9.0]])
        >>> jaxbfgs.minimize_batch(lambda m, y: jnp.abs(y - m).mean(), 0.0, (samples,)).x.tolist()
        [2.0, 6.0]
    """

    def __init__(self, groups: Iterable[Any]) -> None:
        if isinstance(groups, Mapping | str) or not isinstance(groups, Iterable):
            raise TypeError(
                f"Ragged takes a list with an array for each group; got a {type(groups).__name__}. "
                "Of a dict, pass its values()."
            )
        self._groups = [_as_group(number, group) for number, group in enumerate(groups)]
        filled = [(number, each) for number, each in enumerate(self._groups) if len(each)]
        if not filled:
            raise ValueError("Ragged has no rows. Give it at least one group that is not empty.")
        first, example = filled[0]
        for number, group in filled:
            if group.shape[1:] != example.shape[1:]:
                raise ValueError(
                    f"The groups of Ragged may differ only in their first axis, but group {first} has "
                    f"shape {example.shape} and group {number} has {group.shape}."
                )

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        lengths = list(map(len, self._groups))
        return f"Ragged({len(self):,} groups of {min(lengths):,} to {max(lengths):,} rows)"


def _as_group(number: int, group: Any) -> Any:
    try:
        array = group if is_traced(group) else np.asarray(to_numpy(group))
    except ValueError:
        array = np.asarray(None)
    if not array.ndim or not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
        raise TypeError(
            f"Group {number} of Ragged must be an array of numbers with a row for each case, and "
            f"NaN for a missing value; got a {type(group).__name__} that makes none. Make one Ragged "
            "of each variable, from numeric columns only."
        )
    return array


def is_ragged(leaf: Any) -> bool:
    """Whether a leaf of ``args`` is a `Ragged`."""
    return isinstance(leaf, Ragged)


@pytree_dataclass
class Rows:
    """What the objective gets for a `Ragged`. The kinds are the different `Lengths` in the batch."""

    values: Any  # of all groups, and then zeros, so that a padded group can begin at any
    start: Any  # of this trial's group
    kind: Any  # likewise
    lengths: tuple[int, ...] = static()  # for each kind
    trials: tuple[int, ...] = static()  # how many are of each kind

    def first(self, length: int) -> Array:
        """So many rows from the start."""
        return lax.dynamic_slice_in_dim(
            self.values, self.start, length, allow_negative_indices=False
        )


def packed(args: Any, per_trial: Callable[[np.ndarray], Any]) -> tuple[Any, np.ndarray | None]:
    """``args`` with `Rows` for each `Ragged`, and the mask of the trials with no rows, if any.

    Those get the rows of another, so that the function never sees an empty group.
    """
    if not (every := [leaf._groups for leaf in jax.tree.leaves(args) if is_ragged(leaf)]):
        return args, None
    lengths = np.array([list(map(len, groups)) for groups in every]).T
    empty = lengths.sum(axis=1) == 0
    source = np.where(empty, np.argmin(empty), np.arange(len(empty)))
    kinds, kind, trials = np.unique(
        lengths[source], return_inverse=True, return_counts=True, axis=0
    )
    columns = iter(range(len(every)))

    def pack(leaf: Any) -> Any:
        if not is_ragged(leaf):
            return leaf
        groups, column = [group for group in leaf._groups if len(group)], next(columns)
        xp: Any = jnp if is_traced(*groups) else np
        values = xp.concatenate([*groups, xp.zeros_like(max(groups, key=len))])
        starts = (np.cumsum(lengths[:, column]) - lengths[:, column])[source]
        own = (per_trial(narrowed(each.ravel())) for each in (starts, kind))
        counts = (tuple(each.tolist()) for each in (kinds[:, column], trials))
        return Rows(narrowed(values), next(own), next(own), *counts)

    return jax.tree.map(pack, args), empty if empty.any() else None


def over_groups(fun: Callable[..., Any], args: Any) -> Callable[..., Any]:
    """``fun`` as a function of ``args`` that hold `Rows`, if these do."""

    def is_rows(leaf: Any) -> bool:
        return isinstance(leaf, Rows)

    def for_any_length(x: Any, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args, is_rows)

        def call(*arrays: Array) -> Any:
            given = iter(arrays)
            return fun(
                x, *jax.tree.unflatten(tree, [next(given) if is_rows(a) else a for a in leaves])
            )

        return _Branches(call, list(filter(is_rows, leaves))).value()

    has_rows = any(map(is_rows, jax.tree.leaves(args, is_rows)))
    return for_any_length if has_rows and callable(fun) else fun


class _Branches:
    """``call(*arrays)`` for the group of any trial."""

    def __init__(self, call: Callable[..., Any], rows: list[Rows]) -> None:
        self.call, self.rows, self.kind = call, rows, rows[0].kind
        self.lengths: list[Lengths] = list(zip(*(each.lengths for each in rows), strict=True))
        self.traces: dict[Lengths, tuple[Any, Any]] = {}

    def _traced(self, lengths: Lengths) -> tuple[Any, Any]:
        """The `Listing`, and the shapes of the outputs."""
        if lengths not in self.traces:
            pairs = zip(lengths, (each.values for each in self.rows), strict=True)
            structs = [jax.ShapeDtypeStruct((n, *a.shape[1:]), a.dtype) for n, a in pairs]
            try:
                closed, outputs = jax.make_jaxpr(self.call, return_shape=True)(*structs)
            except Exception as error:
                error.add_note(f"This is for a group whose Ragged data have {list(lengths)} rows.")
                raise
            self.traces[lengths] = Listing(closed) if jaxprs_replay() else None, outputs
        return self.traces[lengths]

    def value(self) -> Any:
        """The output for the trial at hand."""
        alike, forms = defaultdict(list), set()
        for kind, lengths in enumerate(self.lengths):
            listing, outputs = self._traced(lengths)
            alike[listing.key if listing else kind].append(kind)
            forms.add((jax.tree.structure(outputs), *(a.shape for a in jax.tree.leaves(outputs))))
        if len(forms) > 1:
            raise ValueError(
                "With Ragged data, the value of fun, its aux and each constraint must have the same "
                "shape for every group. Reduce them over the rows, say with jnp.sum or jnp.max."
            )
        parts = [part for kinds in alike.values() for part in self._by_length(kinds)]
        branches = [branch for part in parts for branch in self._branches(part)]
        if len(branches) == 1:
            return branches[0][1]()
        if len(branches) > _MANY_BRANCHES:
            logging.getLogger("jaxbfgs").warning(
                "The function does something with its Ragged data that cannot be padded, so it is "
                "compiled for %d lengths. The manual lists what can be.",
                len(branches),
            )
        numbers = np.zeros(len(self.lengths), np.int32)
        for number, (kinds, _) in enumerate(branches):
            numbers[kinds] = number
        return lax.switch(jnp.asarray(numbers)[self.kind], [branch for _, branch in branches])

    def _by_length(self, kinds: list[int]) -> list[list[int]]:
        """The ``kinds`` in a few parts, so that short groups do not pay for far longer ones."""
        widths = [math.prod(each.values.shape[1:]) for each in self.rows]
        sizes = np.array(self.lengths) @ widths
        kinds = sorted(kinds, key=sizes.__getitem__)
        trials, sizes = np.cumsum(np.take(self.rows[0].trials, kinds)), sizes[kinds]
        saved = trials * (sizes[-1] - sizes)
        cut = int(np.argmax(saved)) + 1
        # Inside a branch the rows are fetched for each evaluation, at about twice the cost.
        if saved.max() < max(_BRANCH_NUMBERS, trials[-1] * sizes[-1] / 2):
            return [kinds]
        return self._by_length(kinds[:cut]) + self._by_length(kinds[cut:])

    def _branches(self, kinds: list[int]) -> Sequence[tuple[list[int], Callable[[], Any]]]:
        """One padded function for all these kinds if there is one, or else the user's for each."""

        def exact(kind: int) -> Any:
            return self.call(*map(Rows.first, self.rows, self.lengths[kind]))

        separate = [([kind], functools.partial(exact, kind)) for kind in kinds]
        if len(kinds) == 1:
            return separate
        longest = tuple(map(int, np.max([self.lengths[kind] for kind in kinds], axis=0)))
        try:
            template, outputs = self._traced(longest)
        except Exception:  # no group has these lengths together, so the function need not take them
            return separate
        listings = [template] * len(self.lengths)
        for kind in kinds:
            listings[kind] = self._traced(self.lengths[kind])[0]
        try:
            padded = Padded(template, listings)
        except Unpaddable:
            return separate

        def shared() -> Any:
            leaves = padded(self.kind, list(map(Rows.first, self.rows, longest)))
            return jax.tree.unflatten(jax.tree.structure(outputs), leaves)

        return [(kinds, shared)]
