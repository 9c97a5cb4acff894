"""Multi-start on a GPU. Each part has a process of its own, which leaves the card empty."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch

from benchmarks import card
from benchmarks.processes import in_fresh_process
from benchmarks.progress import announced
from benchmarks.report import Report, Target, memory, number, ratio, seconds
from benchmarks.settings import Settings

STARTS = {"qubit": (65_536, 0.05), "transmon_cnot": (4096, 0.15), "ising_qft": (4096, 1.0)}
FEATURE_STARTS = 64
KERNELS = "compiled"


def on_a_card(settings: Settings) -> Report:
    """Many starts on a GPU, with all of `solve` in the timer and the guesses on the device."""
    if not torch.cuda.is_available():
        return Report(note="Skipped: torch finds no CUDA device.")
    report = measure(settings, "cuda")
    report.note = f"On one {torch.cuda.get_device_name()}. {report.note}".strip()
    return report


def measure(settings: Settings, device: str) -> Report:
    report = Report()
    for part in announced(list(PARTS)):
        PARTS[part](report, settings, device)
    return report


def _many_starts(report: Report, settings: Settings, device: str) -> None:
    for name, (starts, limit) in settings.size(STARTS, quick={"qubit": (4, 0.05)}).items():
        what = f"{starts:,} starts of {name}"
        for backend in "torch", KERNELS:
            cold, warm, share = in_fresh_process(card.many_starts, name, starts, device, backend)
            times = {"Time": seconds(warm), "First call": seconds(cold)}
            report.rows.append(
                {"Work": what, "By": backend, **times, "Solved": number(share, ".1%")}
            )
        peer = _unless_failed(report, "JAX", card.by_jax, name, starts, device)
        lead = ratio(peer * starts * share / warm)
        report.targets += [
            Target.at_most(what, seconds(warm), seconds(limit)),
            Target.at_least(f"Solved, {name}", number(share, ".1%"), number(0.97, ".0%")),
            Target.at_least(f"Over JAX GRAPE per solved start, {name}", lead, ratio(100)),
        ]


def _with_features(report: Report, settings: Settings, device: str) -> None:
    starts = settings.size(FEATURE_STARTS, quick=1)
    for feature in settings.size(["limits", "running cost", "ensemble"], quick=["ensemble"]):
        what = f"Ten iterations of {starts} CNOTs with {feature}"
        for backend in "torch", KERNELS:
            took = in_fresh_process(
                card.with_feature, feature, starts, device, {"backend": backend}
            )
            report.rows.append({"Work": what, "By": backend, "Time": seconds(took)})


def _continuous(report: Report, settings: Settings, device: str) -> None:
    starts = settings.size(4096, quick=1)
    took = seconds(in_fresh_process(card.continuous_lambda, starts, device))
    report.targets.append(
        Target.at_most(f"{starts:,} continuous starts of lambda", took, seconds(8))
    )


def _training(report: Report, settings: Settings, device: str) -> None:
    problems = settings.size(1024, quick=2)
    ours, cpu = (
        in_fresh_process(card.training_step, problems, on, KERNELS) for on in (device, "cpu")
    )
    what = f"A training step on {problems:,} qubits, over one CPU thread"
    report.targets.append(Target.at_least(what, ratio(cpu / ours), ratio(30)))


def _a_million(report: Report, settings: Settings, device: str) -> None:
    starts = settings.size(10**6, quick=20)
    took, peak = in_fresh_process(card.keeping_ten, starts, device, KERNELS)
    what = f"{starts:,} random starts of qubit, keep=10, memory=4e9"
    report.rows.append({"Work": what, "By": KERNELS, "First call": seconds(took)})
    report.targets.append(Target.at_most(f"The card's memory, {what}", memory(peak), memory(4e9)))


def _unless_failed(report: Report, peer: str, work: Callable[..., float], *arguments: Any) -> float:
    """A peer that cannot run gives NaN, which meets no target."""
    try:
        return in_fresh_process(work, *arguments)
    except (ImportError, RuntimeError, AssertionError) as error:
        report.note += f"{peer} could not run {arguments[0]}: {error!r:.150}. "
        return math.nan


PARTS = {
    "many starts": _many_starts,
    "limits, costs and ensembles": _with_features,
    "continuous time": _continuous,
    "training": _training,
    "a million starts": _a_million,
}
