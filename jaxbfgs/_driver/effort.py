"""How much work the stopping test may do: no more than the iterations have done.

Its work is in the pivots of `hull`, each of which passes over ``slots`` gradients about ten times.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbfgs._driver.state import NEVER, Run, Task
from jaxbfgs._numerics.arrays import as_int32

# A pivot, with the points that it drops and its share of the probes and restarts, takes as long as
# this many iterations of a method that holds as many numbers as the corral.
_PIVOT_ITERATIONS = 48
# Every run may spend pivots on this many numbers in all, whatever its length. That takes about a
# twentieth of a second.
_FREE_NUMBERS = 2**24
# It may also fill the corral this often, as one proof can need. A proof that is cut short costs
# more than it saves.
_FREE_FILLINGS = 3
# Any test gets this many pivots, which prove a kink of a few pieces.
_LEAST_PIVOTS = 16
# Pivots among the stored gradients save probes, but gain ever less. After each probe they may pass
# over this many numbers, beyond one pivot for the probe and one for a stored gradient.
_NUMBERS_A_PROBE = 2**12
_MOST = NEVER // 4  # leaves room in a counter


def _numbers(run: Run) -> int:
    return run.samples.slots * run.tally.best.x.size


def _price(task: Task, run: Run) -> int:
    """How many iterations take as long as one pivot. An iteration reads all that the method holds."""
    return max(round(_PIVOT_ITERATIONS * _numbers(run) / max(task.profile.numbers, 1)), 1)


def _credit(task: Task, run: Run) -> Array:
    """The pivots that the run's iterations have earned, less those that it has used."""
    if not task.method.learns_kinks:  # the probes make its progress, so they are not limited
        return as_int32(_MOST)
    earned = jnp.minimum(lax.div(run.nit, as_int32(_price(task, run))), _MOST)
    free = max(_FREE_NUMBERS // _numbers(run), _FREE_FILLINGS * run.samples.slots)
    return earned + free - run.reviews.pivots


def pivots_allowed(task: Task, run: Run) -> Array:
    """The most pivots that the next test may make."""
    return jnp.maximum(_credit(task, run), _LEAST_PIVOTS)


def pivots_a_probe(run: Run) -> int:
    """The most pivots after one probe."""
    return 2 + _NUMBERS_A_PROBE // _numbers(run)


def wait(task: Task, run: Run, pivots: Array) -> Array:
    """The iterations until the run has earned a test of so many ``pivots``."""
    price = _price(task, run)
    return price * jnp.clip(pivots - _credit(task, run), 0, _MOST // price)
