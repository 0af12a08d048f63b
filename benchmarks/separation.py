"""A thousand polytopes of 20 points in five dimensions, beside a loop of linear programs."""

import numpy as np
import scipy.optimize

import jaxbfgs
from benchmarks.common import fastest, machine


def main() -> None:
    """Print the times and the agreement."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1000, 20, 5)) + 0.6 * rng.normal(size=(1000, 1, 5))

    def feasible(rows: np.ndarray) -> bool:
        return scipy.optimize.linprog(np.zeros(5), -rows, -np.ones(20), bounds=(None, None)).success

    ours, seconds = fastest(lambda: jaxbfgs.separate_batch(jaxbfgs.sets.Polytope(points)), 20, 60)
    theirs, peer = fastest(lambda: np.array([feasible(rows) for rows in points]), 3)
    print(
        f"{machine()}\n\n{ours.summary()}\n\nseparate_batch {seconds * 1e3:.1f} ms, linprog "
        f"{peer * 1e3:,.0f} ms: {peer / seconds:.0f} times; {np.sum(ours.separated != theirs)} disagree"
    )


if __name__ == "__main__":
    main()
