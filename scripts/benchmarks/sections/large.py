"""Large systems: against sparse GRAPE, SciPy and QuTiP, and against the dense engine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np

import torch_qpronto as qp
from benchmarks.processes import in_fresh_process, peak_bytes
from benchmarks.progress import announced
from benchmarks.report import Figure, Report, Target, memory, number, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.sparse import SparseCase, grape, replay
from benchmarks.timing import median_seconds, medians_in_turns, timed
from torch_qpronto.engines.matrix_free import choice
from torch_qpronto.examples.operators import lowering

THREADS = 2


@dataclass(frozen=True)
class Run:
    seconds: float
    iterations: int
    status: qp.Status
    peak: int
    pulse: np.ndarray


def against_sparse_grape(settings: Settings) -> Report:
    """Time to the goal on two threads, against GRAPE on SciPy's sparse matrices with L-BFGS-B."""
    cases = {
        "spin-ring": ({"spins": settings.size(10, 4)}, None),
        "cavity-cat": (settings.size({}, {"levels": 12, "samples": 40}), 6 * np.pi),
    }
    report, most = Report(), settings.size(2000 if settings.full else 50, 2)
    for name in announced(cases):
        arguments, bound = cases[name]
        example = qp.examples.get(name, **arguments)
        case, goal = SparseCase.of(example.problem), example.options["infidelity"]
        ours = _in_own_process(name, arguments)
        guess = example.solve(max_iterations=0).controls.numpy()
        taken, (pulse, steps) = timed(lambda: grape(case, guess, goal, bound, most))  # noqa: B023
        cut_short, reached = replay(case, pulse) > goal, replay(case, ours.pulse) <= goal
        speed_up = ratio(reached * taken / ours.seconds, cut_short)
        theirs = {"GRAPE": seconds(taken, cut_short), "Its iterations": steps, "Ratio": speed_up}
        report.rows.append({"Case": name, **_columns(ours), **theirs})
        report.targets += [
            Target.at_least(f"Over sparse GRAPE, {name}", speed_up, ratio(10)),
            Target.at_most(f"Peak memory, {name}", memory(ours.peak), memory(1e9)),
        ]
    return report


def growth(settings: Settings) -> Report:
    """Spin rings of 256 to 4,096 levels, beside the growth of their nonzeros times their norm."""
    report, rings = Report(), {}
    for spins in announced(settings.size((8, 10, 12), (3, 4))):
        run = rings[spins] = _in_own_process("spin-ring", {"spins": spins})
        error = replay(SparseCase.of(qp.examples.spin_ring(spins=spins).problem), run.pulse)
        report.rows.append({"Levels": 2**spins, **_columns(run), "Replay": number(error, ".1e")})
    (few, first), *_, (many, last) = rings.items()
    work = ratio(2**many * (many + 1) * many / (2**few * (few + 1) * few))
    worst = max(row["Replay"].value for row in report.rows)
    slower = last.seconds / last.iterations / (first.seconds / first.iterations)
    report.targets += [
        Target.at_most("The worst replay", number(worst, ".1e"), number(1e-6, ".0e")),
        Target.at_most("Growth of an iteration's time", ratio(slower), work),
        Target.at_most("Growth of the peak memory", ratio(last.peak / first.peak), work),
        Target.at_most(f"Peak memory, {2**many} levels", memory(last.peak), memory(1e9)),
    ]
    return report


def with_decay(settings: Settings) -> Report:
    """`evaluate` with decay against a replay by SciPy or QuTiP, and solves with decay."""
    report, problem = Report(), _idle_gate(settings.size(400, 4))
    pulse = np.full((problem.samples, 2), 0.02)
    taken, error = timed(lambda: replay(SparseCase.of(problem), pulse))
    _compare(report, "25-level gate", problem, pulse, "SciPy", taken, error, least=10)
    if find_spec("qutip"):
        example = qp.examples.cavity_cat(*settings.size((250, 20), (10, 4)), decay=True)
        pulse = example.solve(max_iterations=0).controls.numpy()
        taken, error = _by_qutip(example.problem, pulse)
        _compare(report, "Cavity", example.problem, pulse, "QuTiP", taken, error, least=1)

    _solves_with_decay(report, settings)
    return report


def _solves_with_decay(report: Report, settings: Settings) -> None:
    """The cavity's solve is cut short, since it only has to gain. The CNOT's run to their end."""
    cavity = settings.size({"levels": 20}, {"samples": 10, "levels": 4})
    cnot, limit = settings.size(({}, {}), ({"samples": 6}, {"max_iterations": 2}))
    solves = {
        "Cavity": ("cavity-cat", cavity, True, limit or {"max_iterations": 12}),
        "CNOT": ("coupled-cnot", cnot, True, limit),
        "CNOT from its guess": ("coupled-cnot", cnot, False, limit),
    }
    for title in announced(solves):
        name, sizes, warm, options = solves[title]
        closed = qp.examples.get(name, **sizes, decay=False).solve(**limit).controls.numpy()
        sizes = sizes | {"decay": True}
        run = _in_own_process(name, sizes, closed if warm else None, **options)
        case = SparseCase.of(qp.examples.get(name, **sizes).problem)
        error, before = (number(replay(case, pulse), ".4e") for pulse in (run.pulse, closed))
        ending = f"{run.status.name} after {run.iterations} iterations and {seconds(run.seconds)}"
        report.note += f"- {title}: {ending}.\n"
        report.targets.append(Target.at_most(f"{title}, against no decay's pulse", error, before))
        if name == "coupled-cnot":
            report.targets += [
                Target.at_most(f"{title}, time", seconds(run.seconds), seconds(300)),
                Target.at_most(f"{title}, peak memory", memory(run.peak), memory(2e9)),
            ]


