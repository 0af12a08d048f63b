"""`design`: its arguments, and its result."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbfgs import cache_objectives
from jaxbfgs.feedback import _plant
from jaxbfgs.feedback._loops import Loops
from jaxbfgs.feedback._result import Design
from jaxbfgs.feedback._search import search
from jaxbfgs.feedback._structure import as_structure, check_count


def _as_key(key: Any) -> Array:
    if key is None or np.issubdtype(type(key), np.integer):
        return jax.random.key(key or 0)
    try:
        if jax.random.key_data(key).ndim == 1:
            return key
    except (TypeError, ValueError):
        pass
    raise TypeError(f"key must be one random key, such as jax.random.key(0); got {key!r}.")


@jax.transfer_guard("allow")
def design(
    plant: Any,
    order: int = 0,
    *,
    key: Any = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    pattern: Any = None,
    max_gain: Any = None,
    start: Any = None,
    starts: int = 32,
    maxiter: int | None = None,
    progress: bool | None = None,
) -> Design:
    """The controller of a fixed order that makes the loop stable and its H-infinity norm least.

    Each start is first made stable, and then has its norm minimized. The work is in float64, whatever
    JAX's setting. The controller acts as ``u = K y``, with no minus sign.

    Args:
        plant: a `Plant` or a system of python-control; or a list of them, for the least worst norm.
        order: the number of the controller's states.
        key: a random key for the starts; by default ``jax.random.key(0)``.
        nmeas: for a system of python-control, how many of its last outputs are measurements.
        ncon: and how many of its last inputs are controls.
        pattern: a matrix like ``gain``, with 0 where an entry is held at zero and 1 where it is free.
        max_gain: a bound on the size of each entry of ``gain``: one number, or a matrix like it.
        start: a controller for the first start: a gain, a `Controller`, a `Design` or a system of
            python-control. Its order may be lower. The result is no worse than it.
        starts: how many there are, ``start`` included.
        maxiter: the most iterations of each stage from each start; by default 500 + 100 for each gain.
        progress: whether to show a bar for each stage; by default, on a terminal after a second.

    Returns:
        A `Design`. A plant that could not be stabilized is a status, and not an exception.

    Examples:
        >>> from jaxbfgs import feedback
        >>> plant = feedback.Plant(A=-2, B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]])
        >>> found = feedback.design(plant)
        >>> found.certified, found.gain.round(2).tolist(), round(found.norm, 3)
        (True, [[-0.5]], 0.447)
    """
    given, names = [plant], ["plant"]
    if type(plant) in (list, tuple):
        given, names = list(plant), [f"plant[{index}]" for index in range(len(plant))]
    plants = [_plant.as_plant(*each, nmeas, ncon) for each in zip(names, given, strict=True)]
    shapes = [each.D22.T.shape for each in plants]
    if len(set(shapes)) != 1:
        raise ValueError(
            "plant must list at least one plant, and all with the same numbers of controls and "
            f"measurements; got {shapes}."
        )
    structure = as_structure(order, shapes[0], pattern, max_gain, start)
    check_count("starts", starts, 1)
    maxiter = 500 + 100 * int(structure.free.sum()) if maxiter is None else maxiter
    check_count("maxiter", maxiter, 0)
    key = _as_key(key)
    # The objective is our own, with the plants as its data, so it is cached for their shapes too.
    with jax.enable_x64(True), cache_objectives():
        loops = Loops(plants, structure)
        best, norm, status, norms = search(loops, loops.starts(key, starts), maxiter, progress)
    gain, abscissa = loops.gain(best), loops.stability(best)[1]
    controller = _plant.unpacked(gain, order)
    if _plant.is_from_control(given[0]):
        controller = _plant.for_control(controller)
    return Design(gain, controller, norm, abscissa, status, np.sort(norms))
