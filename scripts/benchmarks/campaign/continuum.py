"""What a pulse truly does, by an adaptive ODE solver that shares no grid with ours."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ndtr

from benchmarks.campaign.coarse import CoarseProblem
from benchmarks.case import Array

LOOKS = np.linspace(0, 1, 12)[1:]  # at the population, within each of the ODE solver's steps


@dataclass(frozen=True)
class Truth:
    infidelity: float
    cost: float
    peak: float  # of the inputs and of the last level's population, as shares of their limits


class Continuum:
    def __init__(self, case: CoarseProblem, pulse: Array) -> None:
        self.case, self.mixed = case, bool(case.jump.any())
        self.edges = np.linspace(0, case.duration, case.samples + 1)
        self.steps = np.diff(np.pad(pulse, ((1, 1), (0, 0))), axis=0)  # of the pulse, at its edges
        self.start, self.goal = case.initial, case.final
        if self.mixed:  # every |i⟩⟨j|, as (k · k, n, n)
            self.start, self.goal = (
                np.einsum("ai,bj->ijab", kets, kets.conj()).reshape(-1, len(kets), len(kets))
                for kets in (case.initial, case.final)
            )

    def truth(self) -> Truth:
        case, kets, peak = self.case, self.case.initial.shape[1], 0.0
        state = np.append(self.start.ravel(), 0j)  # the last entry is the cost so far
        for start, end in pairwise(self._breaks()):
            middle = (start + end) / 2
            path = solve_ivp(
                self._rate, (start, end), state, "DOP853", args=(middle,), dense_output=True,
                rtol=1e-9, atol=1e-11,
            )  # fmt: skip
            state = path.y[:, -1]
            if "population limit" in case.features:
                times = path.t[:-1, None] + np.diff(path.t)[:, None] * LOOKS
                highest = self._populations(path.sol(times.ravel()).T).max()
                peak = max(peak, highest / (case.limit * case.fall(middle)))
            peak = max(peak, abs(self._played(middle)).max() / (case.bound * case.fall(middle)))
        final = state[:-1].reshape(self.start.shape)
        if self.mixed:
            infidelity = 1 - np.vdot(self.goal, final).real / kets**2
        else:  # the norm, which the integration's error moves, is no part of it
            infidelity = 1 - abs(np.vdot(self.goal, final)) ** 2 / (
                kets * np.vdot(final, final).real
            )
        return Truth(infidelity, kets * infidelity / 2 + state[-1].real, peak)

    def _breaks(self) -> Array:
        """The times at which H may jump, or has a feature that a step could pass over."""
        (centre, width, _), (_, time, padding) = self.case.window, self.case.line
        padding *= "line" in self.case.features
        first, last = -padding, self.case.duration + padding
        near = centre + width * np.array([-3, -0.5, 0.5, 3])
        echoes = self.edges[: None if "line" in self.case.features else 0] + time
        return np.unique(np.r_[first, last, self.edges, echoes, near].clip(first, last))

    def _played(self, t: float) -> Array:
        return (t > self.edges) @ self.steps

    def _delivered(self, t: float, middle: float) -> Array:
        """The sum of the line's responses to the pulse's steps. `middle` settles any jump."""
        kind, time, _ = self.case.line
        if "line" not in self.case.features:
            return self._played(middle)
        if kind == "gaussian":
            return ndtr((t - self.edges) / time) @ self.steps
        if kind == "lowpass":
            return -np.expm1(-(t - self.edges).clip(0) / time) @ self.steps
        return 0.7 * self._played(middle) + 0.3 * self._played(middle - time)

    def _populations(self, states: Array) -> Array:
        """Of the last level, in each ket of `states` (..., entries)."""
        shaped = states[..., :-1].reshape(*states.shape[:-1], *self.start.shape)
        if self.mixed:
            return shaped[..., :: self.case.initial.shape[1] + 1, -1, -1].real
        return abs(shaped[..., -1, :]) ** 2

    def _rate(self, t: float, state: Array, middle: float) -> Array:
        case, now = self.case, state[:-1].reshape(self.start.shape)
        inside = t + 1e-9 * (middle - t)  # on this side of a window's edge
        drive = case.operators.T @ (case.gain(t, np) * self._delivered(t, middle))
        generator = -1j * (case.drift + case.kick(inside, np) * case.kicked + drive.T)
        if self.mixed:
            jump, adjoint = case.jump, case.jump.conj().T
            generator = generator - adjoint @ jump / 2
            change = generator @ now + now @ generator.conj().T + jump @ now @ adjoint
        else:
            change = generator @ now
        cost = 0.0
        if 0 < middle < case.duration:
            population, u = self._populations(state).sum(), self._played(middle)
            weighed = case.weight * population * ("population cost" in case.features)
            cost += case.rise(middle) * (weighed + case.effort * u @ u) / 2
            cost += case.own_cost(population, u, inside, np) if "own cost" in case.features else 0
        return np.append(change.ravel(), cost)
