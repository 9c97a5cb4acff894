"""What each iteration leaves behind: a record for observers, and the history."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.batch import map_tensors
from torch_qpronto.results.status import Status


@dataclass(frozen=True)
class Record:
    """What a callback gets after each iteration.

    Tensors are `(starts, problems)`, with the batch axes flattened. Members that have finished keep
    their last values. Far from a minimum, a large problem's figures may come from single precision,
    and are then good to three to five digits. Those of the `Solution` never do.

    Attributes:
        iteration: Counted from 1.
        cost: After the step.
        infidelity: After the step, if the target has one.
        dg: −Dg, the rate at which the cost falls along the step. Near a minimum it is twice what is
            left to gain.
        step_size: σ, the share of the full step that was taken.
        newton: Whether the step used the exact Hessian.
        running: Whether the member goes on.
        feasible: Whether all limits hold.
        reached: Whether the goal is met, if there is one.
    """

    iteration: int  # from 1
    cost: Tensor
    infidelity: Tensor | None
    dg: Tensor  # −Dg
    step_size: Tensor
    newton: Tensor
    running: Tensor
    feasible: Tensor
    reached: Tensor | None = None  # whether the goal is met, if there is one

    def best(self, values: Tensor) -> float:
        """`values` at each problem's best start, averaged over the problems that have one."""
        chosen = best_starts(self.cost, self.feasible, self.reached)[None]
        return float(values.gather(0, chosen).to(self.cost.dtype).nanmean())


def meets_goal(infidelity: Tensor, feasible: Tensor, goal: float | None) -> Tensor | None:
    return None if goal is None else feasible & (infidelity <= goal)


def trusted(status: Tensor, feasible: Tensor, reached: Tensor) -> tuple[Tensor, Tensor]:
    """For ranking: without the claims of members whose figures a finer grid contradicts."""
    resolved = status != Status.UNRESOLVED
    return feasible & resolved, reached & resolved


def ranked_starts(scores: Tensor, feasible: Tensor, reached: Tensor | None = None) -> Tensor:
    """The order along the first axis: by class, and within it by score. Ties keep their places."""
    order = scores.nan_to_num(*[torch.inf] * 3).argsort(dim=0, stable=True)
    classes = _classes(scores, feasible, reached).gather(0, order)
    return order.gather(0, classes.argsort(dim=0, descending=True, stable=True))


def best_starts(scores: Tensor, feasible: Tensor, reached: Tensor | None = None) -> Tensor:
    """The first of `ranked_starts`."""
    classes = _classes(scores, feasible, reached)
    eligible = (classes == classes.amax(0)) & (classes > 0)
    return torch.where(eligible, scores, torch.inf).argmin(0)


def _classes(scores: Tensor, feasible: Tensor, reached: Tensor | None) -> Tensor:
    """3 for a start that reached the goal, 2 for a feasible one, 1 for any other that is finite."""
    classes = 1 + feasible.byte()
    return (classes if reached is None else classes + reached) * scores.isfinite()


@dataclass(frozen=True)
class History:
    """The `cost`, `dg`, `step_size` and `newton` of each `Record`, as `(..., iterations)`.

    After a member has finished, `cost` and `dg` keep their last values, and `step_size` is zero.
    The cost may rise where the grid is refined, and under limits, whose barrier it never includes.
    """

    cost: Tensor  # after the iteration
    dg: Tensor  # −Dg
    step_size: Tensor
    newton: Tensor  # whether the step used the exact Hessian

    @classmethod
    def empty(cls, like: Tensor) -> History:
        nothing = like.new_zeros(len(like), 0)
        return cls(nothing, nothing, nothing, nothing.bool())

    def with_room(self, iterations: int) -> History:
        if iterations <= self.cost.shape[1]:
            return self
        return map_tensors(lambda t: torch.nn.functional.pad(t, (0, iterations + 15)), self)

    def write(self, members: Tensor, first: Tensor, last: Tensor, trace: History) -> None:
        """In place: the iterations from `first` up to `last` of `members`, which `trace` holds."""
        columns = first[:, None] + torch.arange(trace.cost.shape[1], device=first.device)
        rows, steps = (columns < last[:, None]).nonzero(as_tuple=True)
        for name, table in vars(self).items():
            table[members[rows], columns[rows, steps]] = getattr(trace, name)[rows, steps]

    def up_to(self, iterations: Tensor) -> History:
        least, most = map(int, iterations.aminmax())
        if least == self.cost.shape[1]:
            return self
        steps = torch.arange(most, device=iterations.device)
        done, last = steps < iterations[:, None], (iterations[:, None] - 1).clamp(min=0)
        held = map_tensors(lambda t: t.gather(1, torch.minimum(steps, last)), self)
        return History(held.cost, held.dg, torch.where(done, held.step_size, 0), held.newton & done)
