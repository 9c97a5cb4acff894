"""Small problems with every kind of basis, line and free constant, and a replay in SciPy."""

import math

import numpy as np
import torch
from scipy.interpolate import BSpline
from scipy.linalg import expm
from scipy.special import ndtr

import torch_qpronto as qp

X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1.0]).astype(complex)
DOWN = np.array([[0, 1], [0, 0]], complex)
FLIP = qp.StateTransfer([1.0, 0.0], [0.0, 1.0])
MIXING = np.array([[1.0, 0.1], [-0.2, 0.9]])


def qubit(**options):
    return qp.System(0.3 * Z, [X / 2, Y / 2], **options)


def tuned(free=None, gains=1.0, **options):
    parameters = {"c": free or qp.Free(0.2), "gain": gains}

    def coefficients(u, t, p):
        return [p["gain"] * u[0], p["gain"] * u[1], torch.sin(p["c"])]

    return qp.System(
        0.3 * Z,
        [X / 2, Y / 2, Z],
        coefficients=coefficients,
        inputs=2,
        parameters=parameters,
        **options,
    )


def from_function(**options):
    x, y, z = map(torch.from_numpy, (X, Y, Z))

    def h(u, t, p):
        return (0.3 + p["c"] ** 2 * torch.cos(t)) * z + u[0] * x / 2 + torch.sin(u[1]) * y / 2

    return qp.System.from_function(h, 2, parameters={"c": qp.Free(0.2)}, **options)


def bump(t, p):
    envelope = p["height"] * torch.exp(-(((t - 2) / p["width"]) ** 2))
    return [envelope * torch.cos(p["phase"] * t), envelope * torch.sin(p["phase"] * t)]


def shape(**more):
    free = {"height": qp.Free(1.0), "width": qp.Free(1.5, 0.5, 3.0), "phase": qp.Free(0.3)}
    return qp.Shape(bump, free | more)


def compress(u):
    return u / (1 + 0.1 * (u * u).sum())


def running(psi, u, t, p):
    return 0.01 * (psi[1, 0].real * u[0] * p["k"] + 0.1 * t * u[1] ** 2 + 10 * (p["k"] - 0.4) ** 2)


def final(psi, p):
    wanted = torch.stack([torch.sin(p["tilt"]), torch.cos(p["tilt"])])
    return 1 - (wanted * psi[:, 0]).sum().abs() ** 2 + (p["tilt"] - 0.1) ** 2


def problem(system=None, target=FLIP, duration=4.0, samples=10, costs=(), **options):
    costs = [qp.Effort([0.01, 0.02]), *costs]
    return qp.Problem(system or qubit(), target, duration, samples=samples, costs=costs, **options)


def full_line(**options):
    stages = qp.Lowpass(0.1), qp.Distortion(compress), qp.Crosstalk(MIXING), qp.GaussianFilter(0.2)
    return qp.Line(*stages, **{"oversample": 2, "padding": (0.3, 0.5)} | options)


def timed(**options):
    costs = [qp.Duration(0.005), *options.pop("costs", ())]
    return problem(duration=qp.Free(4.0, 1.0, 8.0), costs=costs, **options)


def _own_costs():
    return [qp.RunningCost(running, {"k": qp.Free(0.5)})]


def _gain(u, p):
    return torch.tanh(p["gain"] * u) + 0.1 * (p["gain"] - 1) ** 2


def _shifted(u, t, p):
    return [u[0], u[1] - 0.1 * u[0], 0.1 - p["c"] / 2]


def _ramp(t, p):
    return [p["a"] + p["c"] * t.sin(), p["b"] * t - 0.2]


