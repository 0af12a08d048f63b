"""All experiments, by name."""

from pathlib import Path

import numpy as np

from benchmarks.reproduce import exact, hard, lecture, nonsmooth, rescaling
from benchmarks.reproduce.tools import Claim, Sheet

EXPERIMENTS = {
    **rescaling.EXPERIMENTS,
    **dict(
        sorted(
            (nonsmooth.EXPERIMENTS | hard.EXPERIMENTS).items(),
            key=lambda item: (item[0][0] != "n", item[0]),
        )
    ),
    **exact.EXPERIMENTS,
    **lecture.EXPERIMENTS,
}


def run(name: str, folder: Path, covariance: np.ndarray | None) -> tuple[str, list[Claim]]:
    """Run one experiment and write its figure. Returns its title, which is its docstring, and its claims."""
    sheet = Sheet(EXPERIMENTS[name].__doc__ or name, covariance)
    claims = EXPERIMENTS[name](sheet)
    sheet.save(folder / f"{name}.png")
    return sheet.title, [claim._replace(holds=bool(claim.holds)) for claim in claims]
