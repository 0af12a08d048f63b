"""An eager batch in stages: what is compiled, and that a trial owes nothing to its slot."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbfgs import Record, minimize, minimize_batch
from jaxbfgs._batch import scheduler, stages, table
from jaxbfgs._driver.loop import Driver
from jaxbfgs._driver.phases import Phase
from jaxbfgs._objective.jaxprs import equations

pytestmark = pytest.mark.core
STARTS = np.random.default_rng(0).normal(size=(40, 3))


def sharp(x):
    return jnp.abs(x - 1).sum()


def mixed(x):
    """Its runs take probes, flat directions and restarts."""
    return jnp.minimum(jnp.abs(x[0] - 2), 2.0) + jnp.abs(x[1] - x[2] ** 2) + x[2] ** 2


@pytest.fixture
def built(monkeypatch):
    """The phases of each stage that is compiled."""
    seen, trace = [], table.Visit.__init__

    def record(self, move, *rest):
        seen.append(move.args[1] if len(move.args) > 1 else ())
        trace(self, move, *rest)

    monkeypatch.setattr(table.Visit, "__init__", record)
    jax.clear_caches()
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "evaluating"), [("sequence", [Phase.SEARCH]), ("auto", [Phase.SEARCH, Phase.CHECK])]
)
def test_a_stage_is_compiled_when_first_needed_and_serves_every_function(built, engine, evaluating):
    solve = functools.partial(minimize_batch, x0=STARTS, engine=engine)
    assert np.all(solve(lambda x: sharp(jnp.sinh(x)), f_target=1e-3).success)
    assert not {Phase.PROBE, Phase.METRIC, Phase.RESTART} & {p for each in built for p in each}
    assert np.max(solve(mixed).fun) < 1e-7
    assert {p for each in built for p in each} == {p for p in Phase if p <= Phase.RESTART}
    built.clear()
    assert np.max(solve(lambda x: jnp.linalg.norm(x[:2]) + x @ x).fun) < 1e-8
    assert [each[0] for each in built] == evaluating


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "shor"])
def test_a_compiled_solver_holds_the_objective_once(method):
    def solve(x0):
        return minimize(lambda x: jnp.abs(jnp.arctan(x)).sum(), x0, method=method).x

    names = [each.primitive.name for each in equations(jax.make_jaxpr(solve)(jnp.ones(3)))]
    assert names.count("atan") == 1


@pytest.mark.parametrize("junk", [np.nan, 7.0])
def test_a_trial_reads_nothing_that_its_slot_held_before(junk, monkeypatch):
    options = {"history": Record(30, 50), "keep_hess_inv": True}
    expected, init = minimize_batch(mixed, STARTS, **options), scheduler.Scheduler.__init__

    def spoiled(self, *args):
        init(self, *args)
        self.arrays = [jnp.full_like(a, junk if a.dtype.kind == "f" else 1) for a in self.arrays]

    monkeypatch.setattr(scheduler.Scheduler, "__init__", spoiled)
    found = minimize_batch(mixed, STARTS[::-1], **options)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b[::-1]), expected, found)


def test_no_phase_misses_the_matrices_that_its_visit_leaves_in_the_table(monkeypatch):
    found = minimize_batch(mixed, STARTS)
    monkeypatch.setattr(Driver, "bulk", lambda self, run: [])
    jax.clear_caches()
    jax.tree.map(np.testing.assert_array_equal, found, minimize_batch(mixed, STARTS))
    jax.clear_caches()


def test_trials_with_more_data_than_a_table_has_room_for(monkeypatch):
    monkeypatch.setattr(stages, "_TABLE_BYTES", 2**14)
    jax.clear_caches()
    rng = np.random.default_rng(1)
    samples, keys = rng.normal(size=(50, 1001)), jax.random.split(jax.random.key(0), 50)

    def loss(x, samples, key):
        return jnp.abs(x - jax.random.uniform(key) - samples).mean()

    results = minimize_batch(loss, np.zeros(50), (samples, keys), in_axes=0)
    medians = np.median(samples, axis=1) + jax.vmap(jax.random.uniform)(keys)
    np.testing.assert_allclose(results.x, medians, atol=1e-5)
    jax.clear_caches()


def test_the_fused_engine_compiles_no_stage_and_agrees(built):
    results = minimize_batch(mixed, STARTS, engine="fused")
    assert built == [] and np.all(results.success) and np.max(results.fun) < 1e-7


def test_slow_trials_are_not_all_begun_at_once(monkeypatch):
    """A start on a kink ends its first steps at once, which must not pass for a quick trial."""
    most, call = [], scheduler.Scheduler._call
    monkeypatch.setattr(scheduler, "_SECONDS", 1e-9)
    monkeypatch.setattr(
        scheduler.Scheduler,
        "_call",
        lambda s: most.append(np.sum(s.waits != table.VACANT)) or call(s),
    )
    assert np.max(minimize_batch(mixed, 0 * STARTS, engine="sequence").fun) < 1e-7
    assert max(most) == 1
