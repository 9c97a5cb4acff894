"""Random sampled problems, each with a twin that is written from the formulas alone.

The twin multiplies `torch.matrix_exp`s in a plain loop, so that autograd gives its exact gradient
and Hessian. It shares no arithmetic with the package.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch

import torch_qpronto as qp


def complex_normal(rng, *shape):
    return torch.from_numpy(rng.normal(size=shape) + 1j * rng.normal(size=shape))


def hermitian(rng, *shape):
    matrix = complex_normal(rng, *shape, shape[-1])
    return (matrix + matrix.mH) / (2 * shape[-1] ** 0.5)


def unitary(rng, size):
    return torch.linalg.qr(complex_normal(rng, size, size)).Q


def density(rng, size):
    root = complex_normal(rng, size, size)
    return root @ root.mH / root.abs().square().sum()


def bent(u):
    return torch.sin(u) + 0.3 * u * u.flip(0)


def carried(u, t):
    return bent(u) * torch.cos(2 * t) + 0.2 * t


def running_cost(state, u, t):
    """Couples state, input and time. `state` is kets or density matrices."""
    entry = state.flatten()[-1]
    return 0.2 * (entry.real * u.sum() + entry.imag.square() * (1 + t) + u.pow(4).sum())


def terminal_cost(state):
    first, last = state.flatten()[0], state.flatten()[-1]
    return first.abs() ** 4 + torch.sin(last.real) + (first * last).imag


@dataclass
class Twin:
    """`problem` is for the package, and `cost` is the same thing by hand."""

    target: str = "free"  # fixed, gate, virtual-z, expectation, user or density
    controls: str = "linear"  # bent, carried or function
    costs: tuple = ("effort",)  # matrix, population, user, smoothness
    decay: str = ""  # jumps or drift
    levels: int = 3
    kets: int = 1
    inputs: int = 2
    samples: int = 7
    substeps: int = 1
    duration: float = 1.5
    systems: int = 1
    degenerate: bool = False
    seed: int = 0

    def __post_init__(self):
        rng, n, k = np.random.default_rng(self.seed), self.levels, self.kets
        self.drift = hermitian(rng, self.systems, n)
        if self.degenerate:
            self.drift = torch.diag(torch.arange(n) // 2).to(self.drift).expand(self.systems, n, n)
        self.operators = hermitian(rng, self.inputs, n)
        self.jumps = 0.3 * complex_normal(rng, 2 * (self.decay == "jumps"), n, n)
        if self.decay == "drift":
            self.drift = self.drift - 0.8j * density(rng, n)
        self.mixture = torch.from_numpy(rng.dirichlet(np.ones(self.systems)))
        self.initial, self.final = unitary(rng, n)[:, :k], unitary(rng, n)[:, :k]
        self.gate, self.observable = unitary(rng, k), hermitian(rng, n)
        self.rho, self.sigma = density(rng, n), density(rng, n)
        self.avoided = unitary(rng, n)[:, :1]
        self.matrix = density(rng, self.inputs).real
        self.pulse = torch.from_numpy(rng.normal(size=(self.samples, self.inputs)))
        self.mixed = self.decay == "jumps" or self.target == "density"
        self.qubits = k.bit_length() - 1 if self.target == "virtual-z" else 0
        self.dt = self.duration / self.samples

    @functools.cached_property
    def problem(self):
        costs = {
            "effort": lambda: qp.Effort(lambda t: 0.05 * (1 + t)),
            "matrix": lambda: qp.Effort(matrix=self.matrix),
            "population": lambda: qp.Population(self.avoided, lambda t: 2 - math.cos(t), [0]),
            "user": lambda: qp.RunningCost(running_cost),
            "smoothness": lambda: qp.Smoothness(0.01),
        }
        targets = {
            "free": lambda: qp.StateTransfer(self.initial, self.final),
            "fixed": lambda: qp.StateTransfer(self.initial, self.final, "fixed"),
            "gate": lambda: qp.Gate(self.gate, self.initial),
            "virtual-z": lambda: qp.Gate(self.gate, self.initial, "virtual-z"),
            "expectation": lambda: qp.Expectation(self.initial, self.observable),
            "user": lambda: qp.TerminalCost(self.initial, terminal_cost),
            "density": lambda: qp.StateTransfer(qp.Density(self.rho), qp.Density(self.sigma)),
        }
        return qp.Problem(
            self._system(),
            targets[self.target](),
            self.duration,
            samples=self.samples,
            substeps=self.substeps,
            costs=[costs[name]() for name in self.costs],
        )

    def _system(self):
        drift = self.drift if self.systems > 1 else self.drift[0]
        shared = {"jumps": self.jumps, "hermitian": self.decay != "drift", "inputs": self.inputs}
        if self.controls == "function":
            system = qp.System.from_function(
                lambda u, t, p: p["pick"] * self.hamiltonians(u, t)[0],
                parameters={"pick": self._gains() if self.systems > 1 else 1.0},
                **shared,
            )
        else:
            coefficients = None if self.controls == "linear" else self.amplitudes
            system = qp.System(drift, self.operators, coefficients=coefficients, **shared)
        return qp.Ensemble(system, self.mixture) if self.systems > 1 else system

    def _gains(self):
        return 1 + 0.1 * torch.arange(self.systems, dtype=torch.float64)

    def amplitudes(self, u, t):
        if self.controls == "linear":
            return u
        return carried(u, t) if self.controls == "carried" else bent(u)

    def hamiltonians(self, u, t):
        """(systems, n, n)."""
        each = self.drift + (self.amplitudes(u, t)[:, None, None] * self.operators).sum(0)
        return self._gains()[:, None, None] * each[0] if self.controls == "function" else each

    def generators(self, u, t):
        """For kets, or for density matrices flattened by rows."""
        h = self.hamiltonians(u, torch.tensor(t, dtype=torch.float64))
        if not self.mixed:
            return -1j * h
        unit = torch.eye(self.levels, dtype=h.dtype)[None]
        h = h - 0.5j * (self.jumps.mH @ self.jumps).sum(0)
        refill = sum(torch.kron(jump, jump.conj()) for jump in self.jumps)
        return -1j * torch.kron(h.contiguous(), unit) + 1j * torch.kron(unit, h.conj()) + refill

    def step(self, u, sample):
        if self.controls != "carried":
            return torch.matrix_exp(self.dt * self.generators(u, 0.0))
        # The commutator-free Magnus method of Blanes and Moan.
        h, offset, matrices = self.dt / self.substeps, math.sqrt(3) / 6, []
        for part in range(self.substeps):
            middle = sample * self.dt + (part + 0.5) * h
            early, late = (self.generators(u, middle + sign * offset * h) for sign in (-1, 1))
            for share in (0.25 + offset, 0.25 - offset):
                matrices.append(torch.matrix_exp(h * (share * early + (0.5 - share) * late)))
        return functools.reduce(lambda total, matrix: matrix @ total, matrices)

    def start(self):
        size = self.levels ** (1 + self.mixed)
        return torch.eye(size, dtype=torch.complex128).expand(self.systems, size, size)

    def propagators(self, pulse):
        """(N + 1, systems, d, d)."""
        totals = [self.start()]
        for sample, u in enumerate(pulse):
            totals.append(self.step(u, sample) @ totals[-1])
        return torch.stack(totals)

    def states(self, propagators):
        """Kets (..., n, k), or density matrices (..., k, n, n)."""
        if not self.mixed:
            return propagators @ self.initial
        pure = torch.einsum("ai,bi->iab", self.initial, self.initial.conj())
        return channel(propagators, self.rho[None] if self.target == "density" else pure)

    def expectations(self, operator, states):
        if self.mixed:
            return torch.einsum("ab,...iba->...i", operator, states).real
        return (states.conj() * (operator @ states)).sum(-2).real

    def terminal(self, propagator, angles):
        """Each system's terminal cost."""
        state, k, wanted = self.states(propagator), self.kets, self.final
        if self.target == "expectation":
            return self.expectations(self.observable, state).sum(-1)
        if self.target == "user":
            return torch.stack([terminal_cost(each) for each in state])
        if self.target == "density":
            return squares(state[:, 0] - self.sigma) / (4 * squares(self.sigma))
        if self.target in ("gate", "virtual-z"):
            phases = torch.ones(1, dtype=torch.complex128)
            for angle in angles:
                phases = torch.kron(phases, torch.exp(1j * angle * torch.arange(2)))
            wanted = self.initial @ (phases[:, None] * self.gate)
        if self.mixed:
            pairs = torch.einsum("ai,bj->ijab", self.initial, self.initial.conj()).flatten(0, 1)
            images = channel(propagator, pairs).unflatten(1, (k, k))
            fidelity = torch.einsum("ai,eijab,bj->e", wanted.conj(), images, wanted).real / k**2
            return k * (1 - fidelity) / 2
        o = (wanted.conj() * state).sum((-1, -2)) / k
        if self.target == "fixed":
            return k * (1 - o.real) if self.decay else squares(state - wanted) / 2
        return ((k if self.decay else squares(state)) - k * (o.real**2 + o.imag**2)) / 2

    def best_angles(self, propagator):
        def cost(angles):
            return self.mixture @ self.terminal(propagator.detach(), angles)

        def slope(angles):
            return torch.autograd.functional.jacobian(cost, torch.from_numpy(angles)).numpy()

        if not self.qubits:
            return torch.zeros(0, dtype=torch.float64)
        grid = np.array(list(itertools.product(np.arange(-3.0, 3.1, 0.75), repeat=self.qubits)))
        first = min(grid, key=lambda angles: cost(torch.from_numpy(angles)))
        return torch.from_numpy(scipy.optimize.root(slope, first, tol=1e-14).x)

    def cost(self, pulse, propagators=None, angles=None):
        propagators = self.propagators(pulse) if propagators is None else propagators
        angles = self.best_angles(propagators[-1]) if angles is None else angles
        total, states = self.terminal(propagators[-1], angles), self.states(propagators)
        for sample, u in enumerate(pulse):
            t = (sample + 0.5) * self.dt
            for state in states[sample : sample + 2]:
                total = total + self.dt / 2 * self._rate(state, u, t)
        if "smoothness" in self.costs:
            total = total + 0.01 * pulse.diff(dim=0).square().sum() / (2 * self.dt)
        return self.mixture @ total

    def _rate(self, state, u, t):
        rate = 0
        if "effort" in self.costs:
            rate = rate + 0.05 * (1 + t) * (u @ u) / 2
        if "matrix" in self.costs:
            rate = rate + u @ self.matrix @ u / 2
        if "population" in self.costs:
            population = self.expectations(self.avoided @ self.avoided.mH, state)[:, 0]
            rate = rate + (2 - math.cos(t)) * population / 2
        if "user" in self.costs:
            rate = rate + torch.stack([running_cost(each, u, t) for each in state])
        return rate


def channel(superoperators, matrices):
    """(..., n², n²) applied to (count, n, n): (..., count, n, n)."""
    return (matrices.flatten(1) @ superoperators.mT).unflatten(-1, matrices.shape[1:])


def squares(matrices):
    return (matrices.real.square() + matrices.imag.square()).sum((-1, -2))
