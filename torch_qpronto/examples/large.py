"""Systems with hundreds or thousands of levels, which are stored by their nonzeros."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.examples.example import Example
from torch_qpronto.examples.operators import TAU, ket, lowering, transmons
from torch_qpronto.model.constraints import Bounds
from torch_qpronto.model.convert import as_count
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Gate, StateTransfer


def cavity_cat(samples: int | None = 250, levels: int = 60, decay: bool = False) -> Example:
    """An even cat state in a cavity, made with the help of a dispersively coupled qubit.

    The cavity has `levels` levels, and α = 2. With `decay` both lose energy, and there is no goal.
    """
    levels = as_count(levels, "levels", 2)
    a, q = np.kron(lowering(levels), np.eye(2)), np.kron(np.eye(levels), lowering(2))
    drift = -TAU * (2.2 * a.T @ a @ q.T @ q + 0.002 * a.T @ a.T @ a @ a)
    drives = [a + a.T, 1j * (a.T - a), q + q.T, 1j * (q.T - q)]
    system = System(drift, drives, jumps=[0.1 * q, 0.03 * a] if decay else None)

    photons = np.arange(levels)
    cat = np.cumprod([1, *(2 / np.sqrt(photons[1:]))]) * (photons % 2 == 0)  # αⁿ / √n!
    target = StateTransfer(ket(0, 2 * levels), np.kron(cat / np.linalg.norm(cat), ket(0, 2)))
    limits = [Bounds(-3 * TAU, 3 * TAU)]
    problem = Problem(system, target, 1.0, samples=samples, constraints=limits)
    return Example(problem, options={} if decay else {"infidelity": 1e-4})


def spin_ring(samples: int | None = 0, spins: int = 10) -> Example:
    """A GHZ state on a ring of ten Ising spins, from all spins along x, by one transverse field.

    H = −Σ Z_i Z_{i+1} − u Σ X_i. With `samples=0` there are ten for each spin.
    """
    spins = as_count(spins, "spins", 3)
    states, sites = torch.arange(2**spins), torch.arange(spins)[:, None]
    z = 1.0 - 2 * (states >> sites & 1)
    drift = _sparse(states, states, -(z * z.roll(1, 0)).sum(0))
    flipped = (states ^ 1 << sites).flatten()
    field = _sparse(flipped, states.repeat(spins), -torch.ones(len(flipped)))

    ghz = np.zeros(2**spins)
    ghz[[0, -1]] = math.sqrt(0.5)
    target = StateTransfer(np.full(2**spins, 2 ** (-spins / 2)), ghz)
    samples = 10 * spins if samples == 0 else samples
    problem = Problem(System(drift, [field]), target, spins / 2, samples=samples)
    return Example(problem, partial(_ramp, spins / 2), {"infidelity": 1e-6})


def coupled_cnot(samples: int | None = 200, decay: bool = True) -> Example:
    """A CNOT between two coupled five-level transmons that decay: 16 density matrices of 25 levels.

    Without `decay` it is four kets.
    """
    drift, (a, b) = transmons([0.7 / TAU, -0.7 / TAU], -1.5 / TAU, 5, 0.2 / TAU)
    system = System(TAU * drift, [a + a.T, b + b.T], jumps=[0.02 * a, 0.02 * b] if decay else None)
    gate = Gate(np.eye(4)[[0, 1, 3, 2]], subspace=[0, 1, 5, 6])
    problem = Problem(system, gate, 30.0, samples=samples, constraints=[Bounds(-1, 1)])
    return Example(problem, np.full((samples or 1, 2), 0.02))


def _sparse(rows: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    return torch.sparse_coo_tensor(torch.stack([rows, columns]), values, check_invariants=True)


def _ramp(duration: float, t: float) -> float:
    return 2 * (1 - t / duration)
