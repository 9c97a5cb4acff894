"""The figures of a parametrised pulse, in the terms of the generator that plays it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torch_qpronto.engines.parametrised.engine import InVariables
from torch_qpronto.engines.trajectory import Trajectory
from torch_qpronto.model.bound_problem import BoundProblem
from torch_qpronto.model.constraints.limits import Limits
from torch_qpronto.model.pulses.bases import Combination


def describe_parametrised(
    instance: InVariables,
    trajectory: Trajectory,
    describe: Callable[[BoundProblem, Trajectory], dict[str, Tensor]],
    describe_limits: Callable[[Limits, Trajectory], dict[str, Tensor]],
) -> dict[str, Tensor]:
    """`describe` serves plain problems. It is given the generator's nodes, and the final states
    after them, for the figures that belong to those."""
    whole, members = instance.whole, len(trajectory.cost)
    point = whole.parametrisation.samples(trajectory.controls[..., 0])
    parametrisation, offsets = whole.parametrisation, point.offsets[:, 0]
    constants, hold = parametrisation.constants, whole.wiring.hold
    setting = constants.setting(offsets)
    played = replace(whole.played, terminal=whole.terminal.at(setting), limits=None)
    scores = trajectory.cost, trajectory.infidelity
    nodes = hold.nodes if trajectory.states.shape[1] > 1 else slice(None)  # or only the last
    on_nodes = Trajectory(point.played[:, 0], trajectory.states[:, nodes], *scores)
    figures = describe(played, on_nodes)
    if hold.after:
        final = replace(on_nodes, states=trajectory.states[:, -1:])
        after = describe(played, final)
        figures |= {name: after[name] for name in after.keys() - {"states"}}
        figures["end_states"] = after["states"][:, :, 0]
    if whole.limits is not None:
        limited = replace(on_nodes, states=trajectory.states) if hold.limits_padding else on_nodes
        figures |= describe_limits(whole.limits.at(setting), limited)

    values = constants.initial + offsets
    if constants.count:
        within = (values >= constants.lower) & (values <= constants.upper)
        figures["feasible"] = figures["feasible"] & within.all(1)
    figures |= {f"variables.{name}": values[:, at] for name, at in constants.columns.items()}
    if isinstance(parametrisation.source, Combination):
        figures["variables.weights"] = parametrisation.source.weights(point.signals[0])
    durations = figures["durations"] = figures.get("variables.duration", figures["durations"])
    if parametrisation.line:
        delivered, samples = point.signals[-1][:, 0], played.grid.intervals
        figures["line.delivered"] = delivered.expand(members, -1, -1, -1)
        pieces = durations.new_tensor([-hold.before, hold.pieces(samples)])
        figures["line.span"] = durations[:, None] * pieces / (hold.oversample * samples)
    return figures
