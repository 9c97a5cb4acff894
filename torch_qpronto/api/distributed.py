"""Split a solve across the ranks of `torch.distributed`."""

from __future__ import annotations

import atexit
import os
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist

from torch_qpronto.api.solve import SolveRequest, complete_arguments
from torch_qpronto.driver.fingerprint import Fingerprint
from torch_qpronto.driver.parametrised.grids import grids_for
from torch_qpronto.driver.rescoring import DIFFERING, disagree, rescored
from torch_qpronto.driver.starts import prepare_starts
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.transforms import transparent
from torch_qpronto.results.solution import Solution
from torch_qpronto.runtime.communicator import Communicator, Ranks


@transparent
def solve_distributed(
    problem: Problem, guess: Any = None, *, group: dist.ProcessGroup | None = None, **options: Any
) -> Solution:
    """`solve`, with the members shared among the ranks. In a lone process it is just `solve`.

    The starts and results are those of one process. All ranks must make the same call, or all
    raise. They exchange their pulses after each iteration, and only rank 0 logs, calls back and
    keeps the checkpoint. An error or a death on one rank raises on the others, and Ctrl-C on one
    stops them all. A machine that vanishes is noticed at the group's timeout, 30 minutes by
    default.

    Args:
        problem: The `Problem`.
        guess: As for `solve`.
        group: By default the default process group. Under `torchrun`, one is set up with gloo if
            there is none.
        **options: Those of `solve`. Pass each rank its own `device`, which is made the current one
            during the call, as NCCL needs. `memory` is each rank's.

    Returns:
        The whole `Solution`, on every rank.
    """
    communicator = join_team(group)
    with _on_own_gpu(problem, options.get("device")), communicator.together():
        arguments = complete_arguments({"problem": problem, "guess": guess, **options})
        request = SolveRequest.checked(**arguments)
        if communicator.size > 1:
            _check_agreement(request, communicator)
        return request.run(communicator)


def is_first_rank() -> bool:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() == 0
    return int(os.environ.get("RANK", "0")) == 0


def join_team(group: dist.ProcessGroup | None = None) -> Communicator:
    if dist.is_available() and dist.is_initialized():
        return Ranks(group)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return Communicator()
    # Only small states travel, by way of the CPU, so gloo serves every device. The group outlives
    # the call, because ranks cannot safely meet a second time under the same name.
    store, rank, size = next(dist.rendezvous("env://"))
    # torchrun's store outlives a restart, and still holds the ports of the ranks that died.
    attempt = dist.PrefixStore(f"restart-{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    dist.init_process_group("gloo", store=attempt, rank=rank, world_size=size)
    atexit.register(_leave)
    return Ranks(None)


def _on_own_gpu(problem: Problem, device: Any) -> AbstractContextManager[Any]:
    """NCCL sends from the current device, which is GPU 0 on every rank unless it is set."""
    with suppress(RuntimeError, TypeError, AttributeError):  # bad input is refused on all ranks
        own = torch.device(problem.device if device is None else device)
        if own.type == "cuda" and own.index in range(torch.cuda.device_count()):
            return torch.cuda.device(own)
    return nullcontext()


def _check_agreement(request: SolveRequest, communicator: Communicator) -> None:
    """Ranks that each drew their own random problem would mix their results unnoticed."""
    problem, options = request.problem, request.options
    with torch.no_grad():
        grids = grids_for(problem, options)
        state = prepare_starts(None, None, grids, options, request.budget).state  # a random pulse
        scores = rescored(state, grids, request.budget)
    ours = Fingerprint.of(grids, options, request.guess, request.starts)
    # A run may be resumed with other values of these, but its ranks must keep in step.
    pace = {"max_iterations": options.max_iterations, "checkpoint": request.checkpoint is not None}
    ours = replace(ours, settings=ours.settings | pace)
    (first, known), *others = communicator.gather((ours, scores), torch.device("cpu"))
    for rank, (theirs, scores) in enumerate(others, start=1):
        differing = first.differences(theirs)
        if not differing and disagree(known.to(state.cost), scores.to(state.cost), state).any():
            differing = DIFFERING
        if differing:
            raise ValueError(
                f"Rank {rank} differs from rank 0 in {differing}. Make the same call on all ranks, "
                "and seed whatever is random in the problem or guess."
            )


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
