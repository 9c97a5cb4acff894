"""Time to the goal from one start, beside a peer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec

from benchmarks import cases
from benchmarks.case import Case
from benchmarks.processes import in_fresh_process
from benchmarks.progress import announced
from benchmarks.report import Figure, Report, Target, number, ratio, seconds
from benchmarks.settings import Settings
from benchmarks.solvers import Baseline, KernelLbfgs, Qpronto, Qtrl, Solver
from benchmarks.timing import geometric_mean, medians_in_turns, race, speed_up, timed

NO_QTRL = "Skipped: qutip-qtrl is not installed."
NO_PEER = "Skipped: {} is not installed. `scripts/setup peers` installs it."
BUILDERS: dict[str, Callable[[], Case]] = cases.CLOSED | {
    "bounded_cnot": cases.bounded_cnot,
    "decaying_cnot": cases.decaying_cnot,
}


def speed(settings: Settings) -> Report:
    """Time to infidelity 1e-6 from one start, beside the baseline."""
    report, ratios = _compare(dict.fromkeys(cases.CLOSED, Baseline()), settings)
    for group, names, goal in (
        ("core cases", cases.CORE, 50),
        ("other shapes", cases.OTHER_SHAPES, 30),
    ):
        own = [ratios[name] for name in names]
        least = min(own, key=lambda figure: figure.value)
        report.targets += [
            Target.at_least(f"Geometric mean, {group}", _mean(own), ratio(goal)),
            Target.at_least(f"Least speed-up, {group}", least, ratio(8)),
        ]
    return report


def bounded(settings: Settings) -> Report:
    """Time to infidelity 1e-6 on the transmon CNOT with abs(u) ≤ 0.006, beside the baseline."""
    report, ratios = _compare({"bounded_cnot": Baseline()}, settings)
    report.targets.append(Target.at_least("Speed-up", ratios["bounded_cnot"], ratio(50)))
    return report


def qtrl(settings: Settings) -> Report:
    """Time to infidelity 1e-6 beside qutip-qtrl, on the cases that it can express."""
    if not Qtrl.is_installed():
        return Report(note=NO_QTRL)
    linear = [name for name, build in cases.CLOSED.items() if Qtrl.expresses(build())]
    report, ratios = _compare(dict.fromkeys(linear, Qtrl(settings.peer_cap)), settings, slow=True)
    mean = _mean(list(ratios.values()))
    report.targets.append(Target.at_least("Geometric mean", mean, ratio(50)))
    report.note = _cap_note(settings)
    return report


def decay(settings: Settings) -> Report:
    """Time to the same process fidelity on a two-qubit gate with decay, beside qutip-qtrl."""
    if not Qtrl.is_installed():
        return Report(note=NO_QTRL)
    report, ratios = _compare({"decaying_cnot": Qtrl(settings.size(20.0, quick=1.0))}, settings)
    report.targets.append(Target.at_least("Speed-up", ratios["decaying_cnot"], ratio(100)))
    report.note = f"The goal is a process infidelity of {cases.decaying_cnot().goal:.4e}."
    return report


def lbfgs(settings: Settings) -> Report:
    """Time to infidelity 1e-6 beside L-BFGS-B on our kernels: the gain from the method alone."""
    return _ahead_of(dict.fromkeys(cases.CLOSED, KernelLbfgs()), settings)


def jax(settings: Settings) -> Report:
    """Time to infidelity 1e-6 beside a GRAPE compiled with JAX, after compilation."""
    if find_spec("optax") is None:
        return Report(note=NO_PEER.format("optax"))
    return in_fresh_process(_beside_jax, settings)


def geope(settings: Settings) -> Report:
    """Time to infidelity 1e-6 beside GEOPE, the other second-order solver, after compilation."""
    if find_spec("geope") is None:
        return Report(note=NO_PEER.format("GEOPE"))
    return in_fresh_process(_beside_geope, settings)


def rydopt(settings: Settings) -> Report:
    """Time to a Rydberg CZ beside rydopt, whose time includes what it compiles at each call."""
    if find_spec("rydopt") is None:
        return Report(note=NO_PEER.format("rydopt"))
    return in_fresh_process(_beside_rydopt, settings)


def _beside_rydopt(settings: Settings) -> Report:
    from benchmarks.peers import rydberg

    solves = {Qpronto.name: rydberg.ours(), "rydopt": rydberg.theirs()}
    for solve in solves.values():
        solve()
    runs = medians_in_turns([partial(timed, each) for each in solves.values()], settings.budget(5))
    rows = [
        {"Solver": name, "Time": seconds(taken), "Replay": number(rydberg.replay(*pulse), ".1e")}
        for name, (taken, pulse) in zip(solves, runs, strict=True)
    ]
    return Report(rows, [Target.at_least("Speed-up", ratio(runs[1][0] / runs[0][0]), ratio(1))])


def _beside_jax(settings: Settings) -> Report:
    from benchmarks.peers.jax_grape import TUNED

    return _ahead_of(TUNED, settings)


def _beside_geope(settings: Settings) -> Report:
    from benchmarks.peers.geodesic import Geope

    report = _ahead_of(dict.fromkeys(cases.CLOSED, Geope(settings.peer_cap)), settings, slow=True)
    report.note = _cap_note(settings)
    return report


def _cap_note(settings: Settings) -> str:
    return (
        f"Medians over {settings.slow_seeds} guesses. The peer is stopped after "
        f"{settings.peer_cap:g} s, which counts as its failure."
    )


def _ahead_of(peers: Mapping[str, Solver], settings: Settings, slow: bool = False) -> Report:
    report, ratios = _compare(settings.size(peers, quick={"qubit": peers["qubit"]}), settings, slow)
    least = min(ratios.values(), key=lambda figure: figure.value)
    report.targets += [
        Target.at_least("Geometric mean", _mean(list(ratios.values())), ratio(1)),
        Target.at_least("Least speed-up", least, ratio(1)),
    ]
    return report


def _compare(
    peers: Mapping[str, Solver], settings: Settings, slow: bool = False
) -> tuple[Report, dict[str, Figure]]:
    """A race on each named case, against the peer that is set up for it."""
    report, ratios = Report(), {}
    seeds = settings.slow_seeds if slow else settings.seeds
    for name in announced(peers):
        case, peer = BUILDERS[name](), peers[name]
        ours, theirs = race(case, [Qpronto(), peer], seeds, settings.budget(0.3))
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
