"""What a weight or a limit amounts to in the cells of a grid in which it has a feature."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.layout import Layout
from torch_qpronto.model.pulses.grid import Grid
from torch_qpronto.model.scans.features import Rule
from torch_qpronto.model.scans.outline import Outline, in_shape


class Survey:
    """A function's `outline` over all `durations`, and the cells that each rule has chosen.

    The last `trailing` axes of its values count inputs.
    """

    def __init__(self, outline: Outline, durations: np.ndarray, trailing: int) -> None:
        self.outline, self.durations, self.trailing = outline, durations, trailing
        self._chosen: dict[tuple[Rule, bytes], np.ndarray] = {}

    def chosen(self, rule: Rule, fractions: np.ndarray) -> np.ndarray:
        """(durations, cells, values of a batch, *tail), for edges at these `fractions` of each."""
        if (key := (rule, fractions.tobytes())) not in self._chosen:
            distinct, which = np.unique(self.durations, return_inverse=True)
            chosen = np.stack([rule(self.outline, fractions * each) for each in distinct])[which]
            tail = self.outline.shape[-self.trailing :] or (1,)
            chosen = chosen.reshape(*chosen.shape[:2], -1, *tail)
            if self.trailing == 2:  # a matrix stays semidefinite only if its entries are read alike
                chosen |= chosen.any((-1, -2), keepdims=True)
            self._chosen[key] = chosen
        return self._chosen[key]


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
        """The `middles` (problems, cells, *tail), with the mean in each chosen cell."""
        outline, values = self.survey.outline, self._values()
        means = [outline.moments(e, values).sum(1) / (e[1] - e[0]) for e in self._edges()]
        return self._rows(means).where(self._mask, middles)

    def node_weights(self, grid: Grid, rates: Tensor) -> Tensor:
        """As the `grid`'s, but a chosen cell adds ∫ (1 − x) f dt and ∫ x f dt to its two nodes.

        That is exact for a cost that is linear between them.
        """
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
        matters = np.zeros(len(outline.times), bool)
        for duration, own in zip(self.survey.durations, cells, strict=True):
            matters |= outline.knots_of(duration * self.fractions, own)
        (knots,) = np.nonzero(matters & ~np.isnan(outline.values).any(1))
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
