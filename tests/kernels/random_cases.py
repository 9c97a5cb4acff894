"""Random problems with a replay of their own, on which kernels are compared with torch."""

from dataclasses import dataclass

import numpy as np
import torch
from device_replay import (
    ket_infidelity,
    lindblad,
    process_infidelity,
    propagators,
    random_hermitian,
    random_kets,
    random_matrix,
    schroedinger,
)

import torch_qpronto as qp


@dataclass
class Case:
    kind: str
    levels: int
    kets: int
    inputs: int
    samples: int
    step: float = 0.4

    def draw(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        n, sparse = self.levels, rng.random() < 0.5
        band = abs(np.subtract.outer(range(n), range(n))) <= (1 if sparse else n)
        real = rng.random() < 0.3

        def operator():
            matrix = random_hermitian(rng, n) * band
            return matrix.real if real else matrix

        self.drifts = [operator() for _ in range(3 if self.kind == "ensemble" else 1)]
        self.operators = np.array([operator() for _ in range(self.inputs)])
        self.jumps = [0.2 * random_matrix(rng, n)] if self.kind == "decay" else []
        if self.kind == "leaky":
            self.drifts[0] = self.drifts[0] - 0.05j * np.diag(np.arange(n))
        self.initial, self.final = (random_kets(rng, n, self.kets) for _ in range(2))
        self.guess = 0.5 * rng.normal(size=(self.samples, self.inputs))
        return self

    def system(self):
        drift, operators = self.drifts[0], torch.tensor(self.operators + 0j)
        if self.kind == "ensemble":
            return qp.Ensemble(qp.System(np.array(self.drifts), operators))
        if self.kind == "function":
            return qp.System.from_function(
                lambda u, t: torch.tensor(drift) + torch.tensordot(u.sin() + 0j, operators, 1),
                self.inputs,
            )
        functions = {
            "nonlinear": lambda u, t: u.sin(),
            "carrier": lambda u, t: (u + 0.3 * u * u.roll(1)) * (0.7 * t).cos(),
        }
        more = {"coefficients": functions.get(self.kind), "inputs": self.inputs}
        hermitian = self.kind != "leaky"
        return qp.System(drift, operators, jumps=self.jumps or None, hermitian=hermitian, **more)

    def problem(self, phase="free", **parts):
        target = qp.StateTransfer(self.initial, self.final, phase)
        duration = self.step * self.samples
        return qp.Problem(self.system(), target, duration, samples=self.samples, **parts)

    def replay(self, controls):
        controls = np.sin(controls) if self.kind in ("nonlinear", "function") else controls
        errors = []
        for drift in self.drifts:
            make, score = (schroedinger, ket_infidelity)
            if self.jumps:
                make, score = (lambda *terms: lindblad(*terms, self.jumps)), process_infidelity
            whole = propagators(make(drift, self.operators), controls, self.step * self.samples)
            errors.append(score(whole[-1], self.initial, self.final))
        return np.mean(errors)


def random_parts(rng, case):
    costs = [qp.Effort(0.05), qp.Population([0], 0.1), qp.Smoothness(0.01)]
    limits = [qp.Bounds(-1.0, 0.8), qp.SlewLimit(2.0), qp.ZeroEnds()]
    limits += [qp.PopulationLimit([0], lambda t: 1.0 if t < 0.5 else 0.6)]
    limits += [qp.AmplitudeLimit(0.9)] * (case.inputs > 1)
    return {
        "costs": [part for part in costs if rng.random() < 0.5],
        "constraints": [part for part in limits if rng.random() < 0.3],
        "phase": "fixed" if rng.random() < 0.3 and case.kind != "decay" else "free",
    }


def assert_same_steps(ours, theirs):
    close = {"rtol": 1e-5, "atol": 1e-9}
    assert ours.history.newton.equal(theirs.history.newton)
    torch.testing.assert_close(ours.history.step_size, theirs.history.step_size, **close)
    torch.testing.assert_close(ours.history.cost, theirs.history.cost, **close)
    torch.testing.assert_close(ours.history.dg, theirs.history.dg, rtol=1e-4, atol=1e-9)
    assert ours.status.equal(theirs.status)
