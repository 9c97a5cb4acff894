"""The objects in tests/data/released-*.pickle, which each release wrote by running this file.

Those files are never written again. Pickles name the functions here, so they keep their names.
"""

import math
import pickle
from pathlib import Path

import numpy as np
import torch

import torch_qpronto as qp

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1.0])
FLIP = qp.StateTransfer([1, 0], [0, 1])


def path_of(version):
    return Path(__file__).parent / "data" / f"released-{version}.pickle"


def envelope(t):
    return 1 + math.sin(t) / 2


def saturated(u, t, p):
    return p["gain"] * u.tanh()


def hamiltonian(u, t):
    return torch.tensor(Z) / 4 + u[0] * torch.tensor(X) / 2


def excited(psi, u, t):
    return psi[1].abs().square().sum() * u.square().sum() / 20


def ground(psi):
    return psi[0].abs().square().sum()


def build(detuning):
    system = qp.System(detuning * torch.tensor(Z), [X / 2])
    return qp.Problem(system, FLIP, 3.0, samples=6, costs=[qp.Effort(0.05)])


def problems():
    qubit, effort = qp.System(Z / 4, [X / 2, Y / 2]), [qp.Effort(0.05)]
    lower = np.diag([1, math.sqrt(2)], 1)
    transmon = qp.System(np.diag([0, 0, -2.0]), [lower + lower.T, 1j * (lower - lower.T)])
    decaying = qp.System(Z / 4, [X / 2], jumps=[[[0, 0.1], [0, 0]]])
    gain = {"gain": torch.tensor(2.0, dtype=torch.float64)}
    saturating = qp.System(Z / 4, [X / 2], coefficients=saturated, inputs=1, parameters=gain)
    ensemble = qp.Ensemble(qp.System(np.multiply.outer([0.1, 0.3], Z), [X / 2]), [0.25, 0.75])
    costs = [qp.Effort(matrix=np.eye(2) / 20), qp.Population([2], envelope), qp.Smoothness(0.01)]
    limits = [qp.Bounds(-1, envelope), qp.AmplitudeLimit(1.2), qp.SlewLimit(3.0), qp.ZeroEnds()]
    limits.append(qp.PopulationLimit([2], 0.1))
    mixed = qp.StateTransfer(qp.Density(np.diag([0.9, 0.1])), qp.Density(np.diag([0.1, 0.9])))

    def sampled(system, target, costs=effort, **more):
        return qp.Problem(system, target, 3.0, samples=6, costs=costs, **more)

    return {
        "continuous": qp.Problem(qubit, FLIP, 3.0, costs=effort),
        "costs": sampled(transmon, qp.Gate(X, subspace=[0, 1]), costs),
        "limits": sampled(transmon, qp.StateTransfer([1, 0, 0], [0, 1, 0]), constraints=limits),
        "virtual-z": sampled(qubit, qp.Gate(X, phase="virtual-z")),
        "decay": sampled(decaying, mixed),
        "ensemble": sampled(ensemble, qp.Expectation([1, 0], Z)),
        "coefficients": sampled(saturating, FLIP, [*effort, qp.RunningCost(excited)]),
        "function": sampled(
            qp.System.from_function(hamiltonian, 1), qp.TerminalCost([1, 0], ground)
        ),
        "batch": sampled(qubit, FLIP).replace(duration=[2.0, 3.0]),
    }


def gaussian(t, p):
    return [p["height"] * (-((t - 1.5) ** 2)).exp()]


def later_problems():
    """With what release 0.2.0 added."""
    qubit, hop = qp.System(Z / 4, [X / 2]), np.eye(40, k=1)
    pair = qp.System(np.kron(Z, Z) / 2, [np.kron(X, np.eye(2)), np.kron(np.eye(2), X)])
    stages = qp.GaussianFilter(0.1), qp.Lowpass(0.1), qp.Response([0.9, 0.1], 0.125)
    line = qp.Line(*stages, qp.Crosstalk([[0.9]]), qp.Distortion(torch.tanh))
    worst = qp.Ensemble(qp.System(np.multiply.outer([0.1, 0.2, 0.3], Z), [X]), combine=qp.Tail(0.5))
    chain = qp.System(np.diag(np.arange(40.0)) / 9, [hop + hop.T])

    def sampled(system=qubit, target=FLIP, duration=3.0, **more):
        return qp.Problem(system, target, duration, samples=6, **more)

    return {
        "splines": sampled(basis=qp.Splines(4), line=line),
        "fourier": sampled(
            duration=qp.Free(3.0, 2, 4), basis=qp.Fourier(2), costs=[qp.Duration(0.1)]
        ),
        "matrix": sampled(basis=qp.Basis(np.eye(6, 3)), costs=[qp.Sensitivity(Z, 0.01)]),
        "shape": sampled(basis=qp.Shape(gaussian, {"height": qp.Free(1.0)})),
        "tail": sampled(worst, costs=[qp.Effort(qp.PerSample(np.full((6, 1), 0.01)))]),
        "entangler": sampled(pair, qp.PerfectEntangler()),
        "local": sampled(pair, qp.Gate(np.diag([1, 1, 1, -1]), phase="local")),
        "sparse": sampled(chain, qp.Expectation(np.eye(40)[0], -np.diag(np.arange(40.0)) / 40)),
    }


def objects():
    solved = {name: (problem, qp.solve(problem, starts=2)) for name, problem in problems().items()}
    for name, problem in later_problems().items():
        solved[name] = problem, qp.solve(problem, max_iterations=2)
    layer = qp.nn.OptimalPulse(build, starts=2, regulator=qp.Regulator("optimal"))
    records = []
    qp.solve(solved["costs"][0], max_iterations=1, callbacks=[records.append])
    pulse = solved["continuous"][1].best().pulse
    return solved | {
        "layer": (layer, layer(torch.tensor(0.25, dtype=torch.float64))),
        "pulse": (pulse, pulse(1.3)),
        "example": qp.examples.Example(solved["costs"][0]),
        "small": (records[0], qp.Integrator(), qp.Status.STALLED, qp.ReplayWarning("a"), qp.solve),
    }


if __name__ == "__main__":
    from released_objects import objects  # so that pickles name this module, and not __main__

    with path_of(qp.__version__).open("xb") as file:
        pickle.dump({name: pickle.dumps(each) for name, each in objects().items()}, file)
