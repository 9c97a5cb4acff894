"""Gates from data sheets, and their error budgets."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

import torch_qpronto as qp
from benchmarks.progress import announced
from benchmarks.report import Report, Target, number, seconds
from benchmarks.settings import Settings
from benchmarks.timing import timed
from torch_qpronto.devices import Chip, Drive, Transmon
from torch_qpronto.examples import Example

DRIFT = 150e-6  # GHz, either way


def robust_cnot() -> Example:
    a, b = (qp.Range(frequency - DRIFT, frequency + DRIFT) for frequency in (5.114, 5.014))
    modes = {"a": Transmon(a, -0.33, 120e3, 100e3), "b": Transmon(b, -0.33, 90e3, 70e3)}
    chip = Chip(modes, {("a", "b"): 0.003}, [Drive("a", 0.08, "b"), Drive("b", 0.02)])
    return Example(chip.gate("CNOT", 200, 2), options={"infidelity": 1e-4})


def many_qubits() -> Example:
    frequencies, alphas = np.random.default_rng(0).uniform([4.5, -0.33], [5.5, -0.2], (100, 2)).T
    chip = Chip({"q": Transmon(frequencies, alphas, 100e3, 80e3)}, drives=[Drive("q", 0.05)])
    return Example(chip.gate("X", 20, 1), options={"infidelity": 1e-6})


def from_the_sheet(settings: Settings) -> Report:
    """Time from a data sheet to the gate with no guess given, and then to its error budget."""
    cases: dict[str, tuple[Callable[[], Example], float | None]] = {
        "Rydberg CZ": (qp.examples.atoms_cz, None),
        "Cross-resonance CNOT": (qp.examples.cross_resonance_cnot, 2),
        "Coupler CZ": (qp.examples.coupler_cz, 2),
        "CNOT over ±150 kHz on both qubits": (robust_cnot, 10),
        "X gates of 100 qubits": (many_qubits, None),
        "NMR rotation": (qp.examples.nmr_rotation, None),
    }
    report = Report()
    for name in announced(list(cases)[: settings.size(len(cases), quick=1)]):
        build, most = cases[name]
        for _ in range(settings.size(2, quick=1)):  # the first run loads the kernels
            taken, (problem, solution) = timed(partial(_solved, build))
            replays, _ = timed(partial(qp.budget, problem, solution))
        assert solution.infidelity is not None
        time = seconds(taken if solution.reached.all() else np.inf)
        worst = number(float(solution.infidelity.max()), ".1e")
        row = {"Case": name, "Time": time, "Infidelity": worst, "Budget": seconds(replays)}
        report.rows.append(row)
        if most is not None:
            report.targets.append(Target.at_most(f"Time, {name}", time, seconds(most)))
        if build is qp.examples.cross_resonance_cnot:
            report.targets.append(Target.at_most(f"Budget, {name}", seconds(replays), seconds(2)))
    return report


def _solved(build: Callable[[], Example]) -> tuple[qp.Problem, qp.Solution]:
    example = build()
    return example.problem, example.solve()