def crossover(settings: Settings) -> Report:
    """Five iterations on either engine from 8 to 128 levels, and what the solver's choice loses."""
    report, losses = Report(), []
    for levels in announced(settings.size((8, 12, 16, 24, 32, 48, 64, 128), (8,))):
        for name, problem in _families(levels).items():
            free = choice.is_matrix_free(problem, "auto", problem.device)
            chosen, other = _on_both_engines(problem, free, settings.budget(0.3))
            losses.append(max(1, chosen.value / other.value))
            times = {"Dense": other, "Matrix-free": other}
            times[engine := "Matrix-free" if free else "Dense"] = chosen
            row = {"Chosen": engine.lower(), "Loss": ratio(losses[-1])}
            report.rows.append({"Case": name, "Levels": levels, **times, **row})
    report.targets.append(Target.at_most("The largest loss", ratio(max(losses)), ratio(1.5)))
    return report


def _families(levels: int) -> dict[str, qp.Problem]:
    cavity = qp.examples.cavity_cat(levels=levels // 2).problem
    flip, rng = qp.Gate(np.eye(4)[::-1], subspace=range(4)), np.random.default_rng(0)
    drift, *drives = ((h + h.T) / levels**0.5 for h in rng.normal(size=(3, levels, levels)))
    transfer = qp.StateTransfer(*np.eye(levels)[:2])
    families = {
        "Cavity": cavity,
        "Gate in a cavity": cavity.replace(target=flip, constraints=()),
        "Full matrices": qp.Problem(qp.System(drift, drives), transfer, 3.0, samples=60),
    }
    if levels.bit_count() == 1:
        families["Ring"] = qp.examples.spin_ring(spins=levels.bit_length() - 1).problem
    if levels <= 16:  # from there on the dense engine would take gigabytes
        lossy = qp.examples.cavity_cat(100, levels // 2, decay=True).problem
        families |= {"Cavity with decay": lossy, "Gate with decay": lossy.replace(target=flip)}
    return families


def _on_both_engines(problem: qp.Problem, free: bool, budget: float) -> tuple[Figure, Figure]:
    """The chosen engine, and the other. One that loses in its first iteration gets no more."""

    def solve(matrix_free: bool, iterations: int = 5) -> None:
        with patch.multiple(choice, LEAST_DIMENSION=0, is_cheaper=lambda *_: matrix_free):
            qp.solve(problem, max_iterations=iterations)

    chosen = median_seconds(partial(solve, free), repeats=1)
    solve(not free, 0)
    if (first := timed(partial(solve, not free, 1))[0]) > 2 * chosen:
        return seconds(chosen), seconds(first, lower_bound=True)
    turns = [partial(timed, partial(solve, engine)) for engine in (free, not free)]
    (chosen, _), (other, _) = medians_in_turns(turns, budget)
    return seconds(chosen), seconds(other)


def _in_own_process(
    name: str, arguments: dict, guess: np.ndarray | None = None, **options: int
) -> Run:
    return in_fresh_process(_solve, name, arguments, guess, options, threads=THREADS)


def _solve(name: str, arguments: dict, guess: np.ndarray | None, options: dict) -> Run:
    qp.examples.spin_ring(spins=7).solve()  # loads the libraries
    example = qp.examples.get(name, **arguments)
    example = example if guess is None else replace(example, guess=guess)
    taken, solution = timed(lambda: example.solve(**options))
    ending = int(solution.iterations), qp.Status(int(solution.status))
    return Run(taken, *ending, peak_bytes(), solution.controls.numpy())


def _columns(run: Run) -> dict:
    return {"Time": seconds(run.seconds), "Iterations": run.iterations, "Peak": memory(run.peak)}


def _idle_gate(samples: int) -> qp.Problem:
    a, b = np.kron(lowering(5), np.eye(5)), np.kron(np.eye(5), lowering(5))
    drift = 0.7 * (a.T @ a - b.T @ b) - 0.75 * (a.T @ a.T @ a @ a + b.T @ b.T @ b @ b)
    system = qp.System(drift, [a + a.T, b + b.T], jumps=[0.005 * a, 0.005 * b])
    return qp.Problem(system, qp.Gate(np.eye(4), subspace=[0, 1, 5, 6]), 9.0, samples=samples)


def _compare(
    report: Report,
    name: str,
    problem: qp.Problem,
    pulse: np.ndarray,
    peer: str,
    taken: float,
    error: float,
    least: float,
) -> None:
    ours = median_seconds(lambda: qp.evaluate(problem, pulse), repeats=3)
    gap = abs(float(qp.evaluate(problem, pulse).infidelity) - error)
    times = {"evaluate": seconds(ours), "Peer": peer, "Its time": seconds(taken)}
    report.rows.append({"Case": name, **times, "Difference": number(gap, ".0e")})
    report.targets.append(
        Target.at_least(f"{name}, over {peer}", ratio(taken / ours), ratio(least))
    )


def _by_qutip(problem: qp.Problem, pulse: np.ndarray) -> tuple[float, float]:
    import qutip

    case, times = SparseCase.of(problem), np.linspace(0, float(problem.duration), len(pulse) + 1)
    steps = [qutip.coefficient(np.append(u, u[-1]), tlist=times, order=0) for u in pulse.T]
    drives = [[qutip.Qobj(h), u] for h, u in zip(case.controls, steps, strict=True)]
    given = [qutip.Qobj(case.drift), *drives], qutip.Qobj(case.initial), times
    taken, result = timed(lambda: qutip.mesolve(*given, list(map(qutip.Qobj, case.jumps))))
    return taken, 1 - qutip.expect(result.states[-1], qutip.Qobj(case.final)).real
