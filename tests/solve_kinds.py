"""A small solve of each kind, for the tests of files, plots, chunks and checkpoints."""

import math

import numpy as np
import torch

import torch_qpronto as qp

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
DOWN, UP = np.eye(2)
LOWERING = np.outer(DOWN, UP)
FLIP = qp.StateTransfer(DOWN, UP)
QUBIT = qp.System(Z / 2, [X / 2, Y / 2])


def problem(system=QUBIT, target=FLIP, duration=3.0, **changes):
    arguments = {"samples": 12, "costs": [qp.Effort(0.01)]} | changes
    return qp.Problem(system, target, duration, **arguments)


def limited():
    lowering = np.diag([1, math.sqrt(2)], 1)
    drives = [(lowering + lowering.T) / 2, 1j * (lowering.T - lowering) / 2]
    constraints = [
        qp.Bounds(-1.0, [1.5, math.inf]),
        qp.AmplitudeLimit(lambda t: 1.2 + 0.05 * t),
        qp.SlewLimit(2.0),
        qp.ZeroEnds(),
        qp.PopulationLimit([2], 0.05),
    ]
    system = qp.System(np.diag([0, 0, -3.0]), drives)
    return problem(system, qp.Gate(X, subspace=[0, 1]), 5.0, constraints=constraints)


def _detuned(*detunings):
    return qp.System(np.multiply.outer(detunings, Z / 2), [X / 2, Y / 2])


def _phase_modulated():
    def quadratures(u, t):
        return torch.cat([u.cos(), u.sin()])

    return qp.System(Z / 2, [X / 2, Y / 2], coefficients=quadratures, inputs=1)


def _curve():
    return qp.Curve(lambda t: DOWN + t / 3 * (UP - DOWN), lambda t: [0.5, 0.1])


_DECAYING = qp.System(Z / 2, [X / 2, Y / 2], jumps=[0.2 * LOWERING])

# The arguments of `solve`, by name.
KINDS = {
    "plain": lambda: {"problem": problem()},
    "float32": lambda: {"problem": problem(), "dtype": torch.float32},
    "paper": lambda: {"problem": problem(), "guess": _curve(), "method": "paper"},
    "goal": lambda: {"problem": problem(costs=[]), "infidelity": 1e-9},
    "batch": lambda: {"problem": problem(_detuned(0.5, 1.0), duration=[[2.0], [3.0]])},
    "continuous": lambda: {"problem": problem(samples=None)},
    "limited": lambda: {"problem": limited()},
    "virtual-z": lambda: {"problem": problem(target=qp.Gate(X, phase="virtual-z"))},
    "ensemble": lambda: {"problem": problem(qp.Ensemble(_detuned(0.8, 1.0, 1.2)))},
    "nonlinear": lambda: {"problem": problem(_phase_modulated(), duration=4.0)},
    "open gate": lambda: {"problem": problem(_DECAYING, qp.Gate(X))},
    "traceless": lambda: {"problem": problem(target=qp.StateTransfer(*map(qp.Density, (Z, X))))},
    "expectation": lambda: {"problem": problem(_DECAYING, qp.Expectation(DOWN, Z))},
}


def solve_kind(name, **options):
    return qp.solve(**({"starts": 3} | KINDS[name]() | options))


def assert_same_result(solution, expected):
    """The same path to the same pulses, to rounding or to the integration tolerance."""
    tolerance = 1e-3 if expected.cost.dtype == torch.float32 else 1e-5 if expected.smooth else 1e-8
    close = {"rtol": 0, "atol": tolerance}
    assert torch.equal(solution.status, expected.status)
    torch.testing.assert_close(solution.cost, expected.cost, **close)
    if expected.cost.dtype == torch.float64:
        assert torch.equal(solution.iterations, expected.iterations)
        torch.testing.assert_close(solution.history.cost, expected.history.cost, **close)
        torch.testing.assert_close(
            solution.controls, expected.controls, rtol=0, atol=1e3 * tolerance
        )
