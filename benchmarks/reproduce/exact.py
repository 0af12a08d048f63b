"""Lewis and Overton, Behavior of BFGS with an exact line search on nonsmooth examples."""

import numpy as np

import jaxbfgs
from benchmarks.reproduce.tools import (
    Claim,
    Sheet,
    draw_rates,
    listed,
    mean_rate,
    near,
    runs,
    trial,
)
from jaxbfgs import plots, problems

EXACT = jaxbfgs.BFGS(line_search=jaxbfgs.ExactSearch(), safeguards=False)
SIZES = np.array([2, 4, 8, 16])
MATRICES = {False: "A = I", True: "A = diag(1, …, 1/n)"}


def _on_norms(graded: bool) -> dict[int, jaxbfgs.Result]:
    return {
        n: runs(problems.norm(n, graded), 100, EXACT, 400, spectrum=True) for n in SIZES.tolist()
    }


def _limiting_steps(results: jaxbfgs.Result) -> np.ndarray:
    """For each trial that converged, the median step from 70% to 90% of its run."""
    return np.array(
        [
            np.median(steps[int(0.7 * nit) : int(0.9 * nit)])
            if value < 1e-10 and nit > 20
            else np.nan
            for steps, nit, value in zip(
                results.history.step, results.nit, results.fun, strict=True
            )
        ]
    )


def examples(sheet: Sheet) -> list[Claim]:
    """Exact line search, Examples 3.1 and 3.3, and Corollary 4.13"""
    left, right = sheet.panels("a null step, then a jam at zero", "the spiral")
    p, root = problems.unbounded_polyhedral(), 3**0.5
    first, jam = (
        jaxbfgs.minimize(
            p.fun, p.x0, method=EXACT, hess_inv0=[[2, 1], [1, 1]], history=9, maxiter=k
        )
        for k in (1, 99)
    )
    plots.contours(p.fun, jam, limits=(-6, 10, -6, 10), ax=left)
    q = problems.norm(2)
    spiral = jaxbfgs.minimize(
        q.fun, [1.0, 0.0], q.args, method=EXACT, hess_inv0=[[3, -root], [-root, 3]], history=12
    )
    plots.contours(q.fun, spiral, q.args, limits=(-0.7, 1.1, -0.5, 0.8), ax=right)
    z = np.asarray(spiral.history.x) @ [1, 1j]
    turns = z[1:] / z[:-1]
    status = jaxbfgs.Status(int(jam.status)).name
    ending = f"step {jam.history.step[2]:g}; {status} at |x| = {np.abs(jam.x).max():.0e}"
    return [
        Claim(
            "H₁ = [[2.5, 1.5], [1.5, 1.42]]",
            "to rounding",
            listed(np.ravel(first.hess_inv)),
            np.allclose(first.hess_inv, [[2.5, 1.5], [1.5, 1.42]], 1e-13, 0),
        ),
        Claim(
            "A null step, then a jam at zero",
            "no success, |x| below 1e-9",
            ending,
            jam.history.step[2] == 0 and not jam.success and np.abs(jam.x).max() < 1e-9,
        ),
        Claim(
            "The norm halves, with step 1/4",
            "to 1e-12",
            f"{np.abs(turns).mean():.12f}, {spiral.history.step[1:].mean():.12f}",
            near(np.abs(turns), 0.5, 1 + 1e-12) and near(spiral.history.step[1:], 0.25, 1 + 1e-12),
        ),
        Claim(
            "The iterates turn clockwise by π/3",
            "the angle is −60°",
            f"{np.angle(turns, deg=True).mean():+.6f}°",
            np.allclose(np.angle(turns), -np.pi / 3),
        ),
    ]


