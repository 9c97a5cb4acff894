"""Close in on the least duration by making it an unknown, with a small price on time.

At the optimum for the price w, the infidelity I rises by w / κ for each unit of time that is cut,
where κ is the terminal cost per infidelity. I is convex in the duration, so the goal is lost within
κ (goal − I) / w. And I goes about as w², which says how to change the price.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from torch_qpronto.model.costs.duration import Duration
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.free import Free
from torch_qpronto.results.solution import Solution
from torch_qpronto.results.status import Status

MOST_PRICES = 4
LEAST_AIM = 0.5  # of the goal
TOLERANCE = 1e-2  # of the goal, on −Dg


def prefers_free_duration(problem: Problem, options: Mapping[str, Any]) -> bool:
    """Whether a free duration is quicker than a batch of fixed ones: if iterations are costly.

    The bound holds for a closed system without other costs, and prices suit the default method.
    """
    own_way = options.get("method", "damped") != "damped" or options.get("regulator") is not None
    if own_way or options.get("callbacks") or problem.costs or not problem.space.unitary:
        return False
    return problem.is_parametrised or problem.plant.function is not None


def priced_duration(
    problem: Problem,
    reached: Solution,
    goal: float,
    precision: float,
    solve: Callable[..., Solution],
) -> Solution | None:
    """From pulses that have `reached` the goal at a duration that is a little too long.

    `None` if that cannot be done for every problem of the batch.
    """
    kappa, start = problem.target.kets / 2, reached.durations.to(problem.duration)
    # With I ≈ (δT / T)², as for a rotation of a few radians.
    price, best = 2 * kappa * (LEAST_AIM * goal) ** 0.5 / start, reached
    for _ in range(MOST_PRICES):
        try:
            costs = [Duration(price[..., None])]
            priced = problem.replace(duration=Free(start), costs=costs)
        except ValueError:  # some part cannot follow a free duration
            return None
        best = solve(priced, best, tol=TOLERANCE * kappa * goal)
        if (best.status == Status.INTERRUPTED).any():
            return replace(reached, status=torch.full_like(reached.status, Status.INTERRUPTED))
        assert best.infidelity is not None
        infidelity, duration = best.infidelity.to(start), best.durations.to(start)
        if not best.converged.all():
            return None
        left = kappa * (goal - infidelity) / price
        done = (left >= 0) & (left <= precision * duration)
        if done.all():
            scored = solve(problem.replace(duration=duration), best, infidelity=goal)
            return scored if scored.reached.all() and (duration <= start).all() else None
        aim = (goal - precision * duration * price / (2 * kappa)).clamp(min=LEAST_AIM * goal)
        change = (aim / infidelity.clamp(min=1e-4 * goal)).sqrt()
        price = torch.where(done, price, price * change)
    return None
