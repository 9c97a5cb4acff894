"""A random problem's cost and limits in NumPy, sharing no code with the solver.

It replays a pulse, and lets SciPy's optimisers try to do better from there.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from benchmarks.campaign.problems import RandomProblem
from benchmarks.case import Array

FINE_PIECES = 32  # of a sample, where H depends on t
BROKEN = 1e-9  # the excess at which SciPy's pulse no longer counts


class Judge:
    """The states count on so many `nodes` in each sample, as they did for the solver."""

    def __init__(self, case: RandomProblem, nodes: int = 1) -> None:
        self.case, self.step, self.nodes = case, case.duration / case.samples, nodes
        self.shape = case.samples, len(case.operators)
        self.kets, self.mixed = case.initial.shape[1], len(case.jumps) > 0
        self.initial, self.final = case.initial, case.final
        self.drifts, self.operators = -1j * case.drifts, -1j * case.operators
        if self.mixed:  # on matrices flattened by rows, AρB is (A ⊗ Bᵀ) ρ
            self.initial, self.final = (np.kron(x, x.conj()) for x in (case.initial, case.final))
            (jump,) = case.jumps
            decay = np.kron(jump, jump.conj()) - _on_both_sides(jump.conj().T @ jump / 2)
            self.drifts = np.stack([_on_both_sides(drift) + decay for drift in self.drifts])
            self.operators = np.stack([_on_both_sides(operator) for operator in self.operators])

    def infidelity(self, pulse: Array) -> float:
        overlaps = self._overlaps(self._rollout(pulse)[0][-1])
        if self.mixed:
            return float(1 - overlaps.real.mean())
        fidelities = abs(overlaps) if self.case.phase == "free" else overlaps.real.clip(0)
        return float(1 - (fidelities**2).mean())

    def cost(self, flat: Array) -> tuple[float, Array]:
        """With its gradient."""
        case, pulse = self.case, flat.reshape(self.shape)
        states, steps, tangents = self._rollout(pulse, derivatives=True)
        overlaps, systems = self._overlaps(states[-1]), len(self.drifts)
        if self.mixed or case.phase == "fixed":
            share = 0.5 if self.mixed else 1.0
            costs, slopes = share * (1 - overlaps.real), np.full(systems, -share)
        else:
            costs, slopes = (1 - abs(overlaps) ** 2) / 2, -overlaps
        weights = np.full(len(states), case.avoidance * self.step / self.nodes)
        if self.nodes > 1:  # Simpson's rule
            weights *= (2 + 2 * (np.arange(len(states)) % 2)) / 3
        weights[[0, -1]] /= 2
        sources = np.zeros_like(states)
        sources[:, :, -1] = weights[:, None, None] * states[:, :, -1]
        total = self.kets * costs.mean() + np.vdot(sources, states).real / 2
        sources[-1] += (
            slopes[:, None, None] * self.final * self.kets / (systems * self.final.shape[1])
        )
        costate, gradient = sources[-1], case.effort * self.step * pulse
        for j in reversed(range(len(steps))):
            gradient[j // self.nodes] += np.einsum("sik,asik->a", costate.conj(), tangents[j]).real
            costate = steps[j].conj().swapaxes(1, 2) @ costate + sources[j]
        return total + case.effort * self.step * flat @ flat / 2, gradient.ravel()

    def slacks(self, flat: Array) -> Array:
        """Of the limits that are not bounds."""
        case, pulse = self.case, flat.reshape(self.shape)
        if case.kind == "amplitude":
            return case.limit**2 - (pulse**2).sum(1)
        if case.kind == "slew":
            rates = np.diff(pulse, axis=0).ravel() / self.step
            return np.concatenate([case.limit - rates, case.limit + rates])
        return case.limit - abs(self._rollout(pulse)[0][1:, 0, -1].ravel()) ** 2

    def slack_jacobian(self, flat: Array) -> Array:
        if self.case.kind != "population":  # at most quadratic, so that differences are exact
            rows = [self.slacks(flat + v) - self.slacks(flat - v) for v in np.eye(len(flat))]
            return np.stack(rows, 1) / 2
        states, steps, tangents = self._rollout(flat.reshape(self.shape), derivatives=True)
        response, rows = np.zeros((*self.shape, *self.initial.shape), complex), []
        for j in range(len(steps)):
            response = steps[j, 0] @ response
            response[j // self.nodes] += tangents[j, :, 0]
            rows.append(-2 * (states[j + 1, 0, -1].conj() * response[:, :, -1]).real)
        return np.moveaxis(np.stack(rows), -1, 1).reshape(-1, len(flat))

    def polished(self, pulse: Array, iterations: int) -> float:
        """The cost that L-BFGS-B or SLSQP reaches from `pulse`: infinite if it breaks a limit."""
        case, reach = self.case, np.full(self.shape, np.inf)
        if "bound" in case.kind:
            reach[:] = case.limit
        if case.kind == "slew":
            reach[[0, -1]] = 0
        general = case.kind in ("amplitude", "slew", "population")
        settings: dict[str, Any] = {"method": "L-BFGS-B", "options": {"ftol": 1e-15, "gtol": 1e-12}}
        if general:
            limits = {"type": "ineq", "fun": self.slacks, "jac": self.slack_jacobian}
            settings = {"method": "SLSQP", "constraints": limits, "options": {"ftol": 1e-14}}
        settings["options"]["maxiter"] = iterations
        bounds = np.stack([-reach.ravel(), reach.ravel()], 1)
        found = minimize(self.cost, pulse.ravel(), jac=True, bounds=bounds, **settings)
        return np.inf if general and self.slacks(found.x).min() < -BROKEN else float(found.fun)

    def _overlaps(self, final: Array) -> Array:
        return np.einsum("ik,sik->s", self.final.conj(), final) / self.final.shape[1]

    def _rollout(self, pulse: Array, derivatives: bool = False) -> tuple[Array, Array, Any]:
        """The states (nodes, systems, d, k), the propagators, and ∂U_j x_j for each input."""
        steps, changes = self._propagators(pulse.repeat(self.nodes, 0), derivatives)
        states = [np.broadcast_to(self.initial, (len(self.drifts), *self.initial.shape))]
        for step in steps:
            states.append(step @ states[-1])
        path = np.stack(states)
        return path, steps, changes @ path[:-1, None] if derivatives else None

    def _propagators(self, pulse: Array, derivatives: bool) -> tuple[Array, Any]:
        if self.case.kind == "nonlinear":
            amplitudes, slopes = pulse + 0.3 * np.sin(pulse), 1 + 0.3 * np.cos(pulse)
            return self._exponentials(amplitudes, slopes, self.step, derivatives)
        if self.case.kind != "driven":
            return self._exponentials(
                pulse, np.ones_like(pulse), self.step / self.nodes, derivatives
            )
        # Two exponentials for each fine piece, at mixtures of its Gauss points, are of order four.
        count = FINE_PIECES // (8 if derivatives else 1)
        length, offset = self.step / count, np.array([-1, 1]) / 12**0.5
        times = (np.arange(len(pulse) * count)[:, None] + 0.5 + offset) * length
        gains = 1 + 0.3 * np.cos(times / 2)
        gains = gains.mean(1, keepdims=True) + 2 / 3**0.5 * (gains - gains.mean(1, keepdims=True))
        steps, changes = np.eye(len(self.initial)), np.zeros((1, 1, 1, *self.drifts.shape[1:]))
        for gain in gains.reshape(len(pulse), -1).T[:, :, None]:
            step, change = self._exponentials(
                gain * pulse, gain + 0 * pulse, length / 2, derivatives
            )
            if derivatives:
                changes = step[:, None] @ changes + change @ (steps + 0 * step)[:, None]
            steps = step @ steps
        return steps, changes

    def _exponentials(
        self, amplitudes: Array, slopes: Array, length: float, derivatives: bool
    ) -> tuple[Array, Any]:
        """U (N, systems, d, d), and ∂U (N, m, systems, d, d) in the generator's eigenbasis."""
        generators = length * (self.drifts + np.tensordot(amplitudes, self.operators, 1)[:, None])
        if not derivatives:
            return expm(generators), None
        if self.mixed or self.case.kind == "leaky":
            values, vectors = np.linalg.eig(generators)
            inverse = np.linalg.inv(vectors)
        else:
            energies, vectors = np.linalg.eigh(1j * generators)
            values, inverse = -1j * energies, vectors.conj().swapaxes(-1, -2)
        first, second = values[..., :, None], values[..., None, :]
        differences = np.exp((first + second) / 2) * np.sinc(1j * (first - second) / (2 * np.pi))
        left, right = vectors[:, None], inverse[:, None]
        changes = left @ (differences[:, None] * (right @ self.operators[:, None] @ left)) @ right
        steps = vectors * np.exp(second) @ inverse
        return steps, length * slopes[:, :, None, None, None] * changes


def _on_both_sides(matrix: Array) -> Array:
    """ρ ↦ Aρ + ρA†."""
    eye = np.eye(len(matrix))
    return np.kron(matrix, eye) + np.kron(eye, matrix.conj())
