"""Lewis and Overton, Nonsmooth optimization via BFGS: the hard examples and the conjecture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbfgs
from benchmarks.reproduce.tools import KEY, PAPER, Claim, Sheet, listed, near, runs, trial
from jaxbfgs import analysis, plots, problems


def figure_5_6(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.6: Nesterov's second nonsmooth function"""
    paths, *axes = sheet.panels("paths, n = 2", "n = 4", "n = 5", "n = 6")
    problem = problems.nonsmooth_chebyshev_rosenbrock_2(2)
    plots.contours(problem.fun, runs(problem, 7, hess_inv0=None), limits=(-2, 2, -2, 2), ax=paths)
    found, shares = [], []
    for ax, n in zip(axes, (4, 5, 6), strict=True):
        results = runs(
            problems.nonsmooth_chebyshev_rosenbrock_2(n), 5000, iterations=0, hess_inv0=None
        )
        levels = np.arange(2 ** (n - 1)) / 2**n
        plots.final_values(results, label="measured", ax=ax)
        ax.hlines(levels, 0, 5000, color="0.8", linewidth=0.5, zorder=0, label="j / 2ⁿ")
        groups = analysis.distinct_minima(results, x_tol=None, only_successes=False)
        matches = np.abs(groups.fun[:, None] - levels) < 1e-6
        found.append(matches.any(axis=0).sum())
        shares.append(groups.trials[matches.any(axis=1)].sum() / 5000)
    measured = f"{listed(found, 'd')} of the values j/2ⁿ, with {listed(shares, '.1%')} of runs"
    holds = found == [8, 16, 32] and min(shares) > 0.5
    return [
        Claim(
            "Runs end at 2ⁿ⁻¹ values, n = 4, 5, 6",
            "all occur, in most runs",
            measured,
            holds,
        )
    ]