def figure_5_1(sheet: Sheet) -> list[Claim]:
    """Exact line search, Figure 5.1: |A x|"""
    axes, rates = sheet.panels(*MATRICES.values(), "rates", "rates"), {}
    for graded, values, curve in zip(MATRICES, axes[:2], axes[2:], strict=True):
        found = _on_norms(graded)
        for n, results in found.items():
            plots.convergence(trial(results), per="iteration", label=f"n = {n}", ax=values)
        rates[graded] = np.array([mean_rate(results, "iteration") for results in found.values()])
        draw_rates(curve, "n", SIZES, rates[graded], 1 - (2 * SIZES) ** -0.5, "1 − 1/√(2n)")
    return [
        Claim(
            "r ≈ 1 − 1/√(2n), n = 2 to 16",
            "1 − r within 10%",
            listed(rates[False], ".3f"),
            near(1 - rates[False], (2 * SIZES) ** -0.5, 1.1),
        ),
        Claim(
            "The rate does not depend on A",
            "1 − r within 5% of the above",
            listed(rates[True], ".3f"),
            near(1 - rates[True], 1 - rates[False], 1.05),
        ),
    ]


def figure_5_2(sheet: Sheet) -> list[Claim]:
    """Exact line search, Figure 5.2: steps and spectra on |A x|"""
    axes, limits = sheet.panels(*MATRICES.values(), "spectrum, n = 16", "spectrum, n = 16"), {}
    for graded, steps, spectrum in zip(MATRICES, axes[:2], axes[2:], strict=True):
        found = _on_norms(graded)
        for n, results in found.items():
            (line,) = steps.plot(results.history.step[0, 1:], label=f"n = {n}; dashed, 1/(n + 2)")
            steps.axhline(1 / (n + 2), color=line.get_color(), linestyle="--", linewidth=0.7)
        steps.set(xlabel="iterations", ylabel="step", ylim=(0, 0.5))
        plots.spectrum(trial(found[16]), ax=spectrum)
        limits[graded] = np.array(
            [np.nanmedian(_limiting_steps(results)) for results in found.values()]
        )
    holds = np.all(limits[False] <= 1.01 / (SIZES + 2)) and near(limits[True], limits[False], 1.05)
    test = "to 1%; within 5% for the two A"
    return [
        Claim(
            "The step tends to at most 1/(n + 2), whatever A",
            test,
            listed(limits[False], ".3f"),
            holds,
        )
    ]


def figure_6_1(sheet: Sheet) -> list[Claim]:
    """Exact line search, Figure 6.1: limiting steps of the Broyden family"""
    phis, ratios = np.linspace(-0.5, 1.5, 21), {}
    method = jaxbfgs.Broyden(
        np.repeat(phis, 20), line_search=jaxbfgs.ExactSearch(), safeguards=False
    )
    cases = [(n, graded) for n in (2, 16) for graded in MATRICES]
    for ax, (n, graded) in zip(
        sheet.panels(*(f"n = {n}, {MATRICES[g]}" for n, g in cases)), cases, strict=True
    ):
        steps = _limiting_steps(
            runs(problems.norm(n, graded), 20 * phis.size, method, 400)
        ).reshape(-1, 20)
        limits = np.ma.median(np.ma.masked_invalid(steps), axis=1).filled(np.nan)
        fine = np.linspace(-0.5, min(1.5, 1 + 1.5 / n), 100)
        ax.semilogy(phis, limits, "o", label="measured, where runs converge")
        ax.semilogy(fine, 1 / (2 - n * (fine - 1)), label="1 / (2 − n (φ − 1))")
        ax.set(xlabel="φ", ylabel="limiting step", ylim=(0.02, 10))
        ratios[n, graded] = (limits * (2 - n * (phis - 1)))[5:16]

    def span(n: int) -> str:
        both = [ratios[n, graded] for graded in MATRICES]
        return f"{np.min(both):.2f} to {np.max(both):.2f} times it"

    return [
        Claim(
            "For n = 2 the step is about 1 / (2 − n (φ − 1))",
            "within 10% on [0, 1]",
            span(2),
            all(near(ratios[2, g], 1, 1.1) for g in MATRICES),
        ),
        Claim(
            "For n = 16 that is an upper bound",
            "to 1% on [0, 1]",
            span(16),
            all(np.all(ratios[16, g] <= 1.01) for g in MATRICES),
        ),
    ]


EXPERIMENTS = {
    "exact-examples": examples,
    "exact-5.1": figure_5_1,
    "exact-5.2": figure_5_2,
    "exact-6.1": figure_6_1,
}
