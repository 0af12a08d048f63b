"""Lewis and Overton, Nonsmooth optimization via BFGS: the rates of convergence."""

import jax
import numpy as np

import jaxbfgs
from benchmarks.reproduce.tools import (
    PAPER,
    Claim,
    Sheet,
    draw_rates,
    draw_values,
    listed,
    mean_rate,
    near,
    runs,
    trial,
)
from jaxbfgs import plots, problems

SIZES = np.array([2, 4, 8, 16, 32])


def figure_4_1(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 4.1: max(x, −u x)"""
    axes = sheet.panels("x₀ = 4/7", "x₀ = π/4", "u a power of two", "u + 1 a power of two")
    options, firsts = (
        {"method": PAPER, "tol": 0, "f_target": 1e-15, "history": jaxbfgs.Record(3, 400)},
        [],
    )
    for ax, x0 in zip(axes, (4 / 7, np.pi / 4), strict=False):
        for u in (1.0, 2.0, 4.0, 8.0):
            firsts.append(
                jaxbfgs.minimize_batch(problems.tilted_abs().fun, [[x0]], (u,), **options)
            )
            draw_values(ax, firsts[-1], f"u = {u:g}")
    powers, scaled = 2.0 ** np.arange(2, 16), []
    for ax, name, tilts in ((axes[2], "u", powers), (axes[3], "(u + 1)", powers - 1)):
        rates = np.array([mean_rate(runs(problems.tilted_abs(u), 500)) for u in tilts.tolist()])
        draw_rates(ax, name, powers, rates, 2 ** (-1 / np.log2(tilts)), "2^(−1 / log₂ u)")
        scaled.append(-np.log2(rates[-1]) * np.log2(tilts[-1]))
    x, trials = np.ravel(firsts[0].history.x)[1:], np.ravel(firsts[0].history.nfev)[1:] - 1
    exact = np.allclose(x, [-3 / 7, 1 / 14, -3 / 56], rtol=1e-14, atol=0) and trials.tolist() == [
        1,
        2,
        4,
    ]
    return [
        Claim(
            "|x| from 4/7 gives −3/7, 1/14, −3/56 after 1, 2, 4 trials",
            "to rounding",
            f"{listed(x, '.6f')} after {listed(trials, 'd')}",
            exact,
        ),
        _rate_claim(
            "log₂ r ≈ −1 / log₂ u, for u = 2¹⁵ and 2¹⁵ − 1", np.array(scaled), "−log₂ r log₂ u"
        ),
    ]


def _rate_claim(statement: str, scaled: np.ndarray, what: str) -> Claim:
    return Claim(
        statement,
        f"{what} within a factor 1.4 of 1",
        listed(scaled),
        near(scaled, 1, 1.4),
    )


def figure_5_1(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.1: w |x| + (w − 1) x₁"""
    axes, sizes, rates = (
        sheet.panels("w = 1", "rates, w = 1", "w = 8", "rates, w = 8"),
        np.array([1, *SIZES]),
        {},
    )
    for w, values, curve in ((1.0, *axes[:2]), (8.0, *axes[2:])):
        found = {n: runs(problems.tilted_norm(n, w)) for n in sizes.tolist()}
        for n in (1, 2, 4, 8):
            draw_values(values, found[n], f"n = {n}")
        rates[w] = np.array([mean_rate(each) for each in found.values()])
        draw_rates(curve, "n", sizes, rates[w], 1 - 1 / (2 * sizes), "1 − 1/(2n)")
    ratio = (1 - rates[8.0]) / (1 - rates[1.0])
    return [
        _rate_claim(
            "On the norm r ≈ 1 − 1/(2n), n = 2 to 32",
            (1 - rates[1.0][1:]) * 2 * SIZES,
            "2n (1 − r)",
        ),
        Claim(
            "The tilt slows small n only",
            "1 − r at w = 8 over w = 1: below 0.8 at n = 1, above at 32",
            listed(ratio),
            ratio[0] < 0.8 < ratio[-1],
        ),
    ]


def _partly_smooth(sheet: Sheet, graded: bool) -> list[Claim]:
    values, entries, spectrum, curve = sheet.panels(
        "all values", "entries of x, n = 8", "spectrum, n = 8", "rates"
    )
    found = {n: runs(problems.partly_smooth(n, graded)) for n in SIZES.tolist()}
    for n in (2, 4, 8):
        draw_values(values, found[n], f"n = {n}")
    one = trial(runs(problems.partly_smooth(8, graded), 1, spectrum=True, keep_hess_inv=True))
    for first, color, label in ((0, "C0", "odd, in the norm"), (1, "C1", "even")):
        entries.semilogy(np.abs(one.history.x[:, first::2]), color=color, linewidth=0.7)[
            0
        ].set_label(label)
    entries.set(xlabel="iterations", ylabel="|xⱼ|")
    plots.spectrum(one, ax=spectrum)
    rates = np.array([mean_rate(each) for each in found.values()])
    draw_rates(curve, "n", SIZES, rates, 1 - 1 / SIZES, "1 − 1/n")
    v = jaxbfgs.analysis.uv_spaces(one).v
    stray = np.abs(v[1::2]).max(initial=0)
    return [
        _rate_claim("r ≈ 1 − 1/n, n = 2 to 32", (1 - rates) * SIZES, "n (1 − r)"),
        Claim(
            "H vanishes on the odd coordinates, n = 8",
            "4 vectors, within 1e-6",
            f"{v.shape[1]}, within {stray:.0e}",
            v.shape[1] == 4 and stray < 1e-6,
        ),
    ]


def figure_5_2(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.2: partly smooth, B = I"""
    return _partly_smooth(sheet, False)


def figure_5_3(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.3: partly smooth, B = diag(1, …, 1/n²)"""
    return _partly_smooth(sheet, True)


def figure_5_4(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.4: nonconvex and partly smooth"""
    spreads, floors = [], []
    for ax, n in zip(sheet.panels("n = 4", "n = 8"), (4, 8), strict=True):
        rates = []
        for exponent in range(0, -16, -3):
            problem = problems.nonconvex_partly_smooth(n, 10.0**exponent)
            results = runs(problem)
            draw_values(ax, results, f"ε = 1e{exponent}", problem.f_opt)
            # While f² is far above ε, the square root halves the slope of the log of the gap.
            histories = [results.history._replace(fun=results.history.fun**k) for k in (1, 2)]
            optima = problem.f_opt, problem.f_opt**2
            rates.append(
                np.nanmedian([*map(jaxbfgs.analysis.convergence_rate, histories, optima)], axis=1)
            )
        slopes = 1 - np.array(rates)
        spreads.append(slopes.max(axis=0) / slopes.min(axis=0))
        floors.append(np.median(results.fun))
    return [
        *(
            Claim(
                f"The rate of {name} does not depend on ε, n = 4 and 8",
                "largest 1 − r over the least, at most 1.4",
                listed(spread),
                spread.max() <= 1.4,
            )
            for name, spread in zip(("f", "f²"), np.transpose(spreads), strict=True)
        ),
        Claim(
            "At ε = 1e-15 f still falls to about 1e-5",
            "median at most 1e-4",
            listed(floors, ".0e"),
            max(floors) <= 1e-4,
        ),
    ]


def figure_5_5(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 5.5: w |x₂ − x₁²| + (1 − x₁)²"""
    paths, values, parts, curve = sheet.panels(
        "paths, w = 8", "all values", "the two terms, w = 8", "rates"
    )
    weights, problem = 2.0 ** np.arange(5), problems.nonsmooth_rosenbrock()
    found = {
        w: runs(problems.nonsmooth_rosenbrock(w), 1000, hess_inv0=None) for w in weights.tolist()
    }
    seven = jax.tree.map(lambda leaf: leaf[:7], found[8.0])
    plots.contours(problem.fun, seven, problem.args, limits=(-2, 2, -2, 3), ax=paths)
    for w in weights[:4]:
        draw_values(values, found[w], f"w = {w:g}")
    x1, x2 = found[8.0].history.x[0].T
    parts.semilogy(8 * np.abs(x2 - x1**2), label="nonsmooth")
    parts.semilogy((1 - x1) ** 2, label="smooth")
    parts.set(xlabel="iterations", ylabel="value")
    rates = np.array([mean_rate(each) for each in found.values()])
    draw_rates(curve, "w", weights, rates, 1 - 1 / (2 * weights), "1 − 1/(2w)")
    return [
        _rate_claim(
            "r ≈ 1 − 1/(2w), w = 1 to 16",
            (1 - rates) * 2 * weights,
            "2w (1 − r)",
        )
    ]


def figure_6_1(sheet: Sheet) -> list[Claim]:
    """Nonsmooth optimization via BFGS, Figure 6.1: Shor's r-algorithm, β = 1/2 and c₂ = 0"""
    shor = jaxbfgs.Shor(beta=0.5, line_search=jaxbfgs.WeakWolfe(0.0, 0.0), safeguards=False)
    panels = {
        "tilted norm, w = 1": {f"n = {n}": problems.tilted_norm(n, 1.0) for n in (1, 2, 4, 8)},
        "partly smooth": {f"n = {n}": problems.partly_smooth(n, graded=True) for n in (2, 4, 8)},
        "tilted norm, w = 8": {f"n = {n}": problems.tilted_norm(n, 8.0) for n in (1, 2, 4, 8)},
        "nonsmooth Rosenbrock": {
            f"w = {w}": problems.nonsmooth_rosenbrock(float(w)) for w in (1, 2, 4, 8)
        },
    }
    ratios = []
    for ax, cases in zip(sheet.panels(*panels), panels.values(), strict=True):
        for label, problem in cases.items():
            results = runs(problem, method=shor, f_target=1e-12)
            draw_values(ax, results, label)
        ratios.append(np.median(results.nfev) / np.median(runs(problem, f_target=1e-12).nfev))
    test = "evaluations to 1e-12 or a breakdown, over BFGS's, above 1 in each panel's last case"
    return [
        Claim("Shor's method is slower than BFGS", test, listed(ratios, ".1f"), min(ratios) > 1)
    ]


EXPERIMENTS = {
    "nonsmooth-4.1": figure_4_1,
    "nonsmooth-5.1": figure_5_1,
    "nonsmooth-5.2": figure_5_2,
    "nonsmooth-5.3": figure_5_3,
    "nonsmooth-5.4": figure_5_4,
    "nonsmooth-5.5": figure_5_5,
    "nonsmooth-6.1": figure_6_1,
}
