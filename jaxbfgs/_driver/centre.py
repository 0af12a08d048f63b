"""The checks of the point under test itself.

Exactly on a kink autodiff may give NaN, or a vector that is no subgradient at all. A true one lies
between the gradients a few roundings to either side.

Far down a valley with no end, the rounding of x becomes wider than the valley. The gradients of its
walls then hide its slope, and cancel. So where f has fallen by more than its first size and rounding
hides what is near, one more point, as far again from the start, must show a rise.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.evidence import Check
from jaxbfgs._driver.phases import Phase, Request, ask, enter
from jaxbfgs._driver.state import Run, Task, is_finite_point, may_evaluate
from jaxbfgs._numerics.arrays import dot, generic_vector, max_abs, select


def offset(limits: Limits) -> Array:
    """The move to the first side."""
    return limits.rounding * generic_vector(limits.rounding.size, limits.rounding.dtype)


def check(task: Task, run: Run) -> Run:
    """Ask for the other side, or else settle on a true subgradient and drop any sample in doubt."""
    limits, known, second = run.evidence.limits, run.evidence.check, run.answer
    centre, first = limits.centre, select(known.has_first, known.first, second)
    below, above = jnp.fmin(first.g, second.g) - centre.g, centre.g - jnp.fmax(first.g, second.g)
    # So short a move changes a smooth gradient by far less than a quarter of its digits.
    margin = limits.eps**0.25 * limits.slopes
    between = max_abs(jnp.maximum(jnp.maximum(below, above), 0) / margin) <= 1
    again = ~known.has_first & ~between & may_evaluate(task, run.tally)

    beside = select(is_finite_point(first), first, second)
    replaced = ~again & ~between & is_finite_point(beside)
    centre = centre._replace(g=jnp.where(replaced, beside.g, centre.g))
    # The other samples may lie on the same kink.
    samples = run.samples.invalidated(replaced).add(second, replaced).add(centre, ~again)
    best = select(run.tally.best.f == centre.f, centre, run.tally.best)

    hidden = dot(jnp.fmax(jnp.abs(first.g), limits.steepest), limits.rounding) > limits.nearby
    far = hidden & (run.scales.first - centre.f > 1 + jnp.abs(run.scales.first))
    move, no = jnp.where(again, -offset(limits), centre.x - run.scales.start), jnp.asarray(False)
    run = run._replace(
        tally=run.tally._replace(best=best), samples=samples, request=Request.beside(centre.x, move)
    )
    run = run.noting(
        limits=dataclasses.replace(limits, centre=centre), check=Check(first, again, no, no)
    )
    return run.next(
        (again, ask(Phase.CHECK)),
        (far & may_evaluate(task, run.tally), ask(Phase.BEYOND)),
        otherwise=enter(Phase.GATHER),
    )


def look_beyond(task: Task, run: Run) -> Run:
    """Note whether the function rises at the point beyond."""
    point, path, finite = run.answer, run.request.direction, is_finite_point(run.answer)
    rises = finite & (dot(point.g, path) > dot(jnp.abs(point.g), run.evidence.limits.rounding))
    found = run.evidence.check._replace(may_diverge=~rises, diverges=~rises & finite)
    return run.noting(check=found).next(otherwise=enter(Phase.GATHER))
