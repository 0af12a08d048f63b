import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbfgs
from jaxbfgs import minimize, minimize_batch, problems, random_trials
from jaxbfgs._batch import choice, compiler, fusion, threads
from jaxbfgs._methods import METHODS
from jaxbfgs._objective.jaxprs import equations

KEY = jax.random.key(0)


def kinked(x):
    return 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def same_bits(a, b):
    return all(
        np.array_equal(*pair, equal_nan=True)
        for pair in zip(*map(jax.tree.leaves, (a, b)), strict=True)
    )


@pytest.mark.core
def test_stack_loss_from_ten_thousand_starts(data):
    table = data("stackloss")
    p = problems.l1_regression(table[:, 1:], table[:, 0])
    results = random_trials(KEY, p.fun, 4, args=p.args)
    assert results.success.shape == (10_000,) and results.success.all() and results.hess_inv is None
    np.testing.assert_allclose(results.fun, 14518 / 345, rtol=1e-8)
    np.testing.assert_allclose(
        results.best().x, [-39.689855, 0.831884, 0.573913, -0.060870], atol=1e-5
    )


def test_engel_quantiles_in_one_call(data):
    income, food = data("engel").T
    taus, p = np.arange(1, 100) / 100, problems.quantile_regression(income, food)
    results = minimize_batch(p.fun, np.zeros((99, 2)), (*p.args[:2], taus), in_axes=(None, None, 0))
    assert results.success.all()
    exact = [3869.9321609866292, 8779.966323812847, 3391.9837110282488]
    np.testing.assert_allclose(results.fun[np.array([9, 49, 89])], exact, rtol=1e-8)
    np.testing.assert_allclose(
        results.fun, [problems.quantile_regression(income, food, t).f_opt for t in taus], rtol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sequence", "pool"])
def test_a_trial_depends_on_neither_cores_nor_batch_size(engine, monkeypatch, compilations):
    whole = jax.device_get(random_trials(KEY, kinked, 2, 1500, engine=engine))
    assert whole.success.all() and whole.fun.max() < 1e-8 and len(np.unique(whole.x[:, 0])) == 1500
    for cores, trials in ((1, 1500), (5, 1100), (3, 7)):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        with compilations() as seen:
            part = random_trials(KEY, kinked, 2, trials, engine=engine)
        assert seen == [] and same_bits(part, jax.tree.map(lambda a, k=trials: a[:k], whole))


def test_the_bar_counts_all_trials(capsys):
    random_trials(KEY, kinked, 2, 300, engine="sequence", progress=True)
    assert "300/300" in capsys.readouterr().err
    random_trials(KEY, kinked, 2, 300, engine="sequence")
    assert capsys.readouterr().err == ""


def test_drawn_starts_data_and_matrices():
    def fun(p, scale, centre):
        return scale * jnp.abs(p["x"] - centre).sum(), centre

    def draw(key):
        return jax.random.normal(key, (3,))

    options = {
        "sampler": draw,
        "start": lambda key: {"x": 10 + draw(key)},
        "hess_inv0": "wishart",
        "has_aux": True,
    }
    options |= {"keep_hess_inv": True, "args": (2.0,)}
    results = random_trials(KEY, fun, {"x": np.zeros(3)}, 2000, **options)
    np.testing.assert_allclose(results.x["x"], results.aux, atol=1e-8)
    first = random_trials(KEY, fun, {"x": np.zeros(3)}, 2000, maxiter=0, **options)
    np.testing.assert_allclose(first.hess_inv.mean(axis=0), 3 * np.eye(3), atol=0.25)
    np.testing.assert_allclose(np.cov(first.x["x"].T - 10, first.aux.T), np.eye(6), atol=0.15)
    np.testing.assert_allclose(first.x["x"].mean(), 10, atol=0.1)


def test_sweeps_match_single_runs_and_do_not_recompile(compilations):
    def method(c2):
        return jaxbfgs.BFGS(line_search=jaxbfgs.WeakWolfe(c2=c2))

    c2, H = np.array([0.1, 0.5, 0.9]), np.array([1, 2, 3])[:, None, None] * np.eye(2)
    results = minimize_batch(
        kinked, np.tile([-1.2, 1], (3, 1)), method=method(c2), hess_inv0=H, maxiter=9
    )
    minimize(kinked, [-1.2, 1], method=method(0.3), hess_inv0=H[0])
    with compilations() as seen:
        alone = [
            minimize(kinked, [-1.2, 1], method=method(c), hess_inv0=h, maxiter=9).x
            for c, h in zip(c2, H, strict=True)
        ]
    assert seen == [] and len({float(x[0]) for x in alone}) == 3
    np.testing.assert_allclose(results.x, alone, rtol=1e-9)


def test_batches_under_jit_and_vmap():
    def solve(centre):
        return random_trials(KEY, lambda x: jnp.abs(x - centre).max(), 2, 5).best().x

    np.testing.assert_allclose(
        jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0])), [[1, 1], [2, 2]], atol=1e-8
    )


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sort(jnp.linalg.svdvals(x[np.array([[2, 0], [1, 3]])]))[-1],
        lambda x: jnp.abs(jnp.outer(np.linspace(1, 2, 5000), x)).mean(),
    ],
)
def test_what_cannot_be_one_kernel_falls_back_quietly(fun, capfd):
    results = jax.jit(lambda starts: minimize_batch(fun, starts, engine="sequence"))(
        np.eye(4)[:2] + 0.3
    )
    assert results.fun.max() < 1e-8 and capfd.readouterr().err == ""


