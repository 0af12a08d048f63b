"""The ways in which a derivative may be asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from benchmarks import derivatives
from benchmarks.sensitivities import FAMILIES
from jaxbfgs import Bounds, Constraint, minimize
from jaxbfgs._api import limits
from jaxbfgs._derivatives import tangents
from jaxbfgs._objective.layout import leaves_and_layout


def shrink(x, a, w):
    """With a branch, which a transposed rule must get through."""
    size = jax.lax.cond(x[0] > 0, lambda: x[0], lambda: -x[0]) + jnp.abs(x[1])
    return jnp.sum((x - a) ** 2) / 2 + w * size


ROWS = np.array([[2.0, 0.3], [-0.4, -3.0], [np.nan, 1.0]])
PASSED = np.array([np.diag([1.0, 0]), np.diag([0, 1.0]), np.full((2, 2), np.nan)])
IN_W = np.array([[-1, 0], [0, 1], [np.nan, np.nan]])


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5, equal_nan=True)


@jax.custom_vjp
def square(v):
    return v**2


square.defvjp(lambda v: (v**2, v), lambda v, g: (2 * v * g,))


@pytest.mark.slow
@pytest.mark.core
def test_pytrees_closures_a_custom_rule_and_aux_in_both_modes():
    def solve(p):
        def fun(x, a):
            value = jnp.abs(x["z"] - a * (1 + 2j)) + square(x["v"] - p["c"] ** 2) + p["c"] * x["v"]
            return value, {"product": x["v"] * a, "count": jnp.int32(3)}

        result = minimize(fun, {"z": 0j, "v": 0.0}, (p["a"],), has_aux=True, history=3)
        return jnp.stack([result.x["z"].imag, result.x["v"], result.fun, result.aux["product"]])

    for mode in jax.jacfwd, jax.jacrev:  # v = c^2 - c / 2, and the value is c^3 - c^2 / 4
        found = mode(solve)({"a": 3.0, "c": 2.0})
        close(found["a"], [2, 0, 0, 3])
        close(found["c"], [0, 3.5, 11, 10.5])


def test_the_start_and_the_options_have_no_effect_and_cost_no_examination(compilations):
    def solve(x0, tol):
        return minimize(shrink, x0, (ROWS[0], 1.0), tol=tol, maxiter=3).x.sum()

    with compilations() as seen:
        close(np.hstack(jax.grad(solve, (0, 1))(np.ones(2), 1e-8)), 0)
    assert not any("tangents" in name for name in seen)


@pytest.mark.slow
@pytest.mark.core
def test_a_failed_trial_of_a_jitted_batch_spoils_no_other(strict):
    def solve(rows, w):
        return jaxbfgs.minimize_batch(shrink, np.ones((3, 2)), (rows, w), in_axes=(0, None)).x

    in_rows, in_w = jax.jit(jax.jacrev(solve, (0, 1)))(ROWS, 1.0)
    close(np.einsum("iaib->iab", in_rows), PASSED)
    close(in_rows[:2, :, 2], 0)
    close(in_w, IN_W)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("engine", ["vmap", "pool"])
def test_float32_is_examined_in_double_precision_under_any_transformation(engine, strict):
    """The two middle sites are a rounding apart, which no sample in float32 could tell."""

    def spread(x, sites):
        return jnp.abs(x - jnp.sort(sites)).sum()

    def medians(rows):
        if engine == "vmap":
            return jax.vmap(lambda sites: minimize(spread, 0.0, (sites,)).x)(rows)
        return jaxbfgs.minimize_batch(spread, jnp.zeros(2), (rows,), in_axes=0, engine=engine).x

    rows = np.float32([[-3, 1, 1 + 2**-22, 5, 9], [9, -1, 1, 1 + 2**-22, -4]])
    with jax.enable_x64(False):
        found = jax.jit(jax.grad(lambda rows: medians(rows).sum()))(rows)
    assert found.dtype == np.float32
    close(found, [[0, 0, 1, 0, 0], [0, 0, 1, 0, 0]])


@pytest.mark.slow
def test_a_float32_derivative_is_linear_in_each_tangent():
    def change(in_a):
        def solve(a, w):
            return minimize(shrink, jnp.ones(2), (a, w)).x[0]

        return jax.jvp(solve, (jnp.array([2.0, 0.3]), 1.0), (in_a, 5.0))[1]

    with jax.enable_x64(False):
        close(jax.jacfwd(change)(jnp.ones(2)), [1, 0])


def test_a_callback_in_float32_keeps_its_type():
    @jax.custom_jvp
    def exp(v):
        return jax.pure_callback(np.exp, jax.typeof(v), v, vmap_method="expand_dims")

    exp.defjvp(lambda v, t: (exp(*v), exp(*v) * t[0]))
    with jax.enable_x64(False):
        slope = jax.grad(lambda a: minimize(lambda x: exp(x) - a * x + 0.5 * jnp.abs(x), 1.0).x)(
            4.5
        )
    assert slope == pytest.approx(1 / 4, rel=1e-2)


@pytest.mark.slow
def test_a_gradient_goes_through_vmap_and_vmap_through_a_gradient():
    def solve(a, w):
        return minimize(shrink, np.ones(2), (a, w)).x

    close(jax.jacrev(lambda w: jax.vmap(solve, (0, None))(ROWS, w))(1.0), IN_W)
    close(jax.vmap(jax.jacrev(solve, 1), (0, None))(ROWS, 1.0), IN_W)


@pytest.mark.slow
def test_drawn_data_in_a_pool_and_in_blocks(monkeypatch):
    monkeypatch.setattr(tangents, "BLOCK_BYTES", 1)

    def least(scale):
        def sampler(key):
            return scale * (2 + jax.random.uniform(key, (2,))), 1.0

        results = jaxbfgs.random_trials(
            jax.random.key(0), shrink, 2, 3, sampler=sampler, engine="pool"
        )
        return results.best().fun, results.best().x

    slope, x = jax.grad(least, has_aux=True)(1.0)
    close(slope, np.sum(x + 1))  # the value is the sum of a - 1/2


@pytest.mark.slow
def test_limits_of_bounds_and_constraints_have_derivatives():
    def solve(t):  # x = (upper, total - upper) on the edge of an L1 ball
        ball = Constraint(lambda x: jnp.abs(x).sum(), upper=t[1])
        result = minimize(
            lambda x: -t[2] * x[0] - x[1],
            [0.3, 0.2],
            bounds=Bounds(upper=[t[0], None]),
            constraints=[ball],
        )
        return jnp.r_[result.x, result.fun, result.violation, result.multipliers[0]]

    close(
        jax.jacrev(solve)(np.array([2.0, 3, 4]))[:4],
        [[1, 0, 0], [-1, 1, 0], [-3, -1, -2], [0, 0, 0]],
    )
    on_an_edge = jax.jacrev(solve)(np.array([2.0, 3, 1]))
    close(on_an_edge[2], [0, -1, np.nan])
    assert np.isnan(on_an_edge[np.array([0, 1, 4])]).all()


def test_a_bound_that_is_rounded_inward_keeps_its_derivative():
    def box(t):
        layout = leaves_and_layout(np.zeros(2, np.float32), "x0")[1]
        return jnp.concatenate(limits.as_box(Bounds(-t, t), layout, None))

    t = np.array([0.1, 1e300])  # float32 rounds the first up, and the second to infinity
    values, slopes = jax.jvp(box, (t,), (np.ones(2),))
    assert (np.abs(np.float64(values)) < np.tile(t, 2)).all()
    close(slopes, [-1, 0, 1, 0])


def test_a_solver_without_a_derivative_says_so_under_jit_too():
    def normal(points):
        return jaxbfgs.separate(jaxbfgs.sets.Polytope(points)).normal[0]

    with pytest.raises(TypeError, match="cannot differentiate through this solver"):
        jax.eval_shape(jax.grad(jax.jit(normal)), ROWS[:2])


@pytest.mark.slow
def test_an_equality_binds_even_with_a_multiplier_of_zero():
    family = FAMILIES["simplex_projection"](4)
    data = {"a": np.array([0.1, 0.2, 0.3, 0.4]), "total": np.float64(1)}
    change = {"a": np.zeros(4), "total": np.float64(1)}
    units = jax.tree.map(lambda a: a[0], derivatives.random_units(1, 4, 0))
    close(
        jax.jvp(lambda data: derivatives.solve(family, data, units), (data,), (change,))[1][0], 0.25
    )


def test_forward_mode_goes_through_a_while_loop():
    def fun(x, t):
        twice = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + x - t), (0, 0.0))
        return jnp.abs(twice[1]) + x

    close(jax.jacfwd(lambda t: minimize(fun, 0.3, (t,)).x)(1.0), 1)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_a_second_derivative_is_refused(outer):
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.eval_shape(
            outer(jax.grad(lambda w: minimize(shrink, np.ones(2), (ROWS[0], w)).fun)), 1.0
        )


@pytest.mark.core
@pytest.mark.parametrize("wrap", [jaxbfgs.with_subgradient, jaxbfgs.from_callback])
def test_an_objective_with_its_own_subgradient_is_refused(wrap):
    fun = wrap(lambda x, t: (abs(x - t), (x > t) - 0.5))
    with pytest.raises(TypeError, match="with_subgradient"):
        jax.grad(lambda t: minimize(lambda x: 2 * fun(x, t), 0.0).x)(1.0)


def test_too_many_unknowns_are_refused_before_the_solve():
    def solve(t):
        return minimize(lambda x: jnp.sum((x - t) ** 2), np.zeros(10**6), method="lbfgs").fun

    with pytest.raises(ValueError, match="derivative for 1,000,000 unknowns"):
        jax.grad(solve)(1.0)
