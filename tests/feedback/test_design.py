"""Designs whose optima are known, each judged by python-control."""

import pickle

import control
import cvxpy
import jax
import numpy as np
import pytest
import scipy.optimize

from benchmarks.feedback import (
    PLANTS,
    abscissa,
    exact_peak,
    flat_loop,
    in_mixed_units,
    nearby,
    norm,
)
from jaxbfgs.feedback import Controller, DesignStatus, Plant, design, hinf_norm


def first_order(a, b=1.0, effort=1.0):
    """``x' = a x + w + b u`` and ``z = (x, effort u)``. Under ``u = -k x`` the peak is at zero."""
    return Plant(A=a, B1=1, B2=b, C1=[[1], [0]], C2=1, D12=[[0], [effort]])


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_the_least_known_norm_is_met_in_mixed_units(name, data):
    matrices = data("compleib.json")[name]
    best = matrices.pop("norm")
    found = design(in_mixed_units(Plant(**matrices), np.random.default_rng(0)))
    assert found.success and found.norm == pytest.approx(best, rel=0.01)
    assert (found.status == DesignStatus.GAINS_GROWING) == (name in ("AC3", "AC11"))


def test_state_feedback_meets_its_convex_program():
    rng = np.random.default_rng(0)
    A, B1, B2 = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 1))
    plant = Plant(A=A, B1=B1, B2=B2, C1=np.eye(4, 3), C2=np.eye(3), D12=np.eye(4)[:, 3:])
    X, Y, level = cvxpy.Variable((3, 3), PSD=True), cvxpy.Variable((1, 3)), cvxpy.Variable()
    flow, errors = A @ X + B2 @ Y, plant.C1 @ X + plant.D12 @ Y
    bounded_real = cvxpy.bmat(
        [
            [flow + flow.T, B1, errors.T],
            [B1.T, -level * np.eye(2), plant.D11.T],
            [errors, plant.D11, -level * np.eye(4)],
        ]
    )
    cvxpy.Problem(cvxpy.Minimize(level), [bounded_real << 0]).solve(cvxpy.CLARABEL)
    found = design(plant, key=jax.random.key(1), starts=5)
    assert found.norm == pytest.approx(level.value, rel=1e-3)
    assert found.norm == pytest.approx(norm(plant, found.gain), rel=1e-6)
    assert found.abscissa == pytest.approx(abscissa(plant, found.gain))


def test_full_order_meets_hinfsyn_with_a_feedthrough(monkeypatch):
    A, B, C = [[0, 1], [2, -0.3]], [[0, 0, 0], [1, 0, 1]], [[1, 0], [0, 0], [1, 0]]
    plant = control.ss(A, B, C, [[0, 0, 0], [0, 0, 1], [0, 1, 0.7]])
    lead = control.feedback(control.tf([-20, -20], [1, 5]), 0.7)  # which acts through the D22
    with monkeypatch.context() as changed:  # which would make a new system a discrete one
        changed.setitem(control.config.defaults, "control.default_dt", True)
        found = design(plant, 2, nmeas=1, ncon=1, starts=5, start=lead)
    assert found.controller.isctime(strict=True)
    loop = plant.lft(found.controller, 1, 1)
    assert found.controller.nstates == 2 and loop.poles().real.max() < 0
    assert found.norm < control.linfnorm(plant.lft(control.ss(lead), 1, 1))[
        0
    ] and found.norm == pytest.approx(control.linfnorm(loop)[0], rel=1e-5)
    assert found.norm == pytest.approx(control.hinfsyn(plant, 1, 1)[2], rel=1e-3)


@pytest.mark.slow
@pytest.mark.core
def test_each_ending_on_a_plant_of_first_order():
    with jax.enable_x64(False):
        finite = design(first_order(-2.0))  # sqrt(1 + k^2) / (2 + k) is least at k = 1/2
    assert finite.certified and finite.norm == pytest.approx(0.2**0.5, rel=1e-9)
    assert finite.gain.dtype == np.float64 and pytest.approx(-0.5, abs=1e-3) == finite.controller.D
    assert "CERTIFIED" in repr(pickle.loads(pickle.dumps(finite)))

    endless = design(first_order(1.0))  # sqrt(1 + k^2) / (k - 1) falls toward 1
    assert (
        endless.status == DesignStatus.GAINS_GROWING and endless.success and not endless.certified
    )
    assert 1 < endless.norm < 1.001 and -1e5 < endless.gain < -1e3
    free = design(first_order(1.0, effort=0.0))  # 1 / (k - 1) falls toward 0
    assert free.status == DesignStatus.GAINS_GROWING and 0 < free.norm < 1e-6

    hopeless = design(first_order(0.5, b=0.0))
    assert hopeless.status == DesignStatus.UNSTABLE and not hopeless.success
    assert (
        hopeless.abscissa == 0.5 and hopeless.norm == np.inf and "higher order" in hopeless.message
    )
    assert not design(first_order(0.0, b=0.0)).success

    cut = design(first_order(-2.0), start=-3.0, starts=1, maxiter=0)
    assert cut.status == DesignStatus.UNCERTIFIED and cut.gain == pytest.approx(-3)


