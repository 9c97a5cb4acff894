"""A designed family: a spline from its parameters to the pulse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from os import PathLike
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qpronto.families.splines import spline_at
from torch_qpronto.model.convert import as_real_tensor, broadcast_batches
from torch_qpronto.model.transforms import transparent
from torch_qpronto.results.pulse import Pulse
from torch_qpronto.results.rows import RowLayout
from torch_qpronto.storage.archive import read_archive, write_archive

if TYPE_CHECKING:
    from torch_qpronto.plots.figure import StandaloneFigure

FORMAT_VERSION = 1
ROUNDING = 1e-6  # of a range's ends: float32's π lies beyond float64's

Box = tuple[tuple[float, float], ...]  # an interval of each parameter


class Family(torch.nn.Module):
    """The pulses that `family` designs, as a smooth function `f(*values)` of the parameters.

    It is a cubic spline, whose coefficients are the module's buffers. It holds no code, and needs
    no problem.

    Attributes:
        goal: The infidelity that was asked for.
        points: The values (count, parameters) at which the family was checked: its nodes, the
            points halfway between them, and scattered ones.
        infidelities: What those checks found. Infinity marks a broken limit.
    """

    coefficients: Tensor
    points: Tensor
    infidelities: Tensor

    def __init__(
        self,
        knots: Sequence[Tensor],
        coefficients: Tensor,
        points: Tensor,
        infidelities: Tensor,
        layout: RowLayout,
        goal: float,
    ) -> None:
        super().__init__()
        self.goal, self._layout = goal, layout
        for axis, own in enumerate(knots):
            self.register_buffer(f"knots_{axis}", own)
        self.register_buffer("coefficients", coefficients)
        self.register_buffer("points", points)
        self.register_buffer("infidelities", infidelities)

    @property
    def ranges(self) -> Box:
        """The (low, high) of each parameter."""
        return tuple((float(own[0]), float(own[-1])) for own in self._knots)

    @property
    def worst(self) -> float:
        """The largest of `infidelities`."""
        return float(self.infidelities.max())

    @property
    def missed(self) -> list[Box]:
        """Where the goal or a limit is missed, as boxes with one (low, high) for each parameter.

        Each reaches to the nearest checks that passed. The list is empty if all did.
        """
        failed, boxes = self.infidelities > self.goal, []
        values = [own.unique() for own in self.points.T]
        places = torch.stack(list(map(torch.searchsorted, values, self.points.T.contiguous())), 1)
        places = places[failed]
        places = places[places[:, 0].argsort()]
        gaps = (places[:, 0].diff() > 1).nonzero()[:, 0] + 1 if len(values) == 1 else places[:0, 0]
        for run in places.tensor_split(gaps.tolist()) if len(places) else ():
            sides = zip(values, run.amin(0).tolist(), run.amax(0).tolist(), strict=True)
            around = (own[max(first - 1, 0) : last + 2] for own, first, last in sides)
            boxes.append(tuple((float(own[0]), float(own[-1])) for own in around))
        return boxes

    def forward(self, *values: Any) -> Pulse:
        """The pulse for these values of the parameters, differentiable in them.

        Args:
            values: A number or an array for each parameter, within its range. They broadcast to
                the pulse's batch shape.
        """
        return self._layout.pulse(self._rows(values))

    def z_angles(self, *values: Any) -> Tensor | None:
        """The angles (..., qubits) of a virtual-Z gate, or `None` for another target.

        They are smooth in the values, and so may lie outside [−π, π).
        """
        return self._layout.fields(self._rows(values)).get("z_angles")

    def variables(self, *values: Any) -> dict[str, Tensor]:
        """Each `Free` constant by its name, and a linear basis's "weights", as in a `Solution`."""
        return self._layout.variables(self._rows(values))

    def plot(self) -> StandaloneFigure:
        """A figure of the pulses along the first parameter, and of the checked infidelities.

        Other parameters stand at the middles of their ranges while the pulses are drawn.
        """
        from torch_qpronto.families.picture import plot_family

        return plot_family(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file that `Family.load` opens on any device."""
        facts = {"goal": self.goal, "layout": asdict(self._layout)}
        write_archive(path, "family", FORMAT_VERSION, self.state_dict(), facts)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Family:
        """Open a file that `save` wrote, on the CPU. Nothing in it is run as code."""
        archive = read_archive(path, "family", FORMAT_VERSION)
        tensors, facts = archive.tensors, archive.facts
        knots = [tensors[f"knots_{axis}"] for axis in range(tensors["points"].shape[1])]
        tables = tensors["coefficients"], tensors["points"], tensors["infidelities"]
        return cls(knots, *tables, RowLayout.from_json(facts["layout"]), facts["goal"])

    def extra_repr(self) -> str:
        ranges = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.ranges)
        nodes = "×".join(map(str, self.coefficients.shape[:-1]))
        return f"{ranges}, nodes={nodes}, worst={self.worst:.2g}"

    @property
    def _knots(self) -> list[Tensor]:
        return [self.get_buffer(f"knots_{axis}") for axis in range(self.points.shape[1])]

    def _rows(self, values: Sequence[Any]) -> Tensor:
        return _rows_at(self._knots, self.coefficients, list(values))


@transparent
def _rows_at(knots: list[Tensor], coefficients: Tensor, values: list[Any]) -> Tensor:
    if len(values) != len(knots):
        raise TypeError(
            f"This family has {len(knots)} parameter(s), but got {len(values)} value(s). Pass one "
            "number or array for each."
        )
    columns = {}
    for axis, (own, value) in enumerate(zip(knots, values, strict=True)):
        name, low, high = f"values[{axis}]", float(own[0]), float(own[-1])
        x, slack = as_real_tensor(value, name).to(own), ROUNDING * max(abs(low), abs(high))
        if (outside := (x < low - slack) | (x > high + slack)).any():
            raise ValueError(
                f"{name} holds {float(x.detach()[outside][0]):.6g}, but the family covers "
                f"[{low:.6g}, {high:.6g}]. Design it over a wider range."
            )
        columns[name] = x.detach().clamp(low, high) + (x - x.detach())  # the ends keep their slopes
    shape = broadcast_batches({name: x.shape for name, x in columns.items()})
    points = torch.stack([x.expand(shape).flatten() for x in columns.values()], 1)
    return spline_at(knots, coefficients, points).view(*shape, -1)
