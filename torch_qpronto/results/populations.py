"""The populations that a solution reports, each beside the `PopulationLimit` on it."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torch_qpronto.results.solution import Solution


def limited_populations(scored: Solution) -> Iterator[tuple[Tensor, Tensor]]:
    """Populations (members, systems, nodes, kets), and a limit that broadcasts against them."""
    members = scored.shape.numel()
    for name, occupied in scored.limits.items():
        if name.startswith("occupied"):
            limit = scored.limits[name.replace("occupied", "population")].reshape(members, 1, -1, 1)
            yield occupied.reshape(members, -1, *occupied.shape[-2:]), limit
