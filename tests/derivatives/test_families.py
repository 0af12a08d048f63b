"""Against differences of closed forms and of independent solvers, in random units."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from benchmarks import derivatives
from benchmarks.derivatives import ALL
from benchmarks.sensitivities import differences, quantile_fit

# Each family compiles, so those that other tests or families cover are left to the benchmark.
COVERED = "soft_threshold l1_fit l1_ball_projection entropic transport polytope_projection"
COVERED += " support_vectors degenerate_vertex sorted_penalty nuclear_norm"
IN_FLOAT32 = [
    "double_eigenvalue",
    "entropic_transport",
    "lasso",
    "quantile_fit",
    "support_vectors_dual",
]
CASES = [(name, "float64") for name in sorted(set(ALL) - set(COVERED.split()))]
CASES += [(name, "float32") for name in IN_FLOAT32]
CASES = [
    pytest.param(*case, marks=() if case[0] == "lasso" else pytest.mark.slow) for case in CASES
]


def errors(family, count, digits, dtype="float64"):
    """One eager call for each problem, which compiles no solver."""
    trials = derivatives.draw(family, count)
    units = derivatives.random_units(count, family.size, digits)
    found = []
    for index in range(count):
        data, change, own = jax.tree.map(
            lambda a, i=index: a[i].astype(dtype), (*trials[:2], units)
        )
        solve = functools.partial(derivatives.solve, family, units=own)
        with jax.enable_x64(dtype == "float64"):
            found.append(np.hstack(jax.jvp(solve, (data,), (change,))[1][:2]))
    return derivatives.relative_errors(trials, np.array(found)[:, :-1], np.array(found)[:, -1])


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_both_derivatives_are_within_1e_4_in_any_units(name, dtype):
    assert errors(ALL[name](4), 4, derivatives.DIGITS[dtype], dtype).max() < 1e-4


def test_an_l1_fit_of_raw_data_moves_with_the_rows_that_it_passes_through(data):
    table = data("stackloss")
    fit = {"A": np.c_[np.ones(21), table[:, 1:]], "b": table[:, 0]}
    change = {"A": np.zeros((21, 4)), "b": np.cos(np.arange(21))}

    def solution(b):
        return jaxbfgs.minimize(lambda x: jnp.abs(fit["A"] @ x - b).sum(), np.zeros(4)).x

    expected = differences(quantile_fit(4, 0.5), fit, change)[0]
    np.testing.assert_allclose(jax.jacrev(solution)(fit["b"]) @ change["b"], expected, rtol=1e-6)
