"""A function of loops under a caller's ``vmap``, in groups of lanes that run one after another.

In one wide loop every lane pays for the longest. In groups only its neighbours do.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jaxbfgs._batch.program import Batch, PerTrial, padded_rows


def in_groups(
    function: Callable[..., Any], for_lanes: Callable[..., Any], width: Callable[..., int]
) -> Callable[..., Any]:
    """``function``, which ``vmap`` runs as ``for_lanes``, on ``width(*marked args)`` lanes at most."""
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def _(lanes: int, mapped: Any, *args: Any) -> tuple[Any, Any]:
        marked = jax.tree.map(lambda a, flag: PerTrial(a) if flag else a, args, tuple(mapped))
        batch, groups = Batch.of(marked), max(-(-lanes // width(*marked)), 1)
        each = -(-lanes // groups)
        together = jax.vmap(lambda own: for_lanes(*batch.task(own)))
        if groups == 1:
            results = together(batch.given)
        elif each == 1:
            results = lax.map(lambda own: function(*batch.task(own)), batch.given)
        else:
            rows = padded_rows(0, groups * each, lanes)
            given = [leaf[rows].reshape(groups, each, *leaf.shape[1:]) for leaf in batch.given]
            results = jax.tree.map(
                lambda a: lax.collapse(a, 0, 2)[:lanes], lax.map(together, given)
            )
        return results, jax.tree.map(lambda _: True, results)

    return grouped