def test_an_argument_that_the_compiler_finds_no_use_for():
    def solve(x, unused):
        return minimize(lambda x, k: jnp.abs(x) + 0 * k, x, (unused,)).fun

    assert solve(1.0, 7) < 1e-8 and jax.jit(solve)(1.0, 7) < 1e-8


@pytest.mark.core
def test_a_failed_trial_compilation_falls_back(monkeypatch):
    monkeypatch.setattr(fusion, "fits_one_kernel", lambda jaxpr: True)
    kernel = compiler.Kernel(
        lambda x: lax.fori_loop(0, 3, lambda _, x: jnp.sort(-x), x), np.arange(3.0)
    )
    assert kernel.compiled(np.arange(3.0)).tolist() == [-2, -1, 0]


def test_a_mesh_under_jit_with_a_sweep():
    mesh, centres = jax.make_mesh((jax.device_count(),), ("trials",)), np.arange(3.0)

    def solve(centres):
        options = {"in_axes": 0, "mesh": mesh, "maxiter": np.array([0, 99, 99])}
        return minimize_batch(lambda x, c: jnp.abs(x - c), np.full(3, 0.5), centres, **options).x

    np.testing.assert_allclose(jax.jit(solve)(centres), [0.5, 1, 2], atol=1e-8)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("size", [2, 48, 200])
def test_the_default_solver_fits_one_kernel(size):
    program = jax.make_jaxpr(lambda x: minimize(lambda x: jnp.abs(x).max(), x))(np.ones(size))
    wrappers = {"custom_vmap_call", "optimization_barrier", "xla_metadata_value"}
    unsafe = {e.primitive.name for e in equations(program.jaxpr) if not fusion.is_safe(e)}
    assert unsafe <= wrappers and not fusion.has_large_product(program.jaxpr)


def test_accelerators_get_a_pool_that_fits_a_third_of_their_memory(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(choice.memory, "limit", lambda: 2**32)
    assert [choice.pool_width("auto", size) for size in (100, 2**20, 2**33)] == [2**15, 1365, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*METHODS, "separation"])
def test_lock_step_lowers_for_cuda_in_full_precision(name):
    def solve(x):
        if name == "separation":
            return jaxbfgs.separate_batch(jaxbfgs.sets.Ball(x), engine="pool").normal
        return minimize_batch(kinked, x, method=name, engine="pool").x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones((64, 2), np.float32))
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    single = "lhs_precision_type = f32, rhs_precision_type = f32, accumulation_type = f32"
    assert products and all("HIGHEST" in line or single in line for line in products)
    assert "callback" not in text
