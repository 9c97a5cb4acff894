"""A Hamiltonian that depends on t: its integration, and the replay that checks it."""

import warnings

import numpy as np
import pytest
import torch
from closed_cases import assert_close, unoptimised, wave
from device_replay import FLIP, X, Z
from scipy.integrate import solve_ivp

import torch_qpronto as qp

DURATION, SAMPLES = 4.0, 8


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", qp.ReplayWarning)
        yield


def carried(substeps, carrier=lambda t: torch.cos(4 * t)):
    system = qp.System(2 * Z, [X], coefficients=lambda u, t: u * carrier(t), inputs=1)
    return qp.Problem(system, FLIP, DURATION, samples=SAMPLES, substeps=substeps)


def exact_state(controls, carrier=lambda t: np.cos(4 * t)):
    psi, step = np.array([1, 0j]), DURATION / SAMPLES
    for j, u in enumerate(np.asarray(controls)[:, 0]):
        psi = solve_ivp(
            lambda t, psi, u=u: -1j * (2 * Z + u * carrier(t) * X) @ psi,
            (j * step, (j + 1) * step),
            psi,
            "DOP853",
            rtol=1e-12,
            atol=1e-13,
        ).y[:, -1]
    return psi


def test_error_falls_at_fourth_order(fixed_grids):
    exact = exact_state(wave(SAMPLES))
    errors = [
        np.linalg.norm(unoptimised(carried(count), wave(SAMPLES)).states[-1, :, 0].numpy() - exact)
        for count in (4, 8)
    ]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


def test_a_carrier_in_step_with_the_samples_is_noticed():
    frequency = 4 * np.pi * SAMPLES / DURATION
    solution = unoptimised(carried(1, lambda t: torch.cos(frequency * t)), wave(SAMPLES))
    exact = exact_state(wave(SAMPLES), lambda t: np.cos(frequency * t))
    assert float(solution.infidelity) == pytest.approx(abs(exact[0]) ** 2, rel=0.01)


def test_a_function_that_ignores_t_is_exact_without_substeps():
    solution = unoptimised(carried(1, lambda t: 1 + 0 * t), wave(SAMPLES))
    assert_close(solution.states[-1, :, 0], exact_state(wave(SAMPLES), lambda t: 1), 1e-11)


@pytest.mark.parametrize("form", ["coefficients", "from_function"])
def test_drift_that_depends_on_time_with_a_batch_of_durations(form):
    # Z commutes with itself at all times, so the phase is the integral of t³ + u.
    system = qp.System(0 * Z, [Z, Z], coefficients=lambda u, t: [t**3, u[0]], inputs=1)
    if form == "from_function":
        system = qp.System.from_function(lambda u, t: (t**3 + u[0]) * torch.tensor(Z), inputs=1)
    durations = np.array([1.0, 2.0])
    solution = unoptimised(qp.Problem(system, FLIP, durations, samples=SAMPLES), wave(SAMPLES))
    phases = durations**4 / 4 + durations * wave(SAMPLES).mean()
    assert_close(solution.states[:, -1, 0, 0], np.exp(-1j * phases))


def test_a_replay_that_never_settles_says_so():
    problem = carried(1, lambda t: 300 * torch.cos(3e6 * t))
    with pytest.warns(qp.ReplayWarning, match="rotating frame"):
        unoptimised(problem, wave(SAMPLES))
