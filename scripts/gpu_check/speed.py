"""Large searches to an infidelity of 1e-6, with all of `solve` in the timer."""

from __future__ import annotations

import cProfile
import io
import pstats
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from benchmarks import cases
from benchmarks.replay import solves
from benchmarks.solvers import as_problem
from torch.profiler import DeviceType, profile

import torch_qpronto as qp
from gpu_check.outcome import Check, Outcome, Setting
from gpu_check.problems import laboratory

SOLVED = 0.97
REPLAYED = 8
CUT = 24  # iterations
LAB_GAIN = 100  # over one thread of the CPU
MEMORY = 4e9
PROFILED = 16  # iterations, since torch's profiler is slow to sum up

Search = Callable[..., qp.Solution]


def search(name: str, starts: int, goal: float, setting: Setting) -> Outcome:
    case, starts = cases.CORE[name](), 2 if setting.small else starts
    times = (np.arange(case.samples) + 0.5) * case.duration / case.samples
    noise = np.random.default_rng(0).normal(0, case.noise, (starts, *case.guess(0).shape))
    guesses = torch.tensor(case.shape(times)[:, None] + noise, device=setting.device)
    options = {"infidelity": case.goal, "device": setting.device, "progress": False}
    run = partial(qp.solve, as_problem(case), guesses, **options)
    found, seconds, cold = _timed(run, setting)
    share, reached = float(found.reached.double().mean()), found.controls[found.reached]
    sample = reached[:: max(1, len(reached) // REPLAYED)].cpu().numpy()
    replayed = sum(solves(case, pulse) for pulse in sample)
    text = (
        f"{starts:,} starts in {seconds:.3f} s (goal {goal} s, first call {cold:.1f} s), "
        f"{share:.1%} solved, {_iterations(found)}, {replayed} of {len(sample)} replays hold"
    )
    if found.iterations.max() > CUT:
        early, sooner = _once(partial(run, max_iterations=CUT), setting)
        solved = float(early.reached.double().mean())
        text += f"; cut at {CUT} iterations, {solved:.1%} in {sooner:.2f} s"
    passed = share >= SOLVED and replayed == len(sample) and (setting.small or seconds <= goal)
    return Outcome(passed, text + _profile(run, setting))


def lab_search(setting: Setting) -> Outcome:
    """An ensemble with splines, a line and an amplitude limit, to convergence."""
    problem, (starts, few) = laboratory(), (2, 2) if setting.small else (4096, 32)
    run = partial(qp.solve, problem, starts=starts, device=setting.device, progress=False)
    found, seconds, _ = _timed(run, setting)
    on_cpu = partial(run, starts=few, device="cpu")
    expected, alone, _ = _timed(on_cpu, setting._replace(device=torch.device("cpu")))
    gain = alone / few / (seconds / starts)
    shares = [float(each.converged.double().mean()) for each in (found, expected)]
    text = (
        f"{starts:,} starts in {seconds:.3f} s, {gain:.0f} times one CPU thread at "
        f"{1e3 * alone / few:.1f} ms a start (goal {LAB_GAIN}), {shares[0]:.1%} converged against "
        f"{shares[1]:.1%}, {_iterations(found)}"
    )
    passed = shares[0] >= shares[1] - 0.1 and (setting.small or gain >= LAB_GAIN)
    return Outcome(passed, text + _profile(run, setting))


def million(setting: Setting) -> Outcome:
    case, starts, card = (
        cases.qubit(),
        64 if setting.small else 10**6,
        setting.device.type == "cuda",
    )
    options = {"keep": 5, "infidelity": case.goal, "memory": MEMORY, "progress": False}
    run = partial(qp.solve, as_problem(case), device=setting.device, **options)
    run(starts=64)
    if card:
        torch.cuda.reset_peak_memory_stats(setting.device)
    found, seconds = _once(partial(run, starts=starts), setting)
    peak = torch.cuda.max_memory_allocated(setting.device) if card else 0
    holds = all(solves(case, pulse) for pulse in found.controls.cpu().numpy())
    text = (
        f"the best 5 of {starts:,} drawn starts in {seconds:.2f} s, with a peak of "
        f"{peak / 1e9:.2f} GB on the card for memory={MEMORY:.0e}"
    )
    return Outcome(
        holds and peak <= MEMORY, text + _profile(partial(run, starts=3 * 10**4), setting)
    )


def _once(run: Search, setting: Setting) -> tuple[qp.Solution, float]:
    start, found = time.perf_counter(), run()
    if setting.device.type == "cuda":
        torch.cuda.synchronize(setting.device)
    return found, time.perf_counter() - start


def _timed(run: Search, setting: Setting) -> tuple[qp.Solution, float, float]:
    """With the median time of up to five calls after the first, and that of the first."""
    found, cold = _once(run, setting)
    times = [cold] if setting.small else []
    while not setting.small and len(times) < 5 and sum(times) < 2:
        times.append(_once(run, setting)[1])
    return found, float(np.median(times)), cold


def _iterations(found: qp.Solution) -> str:
    counts = found.iterations
    return (
        f"{float(counts.double().mean()):.1f} iterations on average and {int(counts.max())} at most"
    )


def _profile(run: Search, setting: Setting) -> str:
    if not setting.profile:
        return ""
    with profile(record_shapes=True) as recorded:
        rounds = int(_once(partial(run, max_iterations=PROFILED), setting)[0].iterations.max())
    events = recorded.key_averages(group_by_input_shape=True)
    kernels = [each for each in events if each.device_type == DeviceType.CUDA]
    waits = sum(each.count for each in events if each.key == "cudaStreamSynchronize")
    busy, launches = sum(each.device_time_total for each in kernels), sum(k.count for k in kernels)
    lines = [
        f"\nThe card is busy for {busy / 1e3:.1f} ms. Each of {rounds} rounds has "
        f"{launches / rounds:.0f} launches and copies, and {waits / rounds:.1f} waits."
    ]
    named = [each for each in events if each.key.startswith(("aten::", "_"))]
    for each in sorted(named, key=lambda each: -each.self_device_time_total)[:32]:
        shapes = str(each.input_shapes or "").replace(", []", "")[:90]
        lines += [f"{each.self_device_time_total / 1e3:8.1f} ms {each.count:5} {each.key} {shapes}"]
    with cProfile.Profile() as host:
        _once(run, setting)
    table = pstats.Stats(host, stream=(text := io.StringIO())).strip_dirs()
    table.sort_stats("tottime").print_stats(22).sort_stats("cumtime").print_stats(50)
    return "\n".join(
        [*lines, *(line for line in text.getvalue().splitlines() if "(" in line or "{" in line)]
    )


CHECKS: dict[str, Check] = {
    "qubit": partial(search, "qubit", 65536, 0.05),
    "transmon_cnot": partial(search, "transmon_cnot", 4096, 0.12),
    "ising_qft": partial(search, "ising_qft", 4096, 1.0),
    "lab_search": lab_search,
    "million": million,
}
