"""Chen, lecture notes on the BFGS and SR1 methods."""

import jax
import numpy as np

import jaxbfgs
from benchmarks.reproduce.tools import Claim, Sheet, listed, near
from jaxbfgs import problems

COUNTS = {jaxbfgs.SteepestDescent: 5264, jaxbfgs.BFGS: 34, jaxbfgs.Newton: 21}


def rosenbrock(sheet: Sheet) -> list[Claim]:
    """Chen's lecture, section 1.1: Rosenbrock's function from (−1.2, 1)"""
    p, claims, (ax,) = (
        problems.rosenbrock(),
        [],
        sheet.panels("until the gradient is shorter than 1e-5"),
    )
    for kind, count in COUNTS.items():
        method = kind(line_search=jaxbfgs.WeakWolfe(1e-4, 0.9), safeguards=False)
        path = jaxbfgs.minimize(
            p.fun, p.x0, method=method, tol=0, maxiter=30_000, history=30_000
        ).history.x
        nit = np.flatnonzero(np.linalg.norm(jax.vmap(jax.grad(p.fun))(path), axis=1) <= 1e-5)[0]
        errors = np.linalg.norm(path[: nit + 1] - 1, axis=1)
        (line,) = ax.loglog(np.arange(1, nit + 2), errors, label=kind.__name__)
        ax.axvline(
            count,
            color=line.get_color(),
            linestyle="--",
            linewidth=0.8,
            label=f"the lecture's {count:,}",
        )
        measured = f"{nit:,}; last errors {listed(errors[-4:], '.2e')}"
        claims.append(
            Claim(
                f"{kind.__name__} takes {count:,} iterations",
                "within 25%",
                measured,
                near(nit, count, 1.25),
            )
        )
    ax.set(xlabel="iterations + 1", ylabel="|x − x*|")
    return claims


EXPERIMENTS = {"lecture": rosenbrock}
