"""Exact Hessians that the kernels keep from the forward pass to the backward pass."""

from __future__ import annotations

import itertools
import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto import kernels
from torch_qpronto.engines.compiled.engine import CompiledEngine

_KEYS = itertools.count()


class KeptHessians:
    """For built-in parts, linear inputs and no limits. The kernels drop them when this goes."""

    def __init__(self, engine: CompiledEngine, controls: Tensor) -> None:
        self.key, self.metric = next(_KEYS), controls.new_empty(len(controls), controls.shape[2])
        weakref.finalize(self, kernels.call, "drop_hessians", kernels.Arguments(key=self.key))
        keep = engine.bound("keep_hessians", len(controls))
        keep(key=self.key, controls=controls, metric=self.metric)

    def factorise(self, damping: Tensor) -> KeptFactors:
        """H + damping · metric. These factors replace any earlier ones."""
        members = torch.arange(len(damping), device=damping.device)
        definite = torch.empty_like(damping, dtype=torch.bool)
        self.run("factorise_hessians", members=members, damping=damping, definite=definite)
        return KeptFactors(self, members, definite)

    def run(self, kernel: str, **given: Tensor) -> None:
        threads = torch.get_num_threads()
        kernels.call(kernel, kernels.Arguments(key=self.key, threads=threads, **given))


@dataclass(frozen=True)
class KeptFactors:
    hessians: KeptHessians
    members: Tensor
    definite: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        """−H⁻¹γ."""
        vectors = gradient.resolve_neg().clone(memory_format=torch.contiguous_format)
        self.hessians.run("solve_hessians", members=self.members, vectors=vectors.flatten(1))
        return vectors
