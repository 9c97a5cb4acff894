"""Broadband pulses for NMR, and parallel transmit for MRI."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import torch_qpronto as qp
from benchmarks.broadband import X, Y, Z
from benchmarks.spins.specialist import Bloch, lbfgs

ROOT_HALF = 0.5**0.5
QUATERNIONS = {
    "excite": [ROOT_HALF, 0, ROOT_HALF, 0],
    "invert": [0, 1, 0, 0],
    "turn-90": [ROOT_HALF, ROOT_HALF, 0, 0],
    "turn-180": [0, 1, 0, 0],
}


def propagators(fields: np.ndarray) -> np.ndarray:
    """The product of exp(−i f·σ), for half angles f (samples, spins, 3)."""
    total = np.eye(2)
    for field in fields:
        angle = np.linalg.norm(field, axis=1)[:, None, None]
        turn = np.sinc(angle / np.pi) * np.tensordot(field, [X, Y, Z], 1)
        total = (np.cos(angle) * np.eye(2) - 1j * turn) @ total
    return total


@dataclass(frozen=True)
class Band:
    """In kHz and ms. A pulse (I, Q) is in units of `rf`, with a magnitude of at most 1."""

    kind: str
    rf: float
    band: float
    offsets: int
    spread: float
    gains: int
    duration: float
    samples: int
    goal: float  # the mean infidelity
    phase_only: bool = False

    @cached_property
    def rates(self) -> np.ndarray:
        """(spins, 2): the drive and the offset, as half angles per time."""
        offsets = np.linspace(-self.band, self.band, self.offsets)
        drives = self.rf * (1 + self.spread * np.linspace(-1, 1, self.gains))
        return np.pi * np.stack(np.meshgrid(drives, offsets), -1).reshape(-1, 2)

    @property
    def is_gate(self) -> bool:
        return self.kind.startswith("turn")

    @property
    def unitary(self) -> np.ndarray:
        return np.tensordot(QUATERNIONS[self.kind], [np.eye(2), -1j * X, -1j * Y, -1j * Z], 1)

    def unknowns(self, seed: int) -> np.ndarray:
        """The specialist's guess: phases (N, 1), or points p (N, 2) for p sin|p| / |p|."""
        random, times = np.random.default_rng(seed), np.linspace(0, 19, self.samples)
        scales = [np.pi] if self.phase_only else [0.3, 0.3]
        knots = [scale * random.uniform(-1, 1, 20) for scale in scales]
        return np.stack([np.interp(times, np.arange(20), each) for each in knots], 1)

    def played(self, unknowns: np.ndarray) -> np.ndarray:
        if self.phase_only:
            return np.c_[np.cos(unknowns), np.sin(unknowns)]
        return unknowns * np.sinc(np.hypot(*unknowns.T) / np.pi)[:, None]

    def guess(self, seed: int) -> np.ndarray:
        return self.played(self.unknowns(seed))

    def problem(self, combine: str = "mean") -> qp.Problem:
        drive, offset = self.rates.T[..., None, None]
        system = qp.Ensemble(qp.System(offset * Z, [drive * X, drive * Y]), combine=combine)
        target = (
            qp.Gate(self.unitary, phase="fixed")
            if self.is_gate
            else qp.StateTransfer([1.0, 0], self.unitary[:, 0])
        )
        if self.phase_only:
            return qp.Problem(
                system, target, self.duration, samples=self.samples, basis=qp.PhaseOnly(1.0)
            )
        limits = [qp.AmplitudeLimit(1.0)]
        return qp.Problem(system, target, self.duration, samples=self.samples, constraints=limits)

    def replay(self, pulse: np.ndarray) -> float:
        if np.hypot(*pulse.T).max() > 1 + 1e-9:
            return np.inf
        fields = np.c_[pulse, np.ones(len(pulse))][:, None] * self.rates[:, [0, 0, 1]]
        turned = self.unitary.conj().T @ propagators(fields * self.duration / self.samples)
        if self.is_gate:
            return float(np.mean(1 - (np.einsum("sii->s", turned).real / 2).clip(0) ** 2))
        return float(np.mean(1 - abs(turned[:, 0, 0]) ** 2))

    @cached_property
    def bloch(self) -> Bloch:
        fields = self.rates * self.duration / self.samples
        if not self.phase_only:
            fields = np.insert(fields, [1, 2, 2], 0, axis=1)
        return Bloch(
            fields, np.array(QUATERNIONS[self.kind], float) if self.is_gate else self.unitary[:, 0]
        )

    def objective(self, point: np.ndarray) -> tuple[float, np.ndarray, float]:
        if self.phase_only:
            return self.bloch.phase_only(point)
        radius = np.sqrt((point * point).sum(1, keepdims=True)) + 1e-30
        sinc = np.sin(radius) / radius
        cost, slope, miss = self.bloch.channels(sinc * point, np.zeros_like(point))
        radial = (np.cos(radius) - sinc) / radius**2 * (slope * point).sum(1, keepdims=True)
        return cost, sinc * slope + radial * point, miss

    def specialist(self, seed: int) -> np.ndarray:
        return self.played(lbfgs(self.objective, self.unknowns(seed), self.goal))


