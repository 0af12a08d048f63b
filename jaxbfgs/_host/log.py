"""The lines that ``log=`` writes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbfgs._driver.decision import REASONS, Decision
from jaxbfgs._driver.phases import Phase
from jaxbfgs._driver.result import Iteration, Result, Status
from jaxbfgs._driver.state import Run


def iteration(seen: Iteration, step: Any) -> str:
    """The best value so far, the multiple of the direction, and the evaluations."""
    return (
        f"iteration {seen.nit:<5} f = {seen.fun:<18.12g} step {step:<10.3g} evaluations {seen.nfev}"
    )


def decision(log: Callable[[str], Any], run: Run) -> Run:
    """Write a decision once it has been carried out, and return the run without it."""
    if int(run.phase) != Phase.SEARCH or int(run.reviews.decision) == Decision.NONE:
        return run
    log(f"decision: {REASONS[Decision(int(run.reviews.decision))]}")
    return run._replace(reviews=run.reviews._replace(decision=np.int32(Decision.NONE)))  # type: ignore[arg-type]


def ending(result: Result) -> str:
    """The status, and what it means."""
    return f"{Status(int(result.status)).name}: {result.message}"
