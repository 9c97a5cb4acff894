"""Read a guess of any kind as values on the solver's grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.engines.continuous.resolution import on_nodes
from torch_qpronto.model.convert import as_real_tensor, as_tensor, is_function
from torch_qpronto.model.layout import Batch
from torch_qpronto.model.operators import as_columns
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.grid import input_fractions
from torch_qpronto.model.space import coordinates
from torch_qpronto.model.targets.builtin import Density
from torch_qpronto.model.time_function import read_function, tabulate, value_at
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.solution import Solution


@dataclass(frozen=True)
class Curve:
    """A guess of the path, which need obey neither the dynamics nor the norm.

    The regulator turns it into a trajectory. It tracks the states more tightly with a small
    `control_weight`, and not at all if it is `"none"`.

    Args:
        states: A function of t that returns kets `(n,)` or `(n, k)`, or a `Density`.
        controls: A function of t that returns `(m,)`.
    """

    states: Callable[[float], Any]
    controls: Callable[[float], Any]

    def __post_init__(self) -> None:
        for name in ("states", "controls"):
            if not is_function(getattr(self, name)):
                raise TypeError(f"Curve's {name} must be a function of t. Pass lambda t: ….")


@dataclass(frozen=True)
class Pulses:
    values: Tensor  # (starts, problems, values, m), where both leading axes may have size one
    has_starts: bool


def as_pulse(value: Any, problem: Problem, name: str) -> Pulse | None:
    """`value` as a checked `Pulse` of unit duration, unless it is a function of t."""
    if (given := _given_values(value, problem, name)) is None:
        return None
    controls, smooth = given
    return Pulse(controls, controls.new_ones(()), smooth)


def _given_values(value: Any, problem: Problem, name: str) -> tuple[Tensor, bool] | None:
    """The checked controls in `value` and whether they are smooth, unless it is a function of t."""
    if isinstance(value, Pulse | Solution):
        _check_shape(value.controls, None, problem.inputs, name)
        return value.controls, value.smooth
    if is_function(value):
        return None
    controls = as_real_tensor(value, name)
    _check_shape(controls, problem.samples, problem.inputs, name)
    return controls, problem.samples is None


def _check_shape(controls: Tensor, rows: int | None, inputs: int, name: str) -> None:
    if controls.ndim < 2:
        remedy = f"For one input, pass {name}[:, None], and for a constant, lambda t: value."
    elif controls.shape[-1] != inputs:
        remedy = "Give it one row per time and one column per input."
    elif rows not in (None, controls.shape[-2]):
        remedy = "To resample it, wrap it in qp.Pulse(controls, duration)."
    else:
        return
    raise ValueError(
        f"{name} must have shape (..., {rows or 'N'}, {inputs}), but has {tuple(controls.shape)}. "
        f"{remedy}"
    )


def read_pulses(
    value: Any, problem: Problem, batch: Batch, intervals: int, smooth: bool, name: str
) -> Pulses:
    """Pulses of another duration are stretched to the problem's."""
    if (given := _given_values(value, problem, name)) is None:
        fractions = input_fractions(intervals, smooth)
        return Pulses(_tabulated_inputs(value, problem, batch, fractions, name)[None], False)
    controls, was_smooth = given
    if smooth:
        controls = on_nodes(controls, was_smooth, intervals)
    elif was_smooth or controls.shape[-2] != intervals:
        controls = Pulse(controls, controls.new_ones(()), was_smooth).resample(intervals).controls
    leading = controls.shape[:-2]
    if isinstance(value, Solution) and value.has_starts:  # they stay in front of a wider batch
        controls = controls[(slice(None), *[None] * (len(batch.shape) + 1 - len(leading)))]
    has_starts = controls.ndim - 2 > len(batch.shape)
    if 0 in leading or not _fits(controls.shape[has_starts:-2], batch):
        raise ValueError(
            f"{name} has leading axes {tuple(leading)}, but the problem's batch shape is "
            f"{batch.shape}. Give it those axes, with at most one more in front for the starts."
        )
    tail, starts = controls.shape[-2:], len(controls) if has_starts else 1
    whole = batch.cast(controls).expand(starts, *batch.shape, *tail)
    return Pulses(whole.reshape(starts, -1, *tail), has_starts)


def _tabulated_inputs(
    function: Any, problem: Problem, batch: Batch, fractions: np.ndarray, name: str
) -> Tensor:
    def read(times: list[float]) -> Tensor:
        values = read_function(function, times, lambda value: as_real_tensor(value, name), name)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[-1] not in (1, problem.inputs):
            raise ValueError(
                f"{name}(t) must return {problem.inputs} input(s), but returned shape "
                f"{tuple(values.shape[1:])}. Return one number per input."
            )
        return _within_batch(values, 1, batch, name).expand(*values.shape[:-1], problem.inputs)

    return tabulate(read, 1, problem.duration, fractions, batch)


def curve_states(curve: Curve, problem: Problem, batch: Batch, intervals: int) -> Tensor:
    """The curve's states on the nodes: (problems, nodes, 1, rows, d)."""
    space, name = problem.space, "Curve's states"
    densities = isinstance(value_at(curve.states, 0.0, name), Density)

    def state(time: float) -> Any:
        value = curve.states(time)
        if isinstance(value, list | tuple):  # perhaps of `Qobj` kets
            return as_columns(value, name)
        return value.rho if isinstance(value, Density) else value

    def read(times: list[float]) -> Tensor:
        values = read_function(state, times, lambda value: as_tensor(value, name), name)
        values = (values[..., None] if values.ndim == 2 else values).to(torch.complex128)
        wanted = (space.levels, space.levels if densities else space.kets)
        if values.shape[-2:] != wanted or (densities and (space.kets > 1 or not space.mixed)):
            raise ValueError(
                f"{name} must be kets of shape ({space.levels}, {space.kets}), or a Density if the "
                f"problem has one, but have shape {tuple(values.shape[1:])}. Return one column "
                "per ket."
            )
        return _within_batch(values, 2, batch, name)

    nodes = np.linspace(0, 1, intervals + 1)
    states = tabulate(read, 2, problem.duration, nodes, batch).unsqueeze(2)
    return coordinates(states).unsqueeze(-2) if densities else space.rows(states, coherences=True)


def _fits(shape: tuple[int, ...], batch: Batch) -> bool:
    """Whether `shape` broadcasts to the batch's without widening it."""
    sizes = zip(reversed(shape), reversed(batch.shape), strict=False)
    return len(shape) <= len(batch.shape) and all(own in (1, whole) for own, whole in sizes)


def _within_batch(values: Tensor, trailing: int, batch: Batch, name: str) -> Tensor:
    own = values.shape[1 : values.ndim - trailing]
    if not _fits(own, batch):
        raise ValueError(
            f"{name}(t) has batch axes {tuple(own)}, but the problem has {batch.shape}. For "
            "several guesses, pass an array (starts, ..., N, m)."
        )
    return values
