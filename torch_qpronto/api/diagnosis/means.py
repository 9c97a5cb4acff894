"""What this pulse lacks, where another would do: time, room within its limits, or unknowns."""

from __future__ import annotations

import numpy as np

from torch_qpronto.api.diagnosis.task import Obstacle, Task

CORNERS = 256  # of the polygon around an amplitude limit's circle
TOUCHING = 0.99  # of a limit
PRESSED = 0.5  # of the samples


def too_little_time(task: Task) -> Obstacle | None:
    """In the drift's frame, a ket turns at most at half the spread of the controls' energies."""
    plant, duration = task.problem.plant, task.duration
    if not task.is_closed or plant.function or len(task.drifts) > 1 or duration is None:
        return None
    if not np.isfinite(reach := duration * _fastest_turn(task)):
        return None
    energies, vectors = np.linalg.eigh(task.drifts[0])
    drifted = vectors * np.exp(-1j * duration * energies) @ vectors.conj().T @ task.initial
    angles = np.arccos(abs((task.final.conj() * drifted).sum(0)).clip(max=1))
    return Obstacle(
        1 - np.cos((angles - reach).clip(0)).mean() ** 2,
        f"there is too little time for the limits. They let the pulse turn a state by {reach:.4g} "
        f"radians at most, and the target lies {angles.max():.4g} from where the drift takes it.",
        "Lengthen the duration or loosen the limits. qp.shortest finds the least duration.",
    )


def pressed_limits(task: Task) -> str | None:
    """No proof, but a pulse that lies on its limits would use more."""
    if not task.best.converged or task.problem.samples is None:
        return None
    pulse, limits = task.best.controls.detach().cpu().numpy(), _curves(task)
    pressed = np.zeros(len(pulse), bool)
    if "lower" in limits:
        lower, upper = limits["lower"], limits["upper"]
        near = (1 - TOUCHING) * abs(pulse).max(0) / 2
        pressed |= ((np.minimum(pulse - lower, upper - pulse) < near) & (lower < upper)).any(1)
    for pair, limit in _discs(limits):
        pressed |= np.linalg.norm(pulse[:, pair], axis=1) > TOUCHING * limit
    if "slew" in limits:
        reach = limits["slew"] * float(task.best.durations.detach()) / len(pulse)
        pressed[1:] |= (abs(np.diff(pulse, axis=0)) > TOUCHING * reach).any(1)
    if pressed.mean() < PRESSED:
        return None
    return (
        f"the best pulse lies on its limits for {pressed.mean():.0%} of the duration, so there is "
        "most likely too little time for them. Lengthen the duration or loosen the limits."
    )


def too_few_unknowns(task: Task) -> str | None:
    """The states that the system can reach form a manifold, and fewer unknowns cannot fill it."""
    problem, n, k = task.problem, task.levels, task.kets
    if problem.samples is None:
        return None
    unknowns = sum(value.numel() for value in task.best.variables.values())
    if problem.basis is None or problem.basis.pointwise:
        limits = problem.bind(problem.samples, False).limits
        pinned = None if limits is None else limits.pinned
        fixed = 0 if pinned is None else int(pinned.sum((1, 2)).min())
        unknowns += problem.samples * (problem.inputs - bool(problem.basis)) - fixed
    if unknowns >= k * (2 * n - k) - 1 or task.algebra is None:
        return None
    moves = np.concatenate([task.algebra, np.eye(n)[None]]) @ task.initial
    conditions = np.linalg.matrix_rank(moves.reshape(len(moves), -1).view(float), 1e-7) - 1
    if unknowns >= conditions:
        return None
    return (
        f"the pulse has too few unknowns, {unknowns}, for a target that sets {conditions} "
        "conditions. Use more samples, inputs or basis functions."
    )


def _fastest_turn(task: Task) -> float:
    """A bound on the mean over time of (λ_max − λ_min) / 2 of Σ u_a H_a."""
    limits, operators = _curves(task), task.operators[0]
    spreads = _half_spreads(operators)
    strongest = np.full((1, len(operators)), np.inf)
    if "lower" in limits:
        strongest = np.maximum(-limits["lower"], limits["upper"])
    rates = np.where(spreads > 0, strongest, 0) * spreads
    phases = 2 * np.pi * np.arange(CORNERS) / CORNERS
    circle = np.stack([np.cos(phases), np.sin(phases)], 1) / np.cos(np.pi / CORNERS)
    paired: set[int] = set()
    for pair, limit in _discs(limits):
        if paired.isdisjoint(pair):
            paired.update(pair)
            rates = rates + np.zeros((len(limit), 1))
            on_circle = limit * _half_spreads(np.tensordot(circle, operators[pair], 1)).max()
            rates[:, pair] = np.fmin(on_circle, rates[:, pair].sum(1))[:, None] / 2
    return float(rates.sum(1).mean())


def _half_spreads(matrices: np.ndarray) -> np.ndarray:
    return np.ptp(np.linalg.eigvalsh(matrices), axis=-1) / 2


def _curves(task: Task) -> dict[str, np.ndarray]:
    return {name: curve.detach().cpu().numpy() for name, curve in task.best.limits.items()}


def _discs(limits: dict[str, np.ndarray]) -> list[tuple[list[int], np.ndarray]]:
    named = ((name.split(), limit) for name, limit in limits.items())
    return [(list(map(int, pair)), limit) for (kind, *pair), limit in named if kind == "amplitude"]