@pytest.mark.slow
def test_one_controller_for_two_plants_with_zeros_and_bounds():
    def plant(a, feedthrough):
        errors = {"C1": np.eye(4, 2), "D12": np.eye(4, 2, -2), "D22": feedthrough * np.eye(2)}
        return Plant(A=[[a, 1], [-0.5, -a]], B1=np.eye(2), B2=np.eye(2), C2=np.eye(2), **errors)

    def worst(diagonal):
        return max(norm(each, np.diag(diagonal)) for each in plants)

    plants = [plant(0.3, 0.0), plant(-0.8, 0.1)]
    found = design(plants, pattern=np.eye(2), max_gain=1.5, starts=5)
    best = scipy.optimize.minimize(
        worst, [-1, -1.4], method="Nelder-Mead", bounds=[(-1.5, 1.5)] * 2
    )
    assert found.certified and found.norm == pytest.approx(worst(np.diag(found.gain)), rel=1e-6)
    assert found.norm == pytest.approx(best.fun, rel=1e-4)
    assert found.gain[0, 1] == found.gain[1, 0] == 0 and np.abs(found.gain).max() == pytest.approx(
        1.5
    )


P, SYSTEM = first_order(1.0), control.ss(-1, [[1, 1]], [[1], [1]], 0)
BAD = {
    r"B2 has shape \(2, 1\).*A has 1 states": lambda: Plant(A=1, B1=1, B2=[[1], [1]], C1=1, C2=1),
    r"D12 has shape \(1, 2\).*errors by controls": lambda: Plant(
        **P.matrices() | {"D12": [[0, 1]]}
    ),
    "C2 must be a matrix; got shape": lambda: Plant(**P.matrices() | {"C2": [1]}),
    "A holds NaN": lambda: first_order(np.nan),
    "A must be a matrix of real": lambda: first_order(1j),
    "plant must be a feedback.Plant": lambda: design(P.matrices()),
    "at least one plant": lambda: design([]),
    r"plant\[1\] is in discrete time": lambda: design([P, SYSTEM.sample(0.1)], nmeas=1, ncon=1),
    "nmeas must count": lambda: design(SYSTEM),
    "ncon must count.*fewer than the 2": lambda: design(SYSTEM, nmeas=1, ncon=2),
    "Leave out nmeas": lambda: design(P, nmeas=2),
    "order must be an integer": lambda: design(P, 1.5),
    "starts must be an integer": lambda: design(P, starts=0),
    "key must be one random key": lambda: design(P, key="a"),
    r"pattern has shape \(1, 1\). It must be \(2, 2\)": lambda: design(P, 1, pattern=1),
    "hold every gain at zero": lambda: design(P, pattern=0),
    "max_gain must be a positive": lambda: design(P, max_gain=-1),
    "start has an entry that": lambda: design(P, max_gain=1, start=-2),
    "no higher order": lambda: design(P, start=Controller(-1, 1, 1, 0)),
    "start is in discrete time": lambda: design(P, 1, start=control.tf(1, [1, 0.5], True)),
    "I - D22 K is singular": lambda: design(Plant(**P.matrices() | {"D22": 1}), start=1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


@pytest.mark.parametrize("seed", range(3))
def test_the_norm_of_a_designed_loop_is_never_too_low(seed):
    """An optimized loop is nearly flat, and its high gains leave its Hamiltonian no digits."""
    rng = np.random.default_rng(seed)
    found, loop = flat_loop(rng)
    assert found.norm == pytest.approx(exact_peak(*loop), rel=1e-6)
    for copy in nearby(loop, rng, 20):
        assert hinf_norm(*copy) >= exact_peak(*copy) * (1 - 1e-6)
