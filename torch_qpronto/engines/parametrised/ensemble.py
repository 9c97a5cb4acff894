"""The model of a large ensemble, with a parametrised pulse's variables for its unknowns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_qpronto.engines.ensemble.hessians import Hessians
from torch_qpronto.engines.ensemble.model import EnsembleModel
from torch_qpronto.engines.ensemble.subset import BandedRoot, DenseRoot, Root
from torch_qpronto.engines.parametrised.chain import Chain
from torch_qpronto.engines.parametrised.factors import banded_terms
from torch_qpronto.engines.parametrised.hessian import ReducedHessian, map_curvature
from torch_qpronto.engines.parametrised.model import ReducedModel
from torch_qpronto.linalg.batch import each_member
from torch_qpronto.linalg.host import Array, as_array
from torch_qpronto.linalg.real import identity
from torch_qpronto.model.expansion import Expansion
from torch_qpronto.model.pulses.parametrisation import MapCurvature
from torch_qpronto.model.pulses.sources import Pointwise

BEND = 0.3  # of the source's curvature, where it is positive, that the convex model takes
MOST_BEND = 5.0  # times the damping: more would hold back the smooth changes that cost little


def in_variables(model: ReducedModel) -> EnsembleModel:
    inner: EnsembleModel = model.inner
    parts = model.chain, model.running, model.metric, inner.gradient
    unknowns = (PulseVariables(*own) for own in each_member(parts, len(model.gradient)))
    plants = (each.plant for each in inner.items)
    members = list(map(Hessians, plants, unknowns, model.gradient, model.cost_scale.tolist()))
    return replace(inner, items=members, gradient=model.gradient, metric=model.metric)


@dataclass
class PulseVariables:
    """The `Unknowns` of one member."""

    chain: Chain
    running: Expansion
    weight: Tensor  # (1, 1): the metric of each
    in_plant: Tensor  # the plant's gradient

    @property
    def metric(self) -> Tensor:
        return self.weight.double().expand(self.chain.jacobian.parametrisation.size, 1)

    def lift(self, step: Tensor) -> Tensor:
        return self.chain.lift(step[None].to(self.weight.dtype))[0]

    def pull(self, columns: Array) -> Array:
        if self._slopes is not None:
            pulled = self._slopes.astype(columns.dtype) @ columns
            return pulled.reshape(-1, columns.shape[2])
        given = torch.from_numpy(columns)
        pulled = self.chain.lower(given.movedim(2, 0)[None].to(self.weight.dtype))
        return pulled[0].T.to(given.dtype).numpy(force=True)

    def root(self, damping: float) -> Root:
        parametrisation, border = self.chain.jacobian.parametrisation, self.running.convex.border
        convex = ReducedHessian(self.chain, self.running.convex, self.weight)
        shift = damping * float(self.weight)
        coupled = border is not None and border.rows[0] is not None
        if coupled or not isinstance(parametrisation.source, Pointwise):
            own, unit = convex.dense(), identity(parametrisation.size, self.weight)
            return DenseRoot(shift * unit if own is None else own[0] + shift * unit)
        control, link = banded_terms(convex)
        diagonal = control[0].diagonal(dim1=1, dim2=2).add_(shift)
        if self._curvature is not None and (bends := self._curvature.blocks[0]) is not None:
            own = bends[0, 0, 0].diagonal(dim1=1, dim2=2)
            diagonal[-len(own) :].add_((BEND * own).clamp(0, MOST_BEND * shift))
        ahead = diagonal.numel() - parametrisation.size
        return BandedRoot(control[0], None if link is None else link[0], ahead)

    def product(self, step: Tensor) -> Tensor:
        exact = ReducedHessian(self.chain, self.running, self.weight, curvature=self._curvature)
        product = exact.apply(step.T[None].to(self.weight.dtype))
        return torch.zeros_like(step) if product is None else product[0].T

    @cached_property
    def _curvature(self) -> MapCurvature | None:
        return map_curvature(self.chain, self.running, self.in_plant)

    @cached_property
    def _slopes(self) -> Array | None:
        """∂u/∂variables (N, width, m), if each sample's variables move only its own inputs."""
        jacobian = self.chain.jacobian
        parametrisation, source = jacobian.parametrisation, jacobian.parametrisation.source
        if (
            not isinstance(source, Pointwise)
            or parametrisation.line
            or jacobian.point.offsets.numel()
        ):
            return None
        return as_array(source.gathered(torch.diag_embed(jacobian.rates[0]), -2))