_SHIFT = {"c": qp.Free(0.3)}
LEAK = qp.Population([1], 0.01)
CASES = {
    "fourier": lambda: problem(basis=qp.Fourier(3)),
    "splines with pins": lambda: problem(basis=qp.Splines(6), constraints=[qp.ZeroEnds([0])]),
    "splines with limits": lambda: problem(
        basis=qp.Splines(5), constraints=[qp.AmplitudeLimit(0.85), qp.SlewLimit(0.3)]
    ),
    "dependent basis": lambda: problem(basis=qp.Basis(np.cos(np.outer(range(10), [0, 0.3, 0.3])))),
    "shape": lambda: problem(basis=shape(), costs=[LEAK]),
    "affine shape and constant": lambda: problem(
        qp.System(0.3 * Z, [X / 2, Y / 2, Z], coefficients=_shifted, inputs=2, parameters=_SHIFT),
        basis=qp.Shape(_ramp, {"a": qp.Free(0.7), "b": qp.Free(0.1), **_SHIFT}),
    ),
    "shape with bounds": lambda: problem(basis=shape(), constraints=[qp.Bounds(-0.7, 0.7)]),
    "constant": lambda: problem(tuned()),
    "constant with decay": lambda: problem(tuned(jumps=[0.1 * DOWN]), costs=[LEAK]),
    "constant in an ensemble": lambda: problem(qp.Ensemble(tuned(gains=[0.9, 1.1]))),
    "constants in costs": lambda: problem(
        target=qp.TerminalCost([1.0, 0.0], final, {"tilt": qp.Free(0.3)}), costs=_own_costs()
    ),
    "duration": lambda: timed(costs=[qp.Smoothness(0.001), LEAK, *_own_costs()]),
    "duration with limits": lambda: timed(
        constraints=[qp.SlewLimit(0.8), qp.ZeroEnds(), qp.Bounds(-1, 1)]
    ),
    "duration with a function": lambda: timed(
        system=from_function(jumps=[0.1 * DOWN]), substeps=8, basis=qp.Fourier(2)
    ),
    "duration with carriers": lambda: timed(basis=qp.Splines(2, 1, carriers=[0, 0.9])),
    "duration with a shape": lambda: timed(basis=shape()),
    "duration with a line": lambda: timed(line=full_line(padding=(0, 0))),
    "line": lambda: problem(line=full_line(), costs=[qp.Smoothness(0.001)]),
    "line with costs": lambda: problem(line=full_line(), costs=[LEAK, *_own_costs()]),
    "line with decay": lambda: problem(
        qubit(jumps=[0.1 * DOWN]), line=full_line(), basis=qp.Fourier(3)
    ),
    "line with a cap": lambda: problem(
        line=full_line(),
        constraints=[qp.PopulationLimit([1], qp.PerSample([0.1] * 5 + [1.0] * 5))],
    ),
    "uncertain line": lambda: problem(
        qp.Ensemble(qubit()),
        line=qp.Line(qp.Distortion(compress), qp.Response([[0.7, 0.2], [0.8, 0.3]], 0.3)),
    ),
    "uncertain line with all else": lambda: problem(
        qp.Ensemble(tuned(gains=[[0.9], [1.1]])),
        duration=qp.Free(4.0, 2.0, 6.0),
        costs=[LEAK, *_own_costs()],
        line=qp.Line(qp.Lowpass([0.2, 0.3, 0.4]), qp.Distortion(_gain, {"gain": qp.Free(1.0)})),
    ),
    "uncertain line of a function": lambda: problem(
        qp.Ensemble(from_function(jumps=[0.1 * DOWN])),
        qp.Gate(X, phase="virtual-z"),
        line=qp.Line(qp.GaussianFilter([0.2, 0.3]), padding=(0.2, 0.2)),
        basis=qp.Fourier(3),
    ),
    "constant in a line": lambda: problem(
        line=qp.Line(qp.Lowpass(0.2), qp.Distortion(_gain, {"gain": qp.Free(1.0, 0.5, 1.5)})),
        basis=shape(),
    ),
}


def guess(t):
    return [0.7 + 0.1 * math.sin(t), 0.1 * t - 0.2]


def splines(fractions, count, degree=3):
    knots = np.r_[[0] * degree, np.linspace(0, 1, count - degree + 1), [1] * degree]
    return BSpline.design_matrix(fractions, knots, degree).toarray()


def held(controls, duration, oversample, padding):
    """The played pulse on fine pieces, and their length."""
    length = duration / (len(controls) * oversample)
    counts = [math.ceil(time / length - 1e-9) for time in padding]
    return np.pad(np.repeat(controls, oversample, 0), (counts, (0, 0))), length


def gaussian(signal, length, sigma):
    lags = np.subtract.outer(*[np.arange(len(signal))] * 2) * length
    return (ndtr((lags + length / 2) / sigma) - ndtr((lags - length / 2) / sigma)) @ signal


def lowpass(signal, length, time_constant):
    value, decay, middles = np.zeros(signal.shape[1]), math.exp(-length / time_constant / 2), []
    for level in signal:
        middles.append(level + (value - level) * decay)
        value = level + (middles[-1] - level) * decay
    return np.array(middles)


def response(signal, length, taps, spacing):
    middles = (np.arange(len(signal)) + 0.5) * length
    pieces = [
        np.floor((middles - j * spacing) / length + 1e-9).astype(int) for j in range(len(taps))
    ]
    return sum(tap * signal[at] * (at >= 0)[:, None] for tap, at in zip(taps, pieces, strict=True))


def evolved(hamiltonian, signal, length, kets):
    """The kets at every edge."""
    path = [np.asarray(kets, complex)]
    for values in signal:
        path.append(expm(-1j * length * hamiltonian(values)) @ path[-1])
    return np.array(path)


def gate_infidelity(final, wanted):
    return 1 - abs(np.vdot(wanted, final) / wanted.shape[1]) ** 2
