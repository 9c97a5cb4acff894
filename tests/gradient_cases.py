"""Small problems as functions of one number x, and their optimum's derivative at x = 0."""

import math

import pytest
import torch

import torch_qpronto as qp

X = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex128)
Y = torch.tensor([[0, -1j], [1j, 0]], dtype=torch.complex128)
Z = torch.tensor([[1, 0], [0, -1]], dtype=torch.complex128)
DOWN = torch.tensor([[0, 1], [0, 0]], dtype=torch.complex128)
LOWER = torch.diag(torch.tensor([1, math.sqrt(2)], dtype=torch.complex128), 1)
LADDER = torch.diag(torch.tensor([0, 0.2, -1.1], dtype=torch.complex128))
QUADRATURES = [(LOWER + LOWER.mH) / 2, 1j * (LOWER.mH - LOWER) / 2]
OUTPUTS = ("controls", "states", "cost", "infidelity")


def reals(*values):
    return torch.tensor(values, dtype=torch.float64)


def variable(value=0.0):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def rotation(angle, axis=X):
    return torch.matrix_exp(-0.5j * torch.as_tensor(angle)[..., None, None] * axis)


def qubit(system=None, target=None, duration=3.0, costs=None, samples=12, **rest):
    """Every part can be replaced. No symmetry is left, so the minimum is strict."""
    return qp.Problem(
        system or qp.System(0.3 * Z + 0.1 * X, [X / 2, Y / 2]),
        target or qp.StateTransfer([1, 0], [0.6, 0.8j]),
        duration,
        samples=samples,
        costs=[qp.Effort([0.05, 0.08])] if costs is None else costs,
        **rest,
    )


def qutrit(target=None, costs=(), drift=LADDER, **rest):
    target = target or qp.Gate(rotation(2.0), subspace=[0, 1])
    return qubit(qp.System(drift, QUADRATURES), target, 4.0, [qp.Effort(0.05), *costs], **rest)


