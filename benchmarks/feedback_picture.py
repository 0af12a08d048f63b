"""The plot of the manual's worked design: ``python -m benchmarks.feedback_picture FILE``."""

import sys

import control
import numpy as np
from matplotlib import pyplot

from jaxbfgs import feedback

TWO_MASSES = control.ss(
    [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.04, 0.02], [1, -1, 0.02, -0.02]],
    [[0, 0, 0], [0, 0, 0], [0, 0, 1], [1, 0, 0]],
    [[0, 1, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]],
    [[0, 0, 0], [0, 0, 0.5], [0, 0.1, 0]],
)

if __name__ == "__main__":
    loops = {"no control": TWO_MASSES[:2, :2]}
    for order in (1, 2, 4):
        found = feedback.design(TWO_MASSES, order, nmeas=1, ncon=1)
        loops[f"order {order}: {found.norm:.3f}"] = TWO_MASSES.lft(found.controller, 1, 1)
        print(found)
    frequencies = np.logspace(-1.3, 2, 2000)
    figure, axes = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    for label, loop in loops.items():
        axes.loglog(
            frequencies, np.linalg.norm(loop(1j * frequencies), 2, axis=(0, 1)), label=label
        )
    axes.set(xlabel="frequency, rad/s", ylabel="largest singular value", ylim=(0.3, 200))
    axes.legend()
    figure.savefig(sys.argv[1], dpi=100)