BANDS = {
    f"{name}, {'phase' if phase_only else 'I/Q'}": replace(band, phase_only=phase_only)
    for name, band in {
        "excitation": Band("excite", 17.5, 20, 200, 0.05, 5, 0.5, 500, 1e-3),
        "fine excitation": Band("excite", 17.5, 20, 200, 0.05, 5, 0.5, 500, 2e-5),
        "inversion": Band("invert", 10, 20, 100, 0.1, 3, 0.4, 200, 1e-2),
        "rotation": Band("turn-180", 10, 10, 100, 0.1, 5, 0.5, 250, 3e-3),
    }.items()
    for phase_only in (True, False)
}


class Transmit:
    """A 90° flip of a disc of voxels by 8 channels, under a cap on the energy. In Hz, s and m.

    Blips of the gradient coils move between five points of k-space. To us, their two waveforms are
    inputs that equal bounds hold. The goal is 5% above the specialist's least infidelity.
    """

    SAMPLES, DURATION, UNIT, POWER = 100, 1e-3, 250.0, 20.0

    def __init__(self, pixels: int = 36) -> None:
        axis = (np.arange(pixels) - (pixels - 1) / 2) * 0.2 / pixels
        places = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
        places = places[(places**2).sum(1) <= 0.01]
        distance = abs(places @ [[1], [1j]] - 0.14 * np.exp(2j * np.pi * np.arange(8) / 8))
        maps = np.exp(-2j * np.pi * distance / 0.16) / (1 + (distance / 0.09) ** 2)
        maps *= self.UNIT / abs(maps.sum(1)).mean()
        offsets = 150 * np.exp(-((places - [0, 0.06]) ** 2).sum(1) / 0.03**2) - 300 * places[:, 0]
        self.maps, self.offsets, self.places = maps, offsets, places
        self.coils, self.step = np.zeros((self.SAMPLES, 2)), self.DURATION / self.SAMPLES
        for i, jump in enumerate(np.diff([[5, 0], [0, 5], [-5, 0], [0, -5], [0, 0]], axis=0)):
            self.coils[20 * i + 18 : 20 * i + 22] = jump / (4 * self.step)
        phases = np.exp(1j * np.angle(maps.sum(1)))
        self.kets = ROOT_HALF * np.stack([np.ones(len(maps)), -1j * phases], 1)
        fields = np.pi * self.step * np.c_[maps.view(float), offsets, places]
        self.bloch, self.goal = Bloch(fields, self.kets), 0.0
        self.goal = 1.05 * self.replay(self.specialist(0))

    def guess(self, seed: int) -> np.ndarray:
        return np.c_[np.tile([0.5, 0.0], (self.SAMPLES, 8)), self.coils]

    def problem(self) -> qp.Problem:
        def each(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            return np.pi * values[:, None, None] * matrix

        drives = [each(v.real, X) + each(v.imag, Y) for b in self.maps.T for v in (b, 1j * b)]
        system = qp.System(each(self.offsets, Z), drives + [each(v, Z) for v in self.places.T])
        sides = (np.c_[np.full((self.SAMPLES, 16), side), self.coils] for side in (-np.inf, np.inf))
        energy = qp.EnergyLimit(self.POWER * self.DURATION, np.diag([1.0] * 16 + [0, 0]))
        return qp.Problem(
            qp.Ensemble(system),
            qp.PerSystem(qp.StateTransfer([1.0, 0], self.kets[..., None])),
            self.DURATION,
            samples=self.SAMPLES,
            constraints=[qp.Bounds(*map(qp.PerSample, sides)), energy],
        )

    def replay(self, pulse: np.ndarray) -> float:
        channels = np.ascontiguousarray(pulse[:, :16])
        if np.square(channels).sum() > self.POWER * self.SAMPLES * (1 + 1e-9):
            return np.inf
        drive = channels.view(complex) @ self.maps.T
        fields = np.stack([drive.real, drive.imag, self.offsets + self.coils @ self.places.T], 2)
        final = propagators(np.pi * self.step * fields)[:, :, 0]
        return float(np.mean(1 - abs((self.kets.conj() * final).sum(1)) ** 2))

    def objective(self, point: np.ndarray) -> tuple[float, np.ndarray, float]:
        """On the sphere of all the energy."""
        scale = self._scale(point)
        cost, slope, miss = self.bloch.channels(scale * point, self.coils)
        return cost, scale * (slope - point * np.vdot(slope, point) / np.vdot(point, point)), miss

    def specialist(self, seed: int) -> np.ndarray:
        point = lbfgs(self.objective, self.guess(seed)[:, :16].copy(), self.goal)
        return self._scale(point) * point

    def _scale(self, point: np.ndarray) -> float:
        return (self.POWER * self.SAMPLES / np.vdot(point, point)) ** 0.5
