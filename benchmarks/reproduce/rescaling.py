"""Guo and Lewis, Rescaling nonsmooth optimization using BFGS and Shor updates."""

import jax
import numpy as np

import jaxbfgs
from benchmarks.reproduce.tools import KEY, Claim, Sheet, listed, near, runs, trial
from jaxbfgs import plots, problems, sets

METHODS = ("shor", "randomized-shor", "bfgs", "ellipsoid")


def _separate(
    convex_set: sets.Polytope | sets.Ellipsoid | sets.Ball, method: str, **options: object
) -> jaxbfgs.Separation:
    return jax.device_get(
        jaxbfgs.separate_batch(convex_set, method, key=KEY, tol=0, progress=False, **options)
    )


def _on_sphere(rng: np.random.Generator, trials: int, n: int) -> np.ndarray:
    points = rng.normal(size=(trials, n))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def figure_1(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 1: linesearch-free BFGS"""
    method = jaxbfgs.LinesearchFreeBFGS(safeguards=False)
    results = runs(problems.max_of_quadratics(), 1000, method, 600, hess_inv0=None)
    one, many = sheet.panels("one run", "1,000 runs")
    plots.convergence(trial(results), per="iteration", ax=one)
    plots.convergence(results, per="iteration", ax=many)
    solved, median = (
        results.fun < 1e-8,
        np.median(np.argmax(results.history.fun < 1e-8, axis=1) + 1),
    )
    measured = f"{solved.sum()} of 1,000; median {median:.0f} evaluations"
    statement = "It reliably minimizes the maximum of four quadratics in R⁵"
    return [
        Claim(
            statement,
            "99% within 1e-8",
            measured,
            solved.mean() >= 0.99,
        )
    ]


def _simplex(epsilon: float) -> np.ndarray:
    sizes = 4.0 ** np.arange(1, 6)
    p = np.ones(5) / np.sum(1 / sizes)
    return np.vstack([np.diag(sizes) - (1 + epsilon) * p, -p])


def _simplex_runs(epsilon: float, method: str, history: int = 0) -> jaxbfgs.Separation:
    points = _simplex(epsilon)
    starts = np.tile(points, (100 if "random" in method else 1, 1))
    return _separate(sets.Polytope(points), method, start=starts, maxiter=12_000, history=history)


def figure_2(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 2: separating a point from a simplex"""
    epsilons, means, ended = np.logspace(-1, -3, 5), {}, {}
    (ax,) = sheet.panels("mean over the starting vertex; hollow where a run did not end")
    for method in METHODS:
        found = [_simplex_runs(epsilon, method) for epsilon in epsilons]
        means[method] = np.array([each.nit.mean() for each in found])
        ended[method] = np.array([each.separated.all() for each in found])
        (line,) = ax.loglog(epsilons, means[method], "o-", label=method)
        open_ = ~ended[method]
        ax.loglog(
            epsilons[open_],
            means[method][open_],
            "o",
            color=line.get_color(),
            markerfacecolor="white",
        )
    ax.set(xlabel="ε", ylabel="iterations")

    def counts(method: str) -> str:
        pairs = zip(means[method][::2], ended[method][::2], strict=True)
        return ", ".join(f"{mean:.0f}" if end else "no end" for mean, end in pairs)

    ends = "ends at ε = 0.1, 0.01, 0.001"
    return [
        Claim(
            "Shor needs a couple of dozen iterations, even at ε = 0.001",
            "at most 36",
            counts("shor"),
            means["shor"][-1] <= 36,
        ),
        Claim(
            "Randomized Shor separates",
            ends,
            counts("randomized-shor"),
            ended["randomized-shor"].all(),
        ),
        Claim(
            "The ellipsoid method separates",
            ends,
            counts("ellipsoid"),
            ended["ellipsoid"].all(),
        ),
        Claim(
            "BFGS separates, more slowly",
            "ends within 12,000",
            counts("bfgs"),
            ended["bfgs"].all(),
        ),
    ]


def figure_3(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 3: trajectories on the simplex, ε = 0.01"""
    cosines = []
    for ax, method in zip(sheet.panels(*METHODS[:3]), METHODS[:3], strict=True):
        found = _simplex_runs(0.01, method, history=2000)
        ax.plot(found.history.cosine[:3].T, ".-", linewidth=0.6, markersize=3)
        ax.axhline(0, color="black", linestyle="--", linewidth=0.8, label="separated above")
        ax.set(xlabel="iterations", ylabel="cosine of h and p")
        cosines += list(np.nanmax(found.history.cosine, axis=1))
    measured = f"{np.sum(np.array(cosines) > 0)} of {len(cosines)} runs"
    return [Claim("The cosine becomes positive", "in every run", measured, min(cosines) > 0)]


def _ellipsoid_runs(method: str, d: float, n: int = 5) -> jaxbfgs.Separation:
    rng, A = np.random.default_rng(0), np.diag(10.0 ** np.arange(n))
    centres = -(1 + d) * _on_sphere(rng, 2000, n) @ A
    return _separate(
        sets.Ellipsoid(A, centres),
        method,
        start=centres + _on_sphere(rng, 2000, n) @ A,
        maxiter=1000,
    )


def _histograms(sheet: Sheet, *methods: str) -> list[Claim]:
    axes, claims = sheet.panels("d = 1", "d = 0.1"), []
    for method in methods:
        found = [_ellipsoid_runs(method, d) for d in (1, 0.1)]
        for ax, each, bins in zip(
            axes, found, (np.arange(-0.5, 25), np.arange(0, 151, 5)), strict=True
        ):
            plots.iteration_histogram(each, bins=bins, label=method, ax=ax)
        medians, share = (
            [np.median(each.nit) for each in found],
            min(e.separated.mean() for e in found),
        )
        measured = f"medians {listed(medians, 'g')}; {share:.1%} end"
        statement = f"{method} separates from an ellipsoid in a few dozen iterations at d = 1, 0.1"
        claims.append(
            Claim(
                statement,
                "medians at most 48; 99% end",
                measured,
                max(medians) <= 48 and share >= 0.99,
            )
        )
    return claims


def figure_4(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 4: Shor updating on 2,000 ellipsoids in R⁵"""
    nit = _ellipsoid_runs("shor", 0.1, 10).nit
    measured = f"{np.mean(nit < 200):.1%} of 2,000; the first 100 need at most {nit[:100].max()}"
    large = Claim(
        "In R¹⁰ a hundred runs all end within 200",
        "99% do",
        measured,
        np.mean(nit < 200) >= 0.99,
    )
    return [*_histograms(sheet, "shor", "randomized-shor"), large]


def figure_5(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 5: a cycle of Shor updating"""
    A, v = np.diag([1.0, 10.0]), -np.array([10.0, 39.0])
    c = 1.01 * A @ v / np.linalg.norm(v)
    x = np.vstack([[-1, 0], _on_sphere(np.random.default_rng(0), 2000, 2)])
    found = _separate(sets.Ellipsoid(A, -c), "shor", start=x @ A - c, maxiter=100, history=100)
    cosine, (ax,) = found.history.cosine[0], sheet.panels("from x = (−1, 0)")
    ax.plot(cosine, ".-", linewidth=0.6)
    ax.axhline(-0.01, color="black", linestyle="--", label="the paper's bound, −1/100")
    ax.set_ylim(-1, 0.2)
    ax.set(xlabel="iterations", ylabel="cosine of h and p")
    cycle = np.roll(cosine[-5:], -np.argmin(cosine[-5:]))
    measured = (
        f"{listed(cycle, '.3f')}; {1 - found.separated[1:].mean():.0%} of starts do not end in 100"
    )
    holds = np.abs(cosine[-10:] - cosine[-15:-5]).max() < 1e-3 and cycle.max() < -0.01
    return [
        Claim(
            "It cycles with period 5, cosines below −1/100",
            "repeats to 1e-3",
            measured,
            holds,
        )
    ]


def figure_6(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 6: BFGS updating on 2,000 ellipsoids in R⁵"""
    return _histograms(sheet, "bfgs")


def _ball_steps(n: int, trials: int) -> np.ndarray:
    """The lengths of the steps on the unit ball, over the first."""
    rng, length = np.random.default_rng(0), 30 * n + 60
    X = rng.normal(size=(trials, n, n))
    options = {"start": _on_sphere(rng, trials, n), "hess_inv0": X @ X.swapaxes(1, 2)}
    steps = _separate(
        sets.Ball(np.zeros(n)), "bfgs", maxiter=length, history=length, **options
    ).history.step_norm
    return steps / steps[:, :1]


def figure_7(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 7: BFGS on the unit ball in R⁵"""
    steps, (ax,) = _ball_steps(5, 1000), sheet.panels("1,000 runs")
    ax.semilogy(steps.T, color="C0", alpha=0.05, linewidth=0.6)
    ax.set(xlabel="iterations", ylabel="|s| over its first value")
    shrunk = np.nanmin(steps, axis=1) < 1e-8
    return [
        Claim(
            "The step tends to zero (Conjecture 7.3)",
            "all shrink by 1e-8",
            f"{shrunk.sum()} of 1,000",
            shrunk.all(),
        )
    ]


def figure_8(sheet: Sheet) -> list[Claim]:
    """Guo and Lewis, Figure 8: iterations to shrink the step by 1e-8"""
    sizes = np.array([4, 8, 16, 32, 64])
    means = np.array([np.argmax(_ball_steps(n, 200) < 1e-8, axis=1).mean() for n in sizes.tolist()])
    (ax,) = sheet.panels("mean of 200 runs from a Wishart H")
    ax.loglog(sizes, means, "*", markersize=9, label="measured")
    ax.loglog(sizes, means[0] * (sizes / 4) ** 0.5**0.5, label="the paper's growth, n^0.71")
    ax.set(xlabel="n", ylabel="iterations")
    exponent = np.polyfit(np.log(sizes), np.log(means), 1)[0]
    measured = f"exponent {exponent:.2f}; {listed(means / sizes, '.0f')} times n for n = 4 to 64"
    return [
        Claim(
            "The count grows like n^0.71",
            "exponent within 20%",
            measured,
            near(exponent, 0.5**0.5, 1.2),
        )
    ]


EXPERIMENTS = {
    f"rescaling-{number}": experiment
    for number, experiment in enumerate(
        (figure_1, figure_2, figure_3, figure_4, figure_5, figure_6, figure_7, figure_8), 1
    )
}
