"""Ctrl-C raises a plain KeyboardInterrupt, which holds the work so far."""

import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbfgs
from jaxbfgs import Status
from jaxbfgs._batch import chunks, threads

TRIALS, ENDLESS = 300, 123
OPTIONS = {"method": jaxbfgs.SteepestDescent(safeguards=False), "maxiter": 10**9, "in_axes": 0}
# Steepest descent needs about as many iterations as the larger weight.
WEIGHTS = np.where(np.arange(TRIALS) == ENDLESS, 1e10, 2.0)


def bowl(p, weight):
    return p["x"] ** 2 + weight * p["y"] ** 2


def interrupted(monkeypatch, ready, call):
    """The results of ``call``, which gets Ctrl-C as it waits, once ``ready()``."""
    wait, deadline = threads.wait, time.monotonic() + 120

    def waiting(*args, **options):
        if "return_when" in options and (ready() or time.monotonic() > deadline):
            raise KeyboardInterrupt
        return wait(*args, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(threads, "wait", waiting)
        call()
    assert caught.type is KeyboardInterrupt and ".results" in caught.value.__notes__[0]
    return caught.value.results


def test_one_endless_trial_holds_up_no_other_and_keeps_its_best_point(monkeypatch):
    masks, scheduler = [], chunks.Scheduler
    monkeypatch.setattr(chunks, "Scheduler", lambda *a: masks.append(a[2].missing) or scheduler(*a))
    starts = {"x": np.ones(TRIALS), "y": 1 / WEIGHTS}

    def run(**options):
        return jaxbfgs.minimize_batch(bowl, starts, (WEIGHTS,), **OPTIONS, **options)

    results = interrupted(monkeypatch, lambda: masks and masks[0].sum() == 1, run)
    others, last = np.arange(TRIALS) != ENDLESS, results[ENDLESS]
    chex.assert_trees_all_equal(results[others], run(only=others))
    assert last.status == Status.STOPPED and not last.success and last.nit > 1000
    assert last.fun == pytest.approx(bowl(last.x, 1e10)) and last.fun < 1


@pytest.mark.slow
@pytest.mark.parametrize("place", ["stages", "one kernel", "accelerator"])
def test_trials_that_were_not_begun_keep_their_starts_and_can_go_on(place, monkeypatch):
    seen, inputs, key = [], chunks._Chunks.inputs, jax.random.key(0)

    def slow(self, chunk):
        seen.append(time.sleep(0.3 * (len(seen) > 3)))
        return inputs(self, chunk)

    def run(**options):
        engine = {"stages": "sequence"}.get(place, "fused")
        return jaxbfgs.random_trials(
            key, lambda x: (x @ x - 1) ** 2, 2, 20_000, engine=engine, **options
        )

    if place == "accelerator":
        monkeypatch.setattr("jaxbfgs._batch.run.on_cpu", lambda: False)
    with monkeypatch.context() as patch:
        patch.setattr(chunks._Chunks, "inputs", slow)
        results = interrupted(monkeypatch, lambda: len(seen) > 4, run)
    stopped, unrun = results.status == Status.STOPPED, np.flatnonzero(results.nfev == 0)
    assert 0 < len(unrun) <= stopped.sum() < 20_000 and (results.success == ~stopped).all()
    assert np.isnan(results[unrun].fun).all() and results.best().fun < 1e-8
    np.testing.assert_array_equal(results[unrun].x, jaxbfgs.trial_inputs(key, 2, unrun).x0)
    if place == "stages":
        assert run(warm_start=results).fun.max() < 1e-8


def test_one_run_keeps_its_best_point():
    def callback(seen):
        values.append(seen.fun)
        if seen.nit == 3:
            raise KeyboardInterrupt

    values = []
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxbfgs.minimize(bowl, {"x": 1.0, "y": 1.0}, (30.0,), callback=callback)
    result = caught.value.results
    assert result.status == Status.STOPPED and result.fun == values[-1] == bowl(result.x, 30.0)


def test_before_the_run_there_is_nothing_to_keep():
    def fun(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxbfgs.minimize_batch(fun, jnp.zeros(2))
    assert caught.value.results is None
