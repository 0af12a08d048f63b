"""The results of an eager batch as they come in, and what is left of them after Ctrl-C."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxbfgs._batch import memory
from jaxbfgs._batch.selection import blank_for


class Outputs:
    """Arrays on the host for so many trials, whose results have these shapes past ``skip`` axes."""

    def __init__(self, shapes: Any, trials: int, skip: int) -> None:
        self.results = jax.tree.map(
            lambda each: memory.aligned((trials, *each.shape[skip:]), each.dtype), shapes
        )
        self.arrays, self.missing = jax.tree.leaves(self.results), np.ones(trials, bool)
        self.lock, self.is_open = threading.Lock(), True

    def write(self, trials: Any, leaves: Sequence[Any]) -> None:
        """Store the first rows of the ``leaves`` as those of the ``trials``, an array or a range."""
        rows = [np.asarray(leaf)[: len(trials)] for leaf in leaves]
        index = slice(trials.start, trials.stop) if isinstance(trials, range) else trials
        with self.lock:
            if self.is_open:
                for array, part in zip(self.arrays, rows, strict=True):
                    array[index] = part
                self.missing[index] = False

    def hand_over(self, interrupt: KeyboardInterrupt) -> None:
        """Leave the results so far with ``interrupt``, for `keeping_results`. Later ones are dropped."""
        with self.lock:
            self.is_open = False
        for array in self.arrays:  # in place, as a copy may not fit
            array[self.missing] = blank_for(array)
        vars(interrupt)["_outputs"] = self


@contextlib.contextmanager
def keeping_results(complete: Callable[[Any, np.ndarray], Any]) -> Iterator[None]:
    """Give the KeyboardInterrupt that ends a batch its ``results``.

    ``complete`` makes them from those so far and the mask of the trials that are blank. Of the others,
    those that were cut short have a negative status.
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (outputs := vars(interrupt).pop("_outputs", None)) is not None:
            keep(interrupt, complete(outputs.results, outputs.missing))
        raise


def keep(interrupt: KeyboardInterrupt, results: Any) -> None:
    """Hand ``results`` to whoever catches it. A subclass would change how Python exits."""
    vars(interrupt)["results"] = results
    interrupt.add_note(
        "jaxbfgs has kept the work so far as the .results of this exception. "
        "At a prompt, that is sys.last_value.results."
    )
