"""The checks of the point under test itself.

Exactly on a kink autodiff may give NaN, or a vector that is no subgradient at all. A true one lies
between the gradients a few roundings to either side.

Far down an unbounded valley, the rounding of x becomes wider than the valley. The gradients on its
two sides then cancel, and hide its slope. So if f has fallen by more than its first size, and the
rounding of x changes f by more than `Limits.nearby`, one more point, twice as far from the start,
must have a rising slope.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxbfgs._driver.certificate import Limits
from jaxbfgs._driver.phases import Phase, Request, ask, enter
from jaxbfgs._driver.state import Run, Task, is_finite_point, may_evaluate
from jaxbfgs._numerics.arrays import dot, generic_vector, max_abs, select


def offset(limits: Limits) -> Array:
    """The move of a few roundings to the first point beside the centre."""
    return limits.rounding * generic_vector(limits.rounding.size, limits.rounding.dtype)


def check(task: Task, run: Run) -> Run:
    """Note whether the gradient lies between those beside it, and if not ask for the other side."""
    limits, known, second = run.evidence.limits, run.evidence.check, run.answer
    centre, first = limits.centre, select(known.has_first, known.first, second)
    below, above = jnp.fmin(first.g, second.g) - centre.g, centre.g - jnp.fmax(first.g, second.g)
    # So short a move changes a smooth gradient by far less than a quarter of its digits.
    margin = limits.eps**0.25 * limits.slopes
    between = max_abs(jnp.maximum(jnp.maximum(below, above), 0) / margin) <= 1
    again = ~known.has_first & ~between & may_evaluate(task, run.tally)
    run = run._replace(request=Request.beside(centre.x, -offset(limits)))
    run = run.with_evidence(check=known._replace(first=first, has_first=again, between=between))
    return run.next((again, ask(Phase.CHECK)), otherwise=enter(Phase.SETTLE))


def settle(task: Task, run: Run) -> Run:
    """Replace a gradient that failed the check, and drop the samples, which may lie on its kink."""
    limits, known, second = run.evidence.limits, run.evidence.check, run.answer
    beside = select(is_finite_point(known.first), known.first, second)
    replaced = ~known.between & is_finite_point(beside)
    centre = select(replaced, beside._replace(x=limits.centre.x, f=limits.centre.f), limits.centre)
    samples = run.samples.invalidated(replaced).add(second, replaced).add(centre)
    best = select(run.tally.best.f == centre.f, centre, run.tally.best)

    hidden = dot(jnp.fmax(jnp.abs(known.first.g), limits.steepest), limits.rounding) > limits.nearby
    far = hidden & (run.scales.first - centre.f > 1 + jnp.abs(run.scales.first))
    request, no = Request.beside(centre.x, centre.x - run.scales.start), jnp.asarray(False)
    run = run._replace(tally=run.tally._replace(best=best), samples=samples, request=request)
    run = run.with_evidence(
        limits=dataclasses.replace(limits, centre=centre),
        check=known._replace(may_diverge=no, diverges=no),
    )
    asks = far & may_evaluate(task, run.tally)
    return run.next((asks, ask(Phase.BEYOND)), otherwise=enter(Phase.GATHER))


def look_beyond(task: Task, run: Run) -> Run:
    """Note whether the function rises at the point beyond."""
    point, path, finite = run.answer, run.request.direction, is_finite_point(run.answer)
    rises = finite & (dot(point.g, path) > dot(jnp.abs(point.g), run.evidence.limits.rounding))
    found = run.evidence.check._replace(may_diverge=~rises, diverges=~rises & finite)
    return run.with_evidence(check=found).next(otherwise=enter(Phase.GATHER))
