import cvxpy
import jax
import numpy as np
import pytest
import scipy.linalg

from jaxbfgs import problems

MINIMIZERS = dict.fromkeys(problems.NAMES, 0.0) | {
    "chained-lq": 0.5**0.5,
    "chained-cb3-1": 1.0,
    "chained-cb3-2": 1.0,
}
MINIMIZERS |= {name: 1.0 for name in problems.NAMES if "rosenbrock" in name}
OTHERS = "regression mifflin eigenvalue unbounded lasso hinge variation".split()


@pytest.mark.parametrize(
    "name", [name for name in problems.NAMES if not any(word in name for word in OTHERS)]
)
def test_the_optimum_is_attained_and_not_undercut(name):
    p = problems.get(name)
    x = np.full(p.x0.size, MINIMIZERS[name])
    assert p.fun(x, *p.args) == pytest.approx(p.f_opt, abs=1e-12)
    assert all(
        p.fun(x + 0.1 * move, *p.args) > p.f_opt
        for move in np.random.default_rng(0).normal(size=(10, x.size))
    )


@pytest.mark.parametrize("name", [name for name in problems.NAMES if problems.get(name).convex])
def test_convex_problems_are_midpoint_convex(name):
    p = problems.get(name)
    for a, b in np.random.default_rng(0).normal(size=(10, 2, p.x0.size)):
        assert 2 * p.fun((a + b) / 2, *p.args) <= p.fun(a, *p.args) + p.fun(b, *p.args) + 1e-9


def test_values_at_haaralas_starts():
    values = [
        float(p.fun(p.x0, *p.args)) for p in (problems.get(name, 2) for name in problems.HAARALA)
    ]
    np.testing.assert_allclose(values, [4, 1.5, 1, 20, 20, np.log(3), 2, 4.75, 4.25, 4.25])


def test_the_computed_optimum_of_mifflins_problem():
    assert problems.chained_mifflin2(2).f_opt == pytest.approx(-1, abs=1e-9)  # at (1, 0)


def dense(columns, values):
    return np.einsum("rk,rkn->rn", values, np.eye(60)[columns])


def mifflin(x):
    circle = x[:-1] ** 2 + x[1:] ** 2 - 1
    return cvxpy.sum(-x[:-1] + cvxpy.maximum(0.25 * circle, 3.75 * circle))


def variation(x, image, penalty):
    x = cvxpy.reshape(x, image.shape, "C")
    jumps = sum(cvxpy.sum(cvxpy.abs(cvxpy.diff(x, axis=axis))) for axis in (0, 1))
    return cvxpy.sum_squares(x - image) / 2 + penalty * jumps


CONVEX_FORMS = {
    "chained-mifflin2": mifflin,
    "lasso": lambda x, c, v, y, w: cvxpy.sum_squares(dense(c, v) @ x - y) / 2 + w * cvxpy.norm1(x),
    "sparse-l1-regression": lambda x, c, v, y: cvxpy.norm1(dense(c, v) @ x - y),
    "hinge-classifier": lambda x, c, v, labels: (
        cvxpy.sum(cvxpy.pos(1 - labels[:, None] * dense(c, v) @ x)) + cvxpy.sum_squares(x) / 2
    ),
    "total-variation": variation,
}


@pytest.mark.parametrize("name", CONVEX_FORMS)
def test_a_computed_optimum_is_that_of_a_conic_solver(name):
    p, x = problems.get(name, 60), cvxpy.Variable(60)
    cvxpy.Problem(cvxpy.Minimize(CONVEX_FORMS[name](x, *p.args))).solve(cvxpy.CLARABEL)
    assert p.fun(x.value, *p.args) == pytest.approx(p.f_opt, rel=1e-7)


def test_a_large_hilbert_matrix_is_applied_and_not_stored():
    p, x = problems.mxhilb(1001), np.random.default_rng(0).normal(size=1001)
    assert p.fun(x, *p.args) == pytest.approx(
        np.abs(scipy.linalg.hilbert(1001) @ x).max(), rel=1e-12
    )
    assert sum(np.size(each) for each in p.args) < 3000


def test_regression_optima_are_the_exact_ones(data):
    table, (income, food) = data("stackloss"), data("engel").T
    assert problems.l1_regression(table[:, 1:], table[:, 0]).f_opt == pytest.approx(
        14518 / 345, rel=1e-12
    )
    assert problems.minimax_regression(table[:, 1:], table[:, 0]).f_opt == pytest.approx(
        19705 / 4154, rel=1e-12
    )
    assert problems.quantile_regression(income, food, 0.1).f_opt == pytest.approx(
        3869.9321609866292, rel=1e-12
    )


@pytest.mark.parametrize("name", problems.CONSTRAINED)
def test_a_constrained_problem_has_matching_shapes_and_an_optimum(name):
    p = problems.get(name)
    assert jax.eval_shape(p.fun, p.x0, *p.args).shape == () and (p.bounds or p.constraints)
    assert (p.f_opt == np.inf) == any(word in name for word in ("misses", "disjoint"))
    assert not np.isnan(p.f_opt)
