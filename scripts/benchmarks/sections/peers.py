"""Time to the goal from one start, beside a peer."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from benchmarks import cases
from benchmarks.case import Case
from benchmarks.report import Figure, Report, Target, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import Baseline, Qpronto, Qtrl, Solver
from benchmarks.timing import geometric_mean, race, speed_up

NO_QTRL = "Skipped: qutip-qtrl is not installed."


def speed(settings: Settings) -> Report:
    """Time to infidelity 1e-6 from one start, beside the baseline."""
    report, ratios = _compare(cases.CLOSED, Baseline(), settings)
    for group, names, goal in (
        ("core cases", cases.CORE, 5),
        ("other shapes", cases.OTHER_SHAPES, 3),
    ):
        own = [ratios[name] for name in names]
        least = min(own, key=lambda figure: figure.value)
        report.targets += [
            Target.at_least(f"Geometric mean, {group}", _mean(own), ratio(goal)),
            Target.at_least(f"Least speed-up, {group}", least, ratio(1)),
        ]
    return report


def bounded(settings: Settings) -> Report:
    """Time to infidelity 1e-6 on the transmon CNOT with abs(u) ≤ 0.006, beside the baseline."""
    report, ratios = _compare({"bounded_cnot": cases.bounded_cnot}, Baseline(), settings)
    report.targets.append(Target.at_least("Speed-up", ratios["bounded_cnot"], ratio(2)))
    return report


def qtrl(settings: Settings) -> Report:
    """Time to infidelity 1e-6 beside qutip-qtrl, on the cases that it can express."""
    if not Qtrl.is_installed():
        return Report(note=NO_QTRL)
    linear = {name: build for name, build in cases.CLOSED.items() if Qtrl.expresses(build())}
    report, ratios = _compare(linear, Qtrl(settings.qtrl_cap), settings)
    mean = _mean(list(ratios.values()))
    report.targets.append(Target.at_least("Geometric mean", mean, ratio(50)))
    return report


def decay(settings: Settings) -> Report:
    """Time to the same process fidelity on a two-qubit gate with decay, beside qutip-qtrl."""
    if not Qtrl.is_installed():
        return Report(note=NO_QTRL)
    gate = {"decaying_cnot": cases.decaying_cnot}
    report, ratios = _compare(gate, Qtrl(settings.qtrl_cap), settings)
    report.targets.append(Target.at_least("Speed-up", ratios["decaying_cnot"], ratio(5)))
    report.note = f"The goal is a process infidelity of {cases.decaying_cnot().goal:.4e}."
    return report


def _compare(
    builders: Mapping[str, Callable[[], Case]], peer: Solver, settings: Settings
) -> tuple[Report, dict[str, Figure]]:
    report, ratios = Report(), {}
    for name, build in builders.items():
        ours, theirs = race(build(), [Qpronto(), peer], settings.seeds)
        cut_short = theirs.at_least < theirs.at_most
        ratios[name] = ratio(speed_up(ours, theirs), cut_short)
        report.details[name] = {Qpronto.name: vars(ours), peer.name: vars(theirs)}
        report.rows.append(
            {
                "Case": name,
                Qpronto.name: seconds(ours.at_most),
                peer.name: seconds(theirs.at_least, cut_short),
                "Speed-up": ratios[name],
                "Our failures": ours.solved.count(False),
                "Its failures": theirs.solved.count(False),
            }
        )
    return report, ratios


def _mean(ratios: list[Figure]) -> Figure:
    mean = geometric_mean([figure.value for figure in ratios])
    return ratio(mean, any(figure.lower_bound for figure in ratios))