def projections(solution):
    """One number for each output, which weighs all of its entries."""
    generator, found = torch.Generator().manual_seed(0), {}
    for name in (*OUTPUTS, "infidelities", "average_gate_fidelity", "z_angles"):
        if (value := getattr(solution, name)) is None:
            continue
        if solution.smooth and name in ("controls", "states"):  # at nodes that every grid has
            axis = -2 if name == "controls" else -3 - solution.mixed
            value = value.movedim(axis, 0)[:: (value.shape[axis] - 1) // 8]
        value = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
        weights = 0.5 + torch.rand(value.shape, dtype=torch.float64, generator=generator)
        found[name] = (weights * value).sum()
    return found


def by_autograd(build, **options):
    x = variable()
    solution = qp.solve(build(x), **options)
    slopes = {
        name: float(torch.autograd.grad(value, x, retain_graph=True)[0])
        for name, value in projections(solution).items()
    }
    return slopes, solution.detach()


def by_differences(build, guess, step=1e-4):
    """Each side is solved anew, from `guess` so that it ends in the same minimum."""
    tol = 1e-11 if guess.smooth else 1e-14
    after, before = (
        projections(qp.solve(build(reals(x)[0]), guess, tol=tol)) for x in (step, -step)
    )
    return {name: float(after[name] - before[name]) / (2 * step) for name in after}


def assert_matches_differences(build, tolerance=1e-5, step=3e-5, **options):
    slopes, solution = by_autograd(build, **options)
    assert solution.converged.all()
    assert abs(slopes["controls"]) > 1e-3
    expected = by_differences(build, solution, step)
    assert slopes == pytest.approx(expected, rel=tolerance, abs=1e-10)


def saturating(u, t, p):
    return torch.stack([p["gain"] * torch.tanh(u[0]), u[1] + 0.2 * u[0] * u[1]])


def carrier(u, t, p):
    return torch.stack([u[0] * torch.cos(p["frequency"] * t), u[1] + 0.1 * torch.sin(t)])


def driven(coefficients, **parameters):
    return qp.System(
        0.3 * Z, [X / 2, Y / 2], coefficients=coefficients, inputs=2, parameters=parameters or None
    )


def tilted(x):
    return rotation(0.3 + x, X + 0.5 * Y)


def dressed(x):
    return torch.matrix_exp(1j * (0.1 + x) * QUADRATURES[0])


def spread(x=0.0, **rest):
    return qp.Ensemble(qp.System(reals(0.1, 0.3, 0.6)[:, None, None] * (1 + x) * Z, [X, Y]), **rest)


def decaying(rate):
    return qp.System(0.3 * Z, [X / 2, Y / 2], jumps=[rate**0.5 * (DOWN + 0.2j * Z)])


def ramp(t):
    return 0.05 + 0.02 * math.sin(t)


BOTH_ENGINES = {
    "drift": lambda x, **rest: qubit(qp.System((0.3 + x) * Z + x * Y, [X / 2, Y / 2]), **rest),
    "operators": lambda x, **rest: qubit(qp.System(0.3 * Z, [(1 + x) * X, Y + x * Z]), **rest),
    "initial": lambda x, **rest: qubit(target=qp.StateTransfer(tilted(x)[:, 0], [0, 1]), **rest),
    "final": lambda x, **rest: qubit(
        target=qp.StateTransfer([0, 1], tilted(x)[:, 0], "fixed"), **rest
    ),
    "gate": lambda x, **rest: qubit(target=qp.Gate(tilted(1 + x)), **rest),
    "weights": lambda x, **rest: qubit(costs=[qp.Effort(reals(0.05, 0.08) * (1 + x))], **rest),
    "duration": lambda x, **rest: qubit(duration=3 + x, costs=[qp.Effort(ramp)], **rest),
    "parameters": lambda x, **rest: qubit(driven(saturating, gain=1.2 + x), **rest),
    "carrier": lambda x, **rest: qubit(driven(carrier, frequency=0.4 + x), duration=3 + x, **rest),
    "jump rate": lambda x, **rest: qubit(decaying(0.05 * (1 + x)), **rest),
    "ensemble weights": lambda x, **rest: qubit(spread(weights=[1 + x, 2 + 0 * x, 1 - x]), **rest),
    "virtual Z": lambda x, **rest: qutrit(
        qp.Gate(tilted(1 + x), [0, 1], "virtual-z"), drift=LADDER * (1 + x), **rest
    ),
    "batch": lambda x, **rest: qubit(
        qp.System((reals(0.2, 0.4)[:, None, None, None] + x) * Z, [X / 2, Y / 2]),
        duration=qp.PerProblem(reals(2.0, 2.5, 3.0) * (1 + x)),
        **rest,
    ),
}

SAMPLED = {
    "effort matrix": lambda x: qubit(costs=[qp.Effort(matrix=0.05 * (X * (0.2 + x) + X @ X).real)]),
    "weight function": lambda x: qubit(costs=[qp.Effort(lambda t: ramp(t) * (1 + x * t))]),
    "subspace": lambda x: qutrit(qp.Gate(rotation(2.0), dressed(x)[:, :2])),
    "population": lambda x: qutrit(costs=[qp.Population(dressed(x)[:, 2], 0.3 + x)]),
    "smoothness": lambda x: qutrit(costs=[qp.Smoothness(0.01 * (1 + x))]),
    "observable": lambda x: qubit(target=qp.Expectation([1, 0], Z + (0.4 + x) * X)),
    "density": lambda x: qubit(
        decaying(0.05),
        qp.StateTransfer(
            qp.Density((X @ X + (0.8 + x) * Z) / 2), qp.Density(X @ X / 2 + x * Y + X)
        ),
    ),
    "leaky drift": lambda x: qubit(
        qp.System(0.3 * Z - 0.05j * (1 + x) * DOWN.mH @ DOWN, [X, Y], hermitian=False)
    ),
    "decaying gate": lambda x: qubit(decaying(0.02 * (1 + x)), qp.Gate(tilted(1 + x))),
    "ensemble systems": lambda x: qubit(spread(x)),
    "long samples": lambda x: qubit(qp.System((4 + x) * Z, [X, Y]), samples=3),
    "one sample": lambda x: qubit(duration=3 + x, samples=1),
    "many samples": lambda x: qutrit(drift=LADDER * (1 + x), samples=150),
    "many samples of one input": lambda x: qubit(
        qp.System((0.5 + x) * Z, [Y + x * X]), None, 3 + x, [qp.Effort(0.05)], samples=100
    ),
    "many samples of a batch with decay": lambda x: qubit(
        qp.System(0.5 * Z, [reals(1, 2)[:, None, None] * (1 + x) * Y], jumps=[(0.2 + x) * DOWN]),
        costs=[qp.Effort(0.05)],
        samples=60,
    ),
    "many samples of two inputs": lambda x: qubit(
        qp.System((0.3 + x) * Z, [X / 2, (0.5 + x) * Y]), samples=250
    ),
    "many samples of nonlinear controls": lambda x: qubit(
        qp.System(
            (0.3 + x) * Z,
            [X / 2, Y / 2],
            coefficients=lambda u, t, p: torch.cat([p["gain"] * u.tanh(), u.square()]),
            inputs=1,
            parameters={"gain": 1.2 + x},
        ),
        costs=[qp.Effort(0.05)],
        samples=250,
    ),
    "many samples of an operator that is zero": lambda x: qubit(
        qp.System((0.3 + x) * Z, [X / 2 + Y, x * Y]), samples=100
    ),
    "small weights": lambda x: qubit(costs=[qp.Effort([1e-4, 2e-4])], duration=4 + x),
    "small unit of time": lambda x: qubit(
        qp.System(1e6 * (0.3 + x) * Z, [X / 2, Y / 2]), None, 3e-6, [qp.Effort([5e-8, 8e-8])]
    ),
    "closed over by coefficients": lambda x: qubit(
        driven(lambda u, t: saturating(u, t, {"gain": 1.2 + x}))
    ),
    "closed over by h": lambda x: qubit(
        qp.System.from_function(lambda u, t: (0.3 + x) * Z + u[0].sin() * X + u[1] * Y, 2)
    ),
    "closed over by a running cost": lambda x: qutrit(
        costs=[
            qp.RunningCost(lambda psi, u, t: (0.1 + x) * u[0] ** 2 * psi[2].abs().square().sum())
        ]
    ),
    "terminal cost's parameters": lambda x: qubit(
        target=qp.TerminalCost(
            [1, 0], lambda psi, p: (psi[1, 0] - p["aim"]).abs().square(), {"aim": 0.5j + 0.3 + x}
        )
    ),
    "no running cost, as many inputs as conditions": lambda x: qubit(
        duration=1 + x, costs=[], samples=1
    ),
}

# In each of these, the limit that depends on x is active.
LIMITED = {
    "bounds": lambda x: qubit(constraints=[qp.Bounds(-0.5 - x, 0.3 + x)]),
    "one-sided bound": lambda x: qubit(constraints=[qp.Bounds(upper=0.3 + x)]),
    "bound in time": lambda x: qubit(
        duration=3 + x, constraints=[qp.Bounds(lambda t: -0.3 - 0.1 * t, math.inf)]
    ),
    "pinned input": lambda x: qubit(
        constraints=[qp.Bounds(*(torch.stack([x * 0 + edge, 0.1 + x]) for edge in (-5, 5)))]
    ),
    "drift under bounds": lambda x: qubit(
        qp.System((0.3 + x) * Z, [X / 2, Y / 2]), constraints=[qp.Bounds(-0.45, 0.45)]
    ),
    "amplitude": lambda x: qubit(constraints=[qp.AmplitudeLimit(0.58 + x), qp.ZeroEnds()]),
    "slew": lambda x: qubit(duration=3 + x, constraints=[qp.SlewLimit(0.6 + x), qp.ZeroEnds()]),
    "population limit": lambda x: qutrit(constraints=[qp.PopulationLimit([2], 0.05 + x / 10)]),
    "limits by member": lambda x: qubit(
        constraints=[qp.AmplitudeLimit(reals(0.5, 0.55, math.inf)[:, None] + x)]
    ),
    "limited ensemble": lambda x: qubit(spread(x), constraints=[qp.Bounds(-0.25 + x, 0.25)]),
    "bounds without a running cost": lambda x: qubit(
        costs=[], constraints=[qp.AmplitudeLimit(0.3 + x)]
    ),
}
