"""What a weight or a limit amounts to in the cells of a grid in which it has a feature."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.layout import Layout
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.scans.outline import Outline, in_shape


class Survey:
    """A function's outline for all `durations`, of which the shortest is read at `count` times.

    The last `trailing` axes of its values count inputs.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        durations: np.ndarray,
        count: int,
        trailing: int,
    ) -> None:
        self.outline = Outline.of(read, durations.max(), count * durations.max() / durations.min())
        self.durations, self.trailing = durations, trailing
        self.tail = self.outline.shape[-trailing:] or (1,)
        self._chosen: dict[tuple[int, str, float], np.ndarray] = {}

    def cells(
        self,
        layout: Layout,
        read: Callable[[list[float]], Tensor],
        count: int,
        kind: str,
        margin: float,
    ) -> Cells | None:
        """So many between the `margin`s of each duration, unless the middles stand for them all.

        The `kind` is "closed" if a jump on an edge is a feature, and else "open". It is "weighed"
        if the middles must also give the integral, and "capped" if the edges must show a limit.
        """
        fractions = np.linspace(margin, 1 - margin, count + 1)
        if (key := (count, kind, margin)) not in self._chosen:
            self._chosen[key] = np.stack([self._find(fractions * d, kind) for d in self.durations])
        chosen = self._chosen[key]
        return Cells(self, layout, read, fractions, chosen) if chosen.any() else None

    def _find(self, edges: np.ndarray, kind: str) -> np.ndarray:
        chosen = self.outline.features(edges, kind in ("closed", "capped"))
        if kind == "capped":
            chosen |= self.outline.sags(edges)
        if kind == "weighed":
            chosen |= self.outline.misses_integral(edges)
        chosen = chosen.reshape(len(chosen), -1, *self.tail)
        # All entries of a matrix are read alike, so that it stays semidefinite.
        return chosen | chosen.any((-1, -2), keepdims=True) if self.trailing == 2 else chosen


@dataclass(frozen=True)
class Cells:
    """The function is `read` anew in the `chosen` ones, so that gradients reach its tensors."""

    survey: Survey
    layout: Layout
    read: Callable[[list[float]], Tensor]
    fractions: np.ndarray  # of the duration, at the edges
    chosen: np.ndarray  # (durations, cells, values of a batch, *tail)

    def least(self, sign: int) -> Tensor:
        """(problems, cells, *tail): of `sign` times the function, and infinite if not chosen."""
        outline, values = self.survey.outline, sign * self._values()
        least = [outline.least(edges.numpy(force=True), values) for edges in self._edges()]
        return self._rows(least).where(self._mask, np.inf)

    def means(self, middles: Tensor) -> Tensor:
        """In place of the `middles` (problems, cells, *tail)."""
        outline, values = self.survey.outline, self._values()
        means = [outline.moments(e, values).sum(1) / (e[1] - e[0]) for e in self._edges()]
        return self._rows(means).where(self._mask, middles)

    def node_weights(self, grid: Grid, rates: Tensor) -> Tensor:
        """As the `grid`'s, but exact in the chosen cells for what is linear between the nodes."""
        whole = replace(self, chosen=grid.whole_steps(torch.from_numpy(self.chosen)).numpy())
        outline, values, mask = self.survey.outline, whole._values(), whole._mask
        moments = [outline.moments(edges, values) for edges in self._edges()]
        sides = [self._rows([each[:, side] for each in moments]) * mask for side in (0, 1)]
        rates = rates * grid.share_outside(mask)
        shares = grid.side_weights.view(*grid.side_weights.shape, *[1] * (rates.ndim - 2))
        plain = grid.to_nodes(*(rates[:, :, None] * shares).unbind(2))
        return plain + replace(grid, smooth=False).to_nodes(*sides)

    def _edges(self) -> Iterator[Tensor]:
        fractions = torch.from_numpy(self.fractions)
        return (duration * fractions for duration in self.layout.duration.cpu().flatten())

    def _values(self) -> Tensor:
        """(knots, channels), and zero on the knots that do not matter."""
        outline, cells = self.survey.outline, self.chosen.max(tuple(range(2, self.chosen.ndim)))
        pairs = zip(self.survey.durations, cells, strict=True)
        knots = np.unique(
            np.concatenate([outline.knots_of(d * self.fractions, c) for d, c in pairs])
        )
        knots = knots[~np.isnan(outline.values[knots]).any(1)]
        values = in_shape(self.read(outline.times[knots].tolist()).cpu(), outline.shape)
        blank = values.new_zeros(outline.values.shape)
        return blank.index_put((torch.from_numpy(knots),), values)

    @property
    def _mask(self) -> Tensor:
        return self._rows(list(torch.from_numpy(self.chosen))) > 0

    def _rows(self, by_duration: list[Tensor]) -> Tensor:
        """From (cells, channels) for each duration to (problems or 1, cells, *tail)."""
        batch, survey = self.layout.batch, self.survey
        values = batch.cast(torch.stack(by_duration).view(self.chosen.shape))
        by_value = batch.index(survey.outline.shape[: -survey.trailing])
        return values[batch.index(self.layout.duration.shape), :, by_value]