def section_5_8(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, section 5.8: Chebyshev-Rosenbrock"""
    smooth, kinked = sheet.panels("smooth", "first nonsmooth variant, 500 runs")
    counts, medians = [], []
    for n in (8, 10):
        p = problems.chebyshev_rosenbrock(n)
        result = jaxbfgs.minimize(
            p.fun, p.x0, method=PAPER, tol=0, f_target=1e-15, maxiter=10**5, history=10**5
        )
        plots.convergence(result, per="iteration", label=f"n = {n}", ax=smooth)
        counts.append(int(result.nit))
    for n in (3, 4):
        results = runs(
            problems.nonsmooth_chebyshev_rosenbrock_1(n),
            500,
            iterations=0,
            hess_inv0=None,
            maxiter=10**5,
        )
        plots.final_values(results, label=f"n = {n}", ax=kinked).set_yscale("log")
        medians.append(np.median(results.fun))
    return [
        Claim(
            "The smooth function takes 6,700 and 50,000 iterations at n = 8, 10",
            "within 5%",
            listed(counts, ","),
            near(counts, [6700, 50_000], 1.05),
        ),
        Claim(
            "The nonsmooth one is solved to about 1e-8 at n = 3, and not at n = 4",
            "medians below and above 1e-6",
            listed(medians, ".0e"),
            medians[0] < 1e-6 < medians[1],
        ),
    ]


def figure_5_7(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.7: the eigenvalue product, n = 400"""
    problem = problems.eigenvalue_product(
        sheet.covariance, 20 if sheet.covariance is None else None
    )
    if sheet.covariance is None:
        sheet.title += ", ON A RANDOM MATRIX"
    A, k = problem.args[0], problem.args[1].size
    values, matrix, spectrum, lines = sheet.panels(
        "10 runs", "eigenvalues of A ∘ X", "spectrum of H", "f along eigenvectors of H"
    )
    results = runs(problem, 10, iterations=2000, keep_hess_inv=True)
    for index in range(10):
        plots.convergence(trial(results, index), results.fun.min(), per="iteration", ax=values)
    one = trial(runs(problem, 1, iterations=2000, spectrum=True, keep_hess_inv=True))
    V = np.vstack([one.history.x[: one.nit + 1], one.x]).reshape(-1, *A.shape)
    V /= np.linalg.norm(V, axis=2, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(A * (V @ V.swapaxes(1, 2)))[:, ::-1]
    matrix.semilogx(np.arange(1, len(V) + 1), eigenvalues, linewidth=0.8)
    matrix.set(xlabel="iterations + 1", ylabel="eigenvalues")
    plots.spectrum(one, ax=spectrum)
    spaces, t = analysis.uv_spaces(one), np.linspace(-0.05, 0.05, 201)
    basis = np.hstack([spaces.v, spaces.u])
    for j in range(10, min(60, len(basis)) + 1, 10):
        along = jax.vmap(lambda x: problem.fun(x, *problem.args))(
            one.x + t[:, None] * basis[:, j - 1]
        )
        lines.plot(t, along - one.fun, label=f"eigenvector {j}")
    lines.set(xlabel="t", ylabel="f(x + t w) − f(x)")

    meeting = eigenvalues[-1, k - 1]
    m, vanished = np.sum(np.abs(eigenvalues[-1] - meeting) < 1e-9), spaces.v.shape[1]
    rule = Claim(
        "m equal eigenvalues make m(m+1)/2 − 1 of H's vanish",
        "exactly",
        f"m = {m}; {vanished} vanish",
        vanished == m * (m + 1) // 2 - 1,
    )
    if sheet.covariance is None:
        return [
            rule._replace(
                statement=f"On a random matrix, as no covariance file was given: {rule.statement}"
            )
        ]
    measured = f"{m} meet at {meeting:.10f}; f = {one.fun:.9f} after {one.nit:,} iterations"
    holds = m == 9 and abs(meeting - 0.50662367) < 2e-8
    return [
        Claim(
            "With the paper's matrix nine eigenvalues meet at 0.50662367",
            "to 2e-8",
            measured,
            holds,
        ),
        rule,
    ]


def _semialgebraic(x: Any, Q: Any, b: Any, c: Any) -> Any:
    pieces = (Q @ x) @ x / 6 + b @ x + c
    return jnp.abs(pieces[:3]).sum() + pieces[3:].max() + (x @ x) ** 2 / 4, (Q, b, c)


def _coefficients(key: Any) -> tuple[Any, ...]:
    shapes = (6, 5, 5), (6, 5), (6,)
    return tuple(
        jax.random.normal(k, s) for k, s in zip(jax.random.split(key, 3), shapes, strict=True)
    )


def conjecture(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Conjecture 7.1: 5,000 random nonconvex functions on R⁵"""
    method = jaxbfgs.BFGS(line_search=jaxbfgs.WeakWolfe(), safeguards=False)
    options = {"sampler": _coefficients, "hess_inv0": "wishart", "method": method, "tol": 0}
    options |= {"has_aux": True, "history": 1500}
    results = jax.device_get(jaxbfgs.random_trials(KEY, _semialgebraic, 5, 5000, **options))
    # The papers' algorithm runs until rounding stops it. The default solver then judges its limit.
    check = jaxbfgs.minimize_batch(_semialgebraic, results.x, results.aux, in_axes=0, has_aux=True)
    proved = check.success & (results.fun - check.fun <= 1e-8 * (1 + np.abs(results.fun)))
    bands, histogram = sheet.panels("convergence to each run's own limit", "rates")
    plots.convergence(results, results.fun - 1e-12, ax=bands).set(ylim=(1e-10, None), xlim=(0, 800))
    rates = analysis.convergence_rate(results, results.fun)
    histogram.hist(rates[np.isfinite(rates)], np.linspace(0, 1, 51))
    histogram.set(xlabel="rate per evaluation", ylabel="trials")
    share, slowest = proved.mean(), np.nanquantile(rates, 0.99)
    return [
        Claim(
            "Limits are Clarke stationary",
            "in 99% of runs, a restart there proves it and gains under 1e-8",
            f"{share:.2%}",
            share >= 0.99,
        ),
        Claim(
            "Values converge linearly",
            "99% of rates below 0.999",
            f"median {np.nanmedian(rates):.3f}, 99% below {slowest:.3f}",
            slowest < 0.999,
        ),
    ]


EXPERIMENTS = {
    "nonsmooth-5.6": figure_5_6,
    "nonsmooth-5.7": figure_5_7,
    "chebyshev": section_5_8,
    "conjecture": conjecture,
}
