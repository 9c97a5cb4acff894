"""The probabilities that a model gives the outcomes of circuits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.calibration.circuits import Circuits
from torch_qpronto.calibration.frames import frame_phases, with_carriers
from torch_qpronto.model.convert import as_real_tensor
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.line import Line
from torch_qpronto.model.targets.builtin import Expectation

MOST_LEVELS = {False: 512, True: 32}  # by whether the system has jumps
ROUNDED = 5e-3  # by which typed probabilities may miss a sum of one


class Predictor:
    """For problems that differ from the `first` in their constants alone."""

    def __init__(self, first: Any, rounds: Sequence[Circuits], readout: Any) -> None:
        self.rounds, self._refinements = rounds, 0
        first = _checked(first)
        self._sheets = [circuits.sheet or first.sheet for circuits in rounds]
        # The gate's own infidelity tells which grid and which model the pulses need.
        scored = [evaluate(first, circuits.pulse) for circuits in rounds]
        self._grid = {
            name: max(each.resolution.get(name, 1) for each in scored)
            for name in ("substeps", "oversample")
        }
        levels = max(each.final_states.shape[-2] for each in scored)
        while self._refined(first).space.levels < levels:
            self._refinements += 1
        if levels > (most := MOST_LEVELS[first.plant.decays]):
            raise ValueError(
                f"fit propagates all levels, up to {most} for such a system, but it has {levels}. "
                "Model only the qubits that the gate touches, and leave out the jumps."
            )
        self._kets = _kets(self._refined(first))
        for circuits in rounds:
            qubits, size, _ = circuits.between.shape
            if size**qubits != self._kets.shape[1]:
                raise ValueError(
                    f"circuits act on {qubits} qubit(s) of {size} levels, but the problem's gate "
                    f"on {self._kets.shape[1]} states. Give the problem a Gate with that subspace."
                )
        self._readout = _readout_matrix(readout, self._kets)

    @property
    def outcomes(self) -> int:
        return len(self._readout)

    def populations(self, problem: Any) -> np.ndarray:
        """(circuits, k + n): of the subspace's states, and of each level outside the subspace."""
        pairs = zip(self.rounds, self._sheets, strict=True)
        return np.vstack([self._populations(_checked(problem), *pair) for pair in pairs])

    def _populations(self, problem: Problem, circuits: Circuits, sheet: Any) -> np.ndarray:
        problem = self._refined(with_carriers(problem, sheet))
        kets = _kets(problem)
        kets = kets * np.exp(-1j * np.angle((self._kets.conj() * kets).sum(0)))  # eigh's signs
        outside = np.eye(len(kets)) - kets @ kets.conj().T
        turns = np.exp(1j * frame_phases(problem, sheet, circuits.pulse.duration))[..., None, :]
        before, after, between = (
            kets @ gates @ kets.conj().T + outside
            for gates in (
                np.array(list(map(_product, circuits.before))),
                np.array(list(map(_product, circuits.after))),
                _product(circuits.between) * turns,
            )
        )
        play = self._channel(problem, circuits)
        states = _conjugated(before, np.outer(kets[:, 0], kets[:, 0].conj()))
        for repetition in range(int(circuits.repeats.max())):
            going = circuits.repeats.numpy()[:, None, None] > repetition
            states = np.where(going, _conjugated(between, play(states)), states)
        seen = _conjugated(np.vstack([kets.conj().T, outside]) @ after, states)
        return seen.diagonal(0, 1, 2).real

    def probabilities(self, populations: np.ndarray, decay: float) -> np.ndarray:
        """Each repetition also replaces the share `decay` of the state by a random one."""
        count, repeats = self._kets.shape[1], np.hstack([each.repeats for each in self.rounds])
        kept = np.exp(-decay * repeats)[:, None]
        mixed = kept * populations + (1 - kept) * (np.arange(populations.shape[1]) < count) / count
        read = np.maximum(mixed @ self._readout.T, 1e-12)
        return read / read.sum(1, keepdims=True)

    def _refined(self, problem: Problem) -> Problem:
        for _ in range(self._refinements):
            problem = (problem.finer and problem.finer.build()) or problem
        return problem

    def _channel(self, problem: Problem, circuits: Circuits) -> Callable[[np.ndarray], np.ndarray]:
        """One repetition, on each circuit's density matrix."""
        levels, line = problem.space.levels, problem.line
        if line is not None:
            oversample = max(line.oversample, self._grid["oversample"])
            line = Line(*line.stages, oversample=oversample, padding=line.padding)
        starts = _spanning_kets(levels) if problem.plant.decays else np.eye(levels)
        grid = {"samples": problem.samples, "substeps": self._grid["substeps"], "line": line}
        ground = np.diag(np.eye(levels)[0])
        whole = Problem(problem.system, Expectation(starts, ground), problem.duration, **grid)
        ends = evaluate(whole, circuits.pulse).final_states.numpy(force=True)
        if not problem.plant.decays:
            return lambda states: _conjugated(ends, states)
        inputs = np.einsum("ak,bk->kab", starts, starts.conj()).reshape(levels**2, -1)
        channel = np.linalg.solve(inputs, ends.reshape(-1, *inputs.shape))
        return lambda states: (states.reshape(len(states), 1, -1) @ channel).reshape(states.shape)


def _product(gates: torch.Tensor) -> np.ndarray:
    return reduce(np.kron, gates.numpy())


def _conjugated(matrices: np.ndarray, states: np.ndarray) -> np.ndarray:
    return matrices @ states @ matrices.conj().swapaxes(-1, -2)


def _spanning_kets(levels: int) -> np.ndarray:
    """n² columns whose projectors span all matrices: |a⟩, |a⟩ + |b⟩ and |a⟩ + i|b⟩."""
    eye, (a, b) = np.eye(levels), np.triu_indices(levels, 1)
    return np.hstack([eye, *((eye[:, a] + phase * eye[:, b]) / 2**0.5 for phase in (1, 1j))])


def _checked(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"build must return a qp.Problem, but returned {type(problem).__name__}.")
    if problem.batch_shape or problem.ensemble_shape:
        raise ValueError(
            "build must return the problem of one device, but returned a batch or an ensemble. "
            "State what is uncertain in priors instead."
        )
    return problem


def _kets(problem: Problem) -> np.ndarray:
    """The subspace of its gate, or else all levels."""
    subspace, levels = getattr(problem.target, "subspace", None), problem.space.levels
    return np.eye(levels) if subspace is None else subspace.columns(levels).numpy(force=True)


def _readout_matrix(readout: Any, kets: np.ndarray) -> np.ndarray:
    """(outcomes, k + n), for `populations`."""
    levels, count = kets.shape
    given = (
        np.eye(count) if readout is None else as_real_tensor(readout, "readout").numpy(force=True)
    )
    matrix = reduce(np.kron, given) if given.ndim == 3 else given
    if matrix.ndim != 2 or matrix.shape[1] not in (count, levels):
        raise ValueError(
            f"readout must have a column for each of the gate's {count} states or the model's "
            f"{levels} levels, or be one matrix for each qubit, but has shape {given.shape}."
        )
    if (matrix < 0).any() or (abs(matrix.sum(0) - 1) > ROUNDED).any():
        raise ValueError(
            "readout[outcome, state] must be probabilities, and each column must sum to 1. If its "
            "rows do, transpose it."
        )
    if matrix.shape[1] == count:  # what has leaked is not counted
        return np.hstack([matrix, np.zeros((len(matrix), levels))])
    return np.hstack([matrix[:, abs(kets).argmax(0)], matrix])
