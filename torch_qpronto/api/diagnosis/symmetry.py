"""What no pulse can change, however long or strong."""

from __future__ import annotations

import numpy as np

from torch_qpronto.api.diagnosis.task import Obstacle, Task
from torch_qpronto.model.targets.builtin import StateTransfer
from torch_qpronto.model.targets.forms import TRACELESS

DEGENERATE, UNCOUPLED = 1e-5, 1e-10  # for matrices of norm one


def spectrum(task: Task) -> Obstacle | None:
    """A unitary keeps the eigenvalues of ρ, and the overlaps of kets."""
    target = task.problem.target
    if not (task.problem.space.unitary and isinstance(target, StateTransfer)):
        return None
    if not target.mixed:
        cause = "the initial kets overlap each other otherwise than the final ones."
        floor = 1 - (_trace_norm(task.initial @ task.final.conj().T) / task.kets) ** 2
        return Obstacle(floor, f"{cause} No evolution changes that.", "Check both sets.")
    start, end = (
        np.linalg.eigvalsh(x if states.mixed else x @ x.conj().T)
        for x, states in ((task.initial, target.initial), (task.final, target.final))
    )
    if target.final.mixed and abs(end.sum()) <= TRACELESS * np.linalg.norm(end):  # an operator
        start = start - start.mean()
        start = start * np.linalg.norm(end) / (np.linalg.norm(start) or 1)
    floor = ((start - end) ** 2).sum() / (2 * end @ end) if target.final.mixed else 1 - start[-1]
    cause = "without decay the eigenvalues of ρ are conserved, and the target has others."
    return Obstacle(floor, cause, "Add jumps, or choose a target of the same purity.")


def conserved(task: Task) -> Obstacle | None:
    """If nothing couples the sectors P_s, then |o| ≤ Σ ‖P_s ψ τ† P_s‖₁ / k."""
    if task.problem.target.mixed or len(sectors := _sectors(task.generators, task.levels)) == 1:
        return None
    parts = [(sector.conj().T @ task.initial, sector.conj().T @ task.final) for sector in sectors]
    overlap = sum(_trace_norm(start @ end.conj().T) for start, end in parts) / task.kets
    sizes = ", ".join(str(size) for size in sorted(len(start) for start, _ in parts)[::-1][:8])
    return Obstacle(
        1 - overlap**2,
        f"a symmetry splits the system into {len(sectors)} sectors (of {sizes} levels) that "
        "nothing couples. Each one's population is conserved, and the target would move some.",
        "Add a control that breaks the symmetry, or choose a target that keeps it.",
    )


def determinant(task: Task) -> Obstacle | None:
    """det U = exp(−i ∫ tr H dt). If det(V†U) = e^{iφ}, then Re o ≤ cos(φ / n)."""
    n, duration = task.levels, task.duration
    if not task.is_closed or task.problem.target.phase != "fixed" or task.kets != n:
        return None
    traces = abs(np.trace(task.operators, axis1=2, axis2=3))
    if duration is None or (traces > 1e-12 * np.linalg.norm(task.operators, axis=(2, 3))).any():
        return None
    held = np.exp(-1j * duration * np.trace(task.drifts, axis1=1, axis2=2))
    wanted = np.linalg.det(task.final @ task.initial.conj().T)
    angles = np.angle(held * wanted.conj())
    return Obstacle(
        np.sin(np.minimum(abs(angles).min() / n, np.pi / 2)) ** 2,
        f"the controls are traceless, which keeps the determinant at det U = {_short(held[0])}, "
        f"and the target's is {_short(wanted)}.",
        f"Pass phase='free', or multiply the target by {_short(np.exp(1j * angles[0] / n))}.",
    )


def entanglement(task: Task) -> Obstacle | None:
    """Evolution only rotates the basis B_a of the dynamical Lie algebra, so it conserves
    Σ_a M_a ⊗ M_a* with M_a = ψ† B_a ψ. For local controls on qubits, that is their entanglement."""
    basis, n = task.algebra, task.levels
    if basis is None or len(basis) >= n * n - 1:
        return None
    rows = [(x.conj().T @ basis @ x).reshape(-1, task.kets**2) for x in (task.initial, task.final)]
    start, end = (row.conj().T @ row for row in rows)
    # It changes by at most 4 ‖ψ‖³ ‖ψ − τ‖, and ‖ψ − τ‖² ≤ 2k times the infidelity.
    size = max(np.linalg.norm(x, 2) for x in (task.initial, task.final))
    return Obstacle(
        (np.linalg.norm(start - end, 2) / (4 * size**3)) ** 2 / (2 * task.kets),
        f"the system is not controllable. Its Lie algebra has dimension {len(basis)} of "
        f"{n * n - 1}, and conserves a quantity that the target would change, as uncoupled qubits "
        "conserve their entanglement.",
        "Add a coupling, an anharmonicity or a control that breaks the symmetry.",
    )


def _sectors(generators: np.ndarray, levels: int) -> list[np.ndarray]:
    """Orthonormal bases of subspaces that every generator keeps.

    Each is a sum of eigenspaces of a random polynomial in the generators: those that they couple.
    """
    weights = np.random.default_rng(0).normal(size=(3, len(generators), 2)) @ [1, 1j]
    a, b, c = np.tensordot(weights, generators, 1)
    a, b, c = (x + x.conj().T for x in (a, b, c))
    polynomial = a + b @ b + a @ c + c @ a
    values, vectors = np.linalg.eigh(polynomial)
    linked = abs(values[:, None] - values) <= DEGENERATE * abs(values).max()
    linked |= (abs(vectors.conj().T @ generators @ vectors) > UNCOUPLED).any(0)
    linked = (linked | linked.T).astype(float)
    for _ in range(levels.bit_length()):
        linked = (linked @ linked > 0).astype(float)
    return [vectors[:, members > 0] for members in np.unique(linked, axis=0)]


def _trace_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, "nuc"))


def _short(value: complex) -> str:
    real, imaginary = round(value.real, 6) + 0.0, round(value.imag, 6) + 0.0
    if not (real and imaginary):
        return f"{imaginary:g}j" if imaginary else f"{real:g}"
    return f"({real:g}{imaginary:+g}j)"
