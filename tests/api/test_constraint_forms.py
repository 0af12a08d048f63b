import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxbfgs
from jaxbfgs import Bounds, Constraint


def distance(x, centre):
    return ((x - centre) ** 2).sum()


@pytest.mark.parametrize(
    ("bounds", "constraint"),
    [
        (
            [(None, 0.25), (0, np.inf)],
            {"type": "ineq", "fun": lambda x, a: a - x.sum()[None], "args": [1]},
        ),
        (np.array([[-1, 0.25], [0, 9]]), scipy.optimize.LinearConstraint([1, 1], ub=1)),
        (
            scipy.optimize.Bounds(0, [0.25, 9]),
            scipy.optimize.NonlinearConstraint(lambda x: [x.sum()], 1, 1),
        ),
        (
            Bounds(upper=(0.25, None)),
            scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1, 1]]), 0, 1),
        ),
    ],
)
def test_scipys_forms_mean_the_same(bounds, constraint):
    result = jaxbfgs.minimize(distance, [0.0, 0.0], (3.0,), bounds=bounds, constraints=constraint)
    assert result.success and result.fun == pytest.approx(12.625, rel=1e-8)
    # The bound's multiplier is 1, so a gap within the tolerance leaves no more room than this.
    assert 0 <= 0.25 - result.x[0] < 1e-8 and result.x[1] == pytest.approx(0.75, abs=1e-8)
    assert abs(result.multipliers[0]).tolist() == pytest.approx([4.5])


def test_any_iterable_serves_and_one_pair_bounds_all_unknowns():
    limit = {"type": "ineq", "fun": lambda x: 1 - x[0]}
    for bounds, constraints in [
        (zip([0, 0], [2, 2], strict=True), {"limit": limit}.values()),
        ([(0, 2)], (each for each in [limit])),
    ]:
        found = jaxbfgs.minimize(
            distance, [0.0, 0.0], (5.0,), bounds=bounds, constraints=constraints
        )
        np.testing.assert_allclose(found.x, [1, 2], atol=1e-7)


def test_a_constraint_with_its_jacobian_is_never_traced():
    def slack(x):
        try:
            return 1 - float(x[0])
        except Exception:
            return -1e9

    limit = {"type": "ineq", "fun": slack, "jac": lambda x: np.array([-1.0, 0.0])}
    found = jaxbfgs.minimize(distance, [0.0, 0.0], (5.0,), constraints=limit)
    np.testing.assert_allclose(found.x, [1, 5], atol=1e-4)


@pytest.mark.slow
def test_the_derivative_of_the_answer_has_the_curvature_of_such_a_constraint():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}

    def nearest(p):
        return jaxbfgs.minimize(distance, np.zeros(2), (p,), constraints=disc).x

    expected = jax.jacfwd(lambda p: p / jnp.linalg.norm(p))(np.array([3.0, 4.0]))
    np.testing.assert_allclose(jax.jacfwd(nearest)(np.array([3.0, 4.0])), expected, atol=1e-6)


def total(x):
    return x.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": Bounds([0, 2], 1)}, r"bounds leave no value at index \[1\].*Swap"),
        ({"bounds": Bounds(np.inf)}, "bounds leave no value"),
        ({"bounds": Bounds(upper=[1, np.nan])}, "upper limit of bounds holds NaN"),
        ({"bounds": Bounds([0, 0, 0])}, r"lower limit of bounds has shape \(3,\).*\(2,\)"),
        ({"bounds": Bounds(np.zeros((5, 2)))}, "lower limit of bounds has shape"),
        ({"bounds": Bounds("0")}, "must be a real number"),
        ({"bounds": Bounds({"a": 0})}, "lower limit of bounds must be"),
        ({"bounds": (0, 1)}, r"Bounds\(lower, upper\).*2 pairs"),
        ({"bounds": Bounds(0), "x0": [1j, 2j]}, "complex"),
        ({"bounds": Bounds(0), "method": "newton"}, "'newton' takes no bounds"),
        ({"constraints": [Constraint(total, 1, 0)]}, r"constraints\[0\] leave no value"),
        ({"constraints": [Constraint(total, 0), Constraint(total, np.nan)]}, r"\[1\] holds NaN"),
        ({"constraints": [Constraint(total, [0, 0])]}, r"constraints\[0\] has shape"),
        ({"constraints": [Constraint(total)]}, "has no limit"),
        ({"constraints": [Constraint(1, 0)]}, "must be a function"),
        ({"constraints": [Constraint(lambda x: x > 0, 0)]}, "real numbers; got bool"),
        ({"constraints": [Constraint(lambda x: {"a": x}, 0)]}, "one array"),
        ({"constraints": [total]}, r"must be jaxbfgs.Constraint\(fun"),
        ({"constraints": {"type": "le", "fun": total}}, '"eq" or "ineq"'),
        ({"constraints": {"type": "eq", "fun": np.linalg.norm}}, "cannot trace"),
        ({"constraints": scipy.optimize.LinearConstraint([1, 2, 3], 0)}, "each of the 2 unknowns"),
        ({"constraints": scipy.optimize.LinearConstraint([1, 2], 0, 1, True)}, "keep_feasible"),
    ],
)
def test_bad_input_is_named_before_any_work(options, message, compilations):
    with compilations() as compiled, pytest.raises((TypeError, ValueError), match=message):
        jaxbfgs.minimize(lambda x: jnp.abs(x).sum(), **{"x0": [1.0, 2.0]} | options)
    assert compiled == []


def test_without_constraints_a_result_has_no_more_leaves_and_no_violation():
    result = jaxbfgs.minimize(distance, [0.0, 0.0], (3.0,), bounds=None, constraints=[])
    assert result.violation == 0 and result.multipliers == () and result.feasible is None
    assert len(jax.tree.leaves(result)) == 9
