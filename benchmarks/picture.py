"""The README's picture: where three solvers end on a curved kink, from the same starts."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxbfgs
from benchmarks import peers
from benchmarks.suites import SOLVED, SUITE

STARTS = 1000


def main() -> None:
    """Draw a panel for each solver. The peers are set up as in the speed suite."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path)
    path = parser.parse_args().figure
    fun, size = next(iter(SUITE.values()))
    starts = np.random.default_rng(0).normal(size=(STARTS, size))
    ends = {
        "SciPy's BFGS": np.array(list(map(peers.scipy_minimizer(fun), starts))),
        "optimistix's BFGS": peers.vmapped(peers.optimistix_minimizer(fun))(starts),
        "jaxbfgs": jaxbfgs.minimize_batch(fun, starts).x,
    }
    grid = np.stack(np.meshgrid(np.linspace(-2, 2, 400), np.linspace(-0.6, 3.4, 400)), axis=-1)
    heights = jax.vmap(jax.vmap(fun))(grid)
    figure = Figure((10, 3.7), layout="constrained")
    for ax, (name, x) in zip(figure.subplots(1, 3, sharey=True), ends.items(), strict=True):
        solved = np.asarray(jax.vmap(fun)(x) < SOLVED)
        ax.contour(*np.moveaxis(grid, -1, 0), heights, 2.0 ** np.arange(6), colors="0.8")
        ax.plot(*x[solved].T, "*", color="tab:blue", markersize=13, label="reached f < 1e-8")
        ax.plot(*x[~solved].T, ".", color="tab:red", markersize=4, label="did not")
        ax.set(title=f"{name}: {solved.mean():.0%} solved", xlim=(-2, 2), ylim=(-0.6, 3.4))
    ax.legend(loc="upper center")
    figure.suptitle(f"Where {STARTS:,} random starts end on f = 8 |x₂ − x₁²| + (1 − x₁)²")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
