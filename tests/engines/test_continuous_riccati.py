"""The continuous LQ solver, on problems with textbook answers."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_bvp
from scipy.linalg import expm

from torch_qpronto.engines.continuous.flow import Flow
from torch_qpronto.engines.continuous.integrator import Integrator
from torch_qpronto.engines.continuous.riccati import RiccatiSweep, Solved
from torch_qpronto.engines.continuous.segments import Segments
from torch_qpronto.linalg.blocks import Curvature
from torch_qpronto.linalg.interpolation import quadrature_weights
from torch_qpronto.linalg.lq.dynamics import Hessian

INTERVALS = 64
TIMES = np.linspace(0, 1, INTERVALS + 1)


def on_nodes(matrices):
    """From one constant for each member, per unit of time, to densities per interval."""
    matrices = torch.tensor(np.array(matrices, float))
    return matrices[:, None].expand(-1, INTERVALS + 1, *matrices.shape[1:]) / INTERVALS


def problem(inputs, control, state, terminal, cross=None, drift=None, pull=np.ones_like):
    """z' = z A + v B on [0, 1], with the linear cost ∫ pull(t) Σv dt."""
    steps = None if drift is None else torch.tensor(expm(drift / INTERVALS))
    steps = None if drift is None else steps.expand(len(inputs), INTERVALS, 1, -1, -1)
    shares = torch.tensor(quadrature_weights(INTERVALS) * INTERVALS)[None]
    flow = Flow(Integrator(rtol=1e-9), on_nodes(inputs), steps, Segments.of(steps), shares)
    hessian = Hessian(
        on_nodes(control),
        Curvature(torch.tensor(np.array(terminal, float))[:, None]),
        None if state is None else on_nodes(state)[:, :, None],
        None if cross is None else on_nodes(cross),
    )
    gradient = shares[..., None] * torch.tensor(pull(TIMES))[:, None] / INTERVALS
    return flow, hessian, gradient.expand(len(inputs), -1, len(inputs[0]))


def scalars(*values):
    return [[[value]] for value in values]


def test_gains_and_costate_match_the_hyperbolic_tangent():
    q, final = 9.0, 0.5
    feedback = RiccatiSweep(*problem(scalars(1), scalars(1), scalars(q), scalars(final))).feedback()
    offset = np.arctanh(final / 3)
    angles = 3 * (1 - TIMES) + offset
    assert abs(feedback.gains.flatten().numpy() - 3 * np.tanh(angles)).max() < 1e-7
    costate = np.cosh(offset) / np.cosh(angles) - 1
    assert abs(feedback.costates.flatten().numpy() - costate).max() < 1e-7


@pytest.mark.parametrize("effort", [1.0, 1e-4, 1e-10])
def test_a_thin_boundary_layer_costs_no_accuracy(effort):
    step = RiccatiSweep(*problem(scalars(1), scalars(effort), None, scalars(1))).step()
    assert abs(step.numpy() + 1 / (1 + effort)).max() < 1e-5


def test_only_members_past_their_conjugate_point_escape():
    """With Q = −ω², P = −ω tan ω(1 − t) escapes if ω exceeds π/2."""
    rates = [1.0, 1.56, 1.58, 5.0, 300.0]
    ones, zeros = scalars(*[1] * 5), scalars(*[0] * 5)
    parts = problem(ones, ones, scalars(*(-(rate**2) for rate in rates)), zeros)
    step = RiccatiSweep(*parts).step()
    assert Solved(*parts, step).definite.tolist() == [True, True, False, False, False]
    for member, rate in enumerate(rates[:2]):
        expected = -np.cos(rate * TIMES) / np.cos(rate)
        assert np.allclose(step[member, :, 0], expected, rtol=1e-5, atol=1e-5)


def test_an_indefinite_effort_has_no_minimum():
    parts = problem(scalars(1, 1), scalars(1, -1), None, scalars(1, 1))
    assert Solved(*parts, RiccatiSweep(*parts).step()).definite.tolist() == [True, False]


@pytest.mark.parametrize("decays", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_step_solves_the_boundary_value_problem(seed, decays):
    rng, size = np.random.default_rng(seed), 3
    inputs, cross = rng.normal(size=(2, 2, size)) * [[[1]], [[0.3]]]
    state, terminal = (root @ root.T for root in rng.normal(size=(2, size, size)))
    control = np.array([[1.0, 0.2], [0.2, 0.7]])
    drift = rng.normal(size=(size, size)) - 4 * np.eye(size) if decays else np.zeros((size, size))

    def best(t, y):
        return -np.linalg.solve(control, np.cos(3 * t) + cross @ y[:size] + inputs @ y[size:])

    def motion(t, y):
        z, costate, v = y[:size], y[size:], best(t, y)
        return np.vstack([drift.T @ z + inputs.T @ v, -drift @ costate - state @ z - cross.T @ v])

    def ends(first, last):
        return np.r_[first[:size], last[size:] - terminal @ last[:size]]

    truth = solve_bvp(motion, ends, TIMES, np.zeros((2 * size, len(TIMES))), tol=1e-8).sol(TIMES)
    given = [inputs], [control], [state], [terminal], [cross], drift if decays else None
    flow, hessian, gradient = problem(*given, pull=lambda t: np.cos(3 * t))
    step = RiccatiSweep(flow, hessian, gradient).step()
    assert abs(step[0].numpy() - best(TIMES, truth).T).max() < 1e-6
    assert abs(flow.response(step)[0].numpy() - truth[:size].T).max() < 1e-6
    assert torch.allclose(Solved(flow, hessian, gradient, step).solve(2 * gradient), 2 * step)


def test_the_open_loop_costate_matches_quadrature():
    flow, _, _ = problem(scalars(1), scalars(1), None, scalars(0), drift=np.array([[-5.0]]))
    costates = flow.costates(torch.tensor(np.sin(4 * TIMES))[None, :, None] / INTERVALS)
    expected = [quad(lambda s, t=t: np.exp(5 * (t - s)) * np.sin(4 * s), t, 1)[0] for t in TIMES]
    assert abs(costates.flatten().numpy() - expected).max() < 1e-8
