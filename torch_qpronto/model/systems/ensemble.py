"""Several systems that share one pulse."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from torch_qpronto.model.convert import (
    as_count,
    as_items,
    as_number,
    as_real_tensor,
    broadcast_batches,
)
from torch_qpronto.model.layout import Part
from torch_qpronto.model.pulses.free import as_vectors, named_once
from torch_qpronto.model.systems.ranges import Range, Sampling
from torch_qpronto.model.systems.rates import Rate
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.time_function import not_negative

FRACTIONS = {"mean": 1.0, "worst": 0.0}

INDEX = "the index in the list"  # a parameter beside the free ones of listed systems


class Tail(Part):
    """Combines an ensemble by the mean over its worst systems (the conditional value at risk).

    It suits sampled errors, where one outlier should not decide.

    Args:
        fraction: Of the weight that counts, with the system on the boundary counted in part.
            `Tail(1)` is the mean.
    """

    def __init__(self, fraction: float) -> None:
        self.fraction = as_number(fraction, "Tail's fraction")
        if self.fraction > 1:
            raise ValueError(
                f"Tail's fraction must be at most 1, but got {fraction!r}. For the worst tenth, "
                "pass 0.1."
            )

    def __repr__(self) -> str:
        return f"Tail({self.fraction})"


class Ensemble(Part):
    """Systems that share one pulse. It stands in for a `System`.

    Each system has its own free global phase, but all share any Z angles and local gates. Limits
    hold for every system, even one of weight zero. The batch axes of a line's stages count as the
    system's.

    A problem's target may be a list with one for each system, flat or nested like the ensemble.
    Those may differ in kind and in their initial states, but propagate equally many. Either all or
    none have `phase="virtual-z"`, and `phase="local"` takes one target for all. For many systems,
    use `PerSystem`.

    Args:
        system: A batched system, or a list of unbatched ones with equal levels and inputs.
        weights: One for each system, not negative. They are normalised, and their leading axes are
            batch axes.
        axes: How many of the last batch axes share a pulse, by default all. The others remain a
            batch of problems.
        combine: How the terminal costs and infidelities add up: `"mean"`, `"worst"` among the
            systems whose weight is not zero, or a `Tail`. Running costs and `Sensitivity` stay
            means, and `average_gate_fidelity` is that of the systems that count.
    """

    combine: str | Tail = "mean"
    sampling: Sampling | None = None  # the ranges that it stands for, if `over` made it

    def __init__(
        self,
        system: System | Sequence[System],
        weights: Any = None,
        axes: int | None = None,
        combine: str | Tail = "mean",
    ) -> None:
        if not (isinstance(combine, Tail) or (isinstance(combine, str) and combine in FRACTIONS)):
            raise ValueError(
                f"combine must be 'mean', 'worst' or a qp.Tail, but got {combine!r}. For the mean "
                "over the worst tenth, pass qp.Tail(0.1)."
            )
        self.combine = combine
        if not isinstance(system, System):
            system = _stack(as_items(system, "system", System, "qp.System(...)"))
        available = len(system.batch_shape)
        axes = available if axes is None else as_count(axes, "axes", 0)
        if axes > available:
            raise ValueError(
                f"axes is {axes}, but the system's batch shape is {system.batch_shape}. Lower it."
            )
        self.system = system
        self.shape = system.batch_shape[available - axes :]
        self.weights = self._normalised(1.0 if weights is None else weights)
        self.batch_shape = broadcast_batches(
            {
                "system": system.batch_shape[: available - axes],
                "weights": self.weights.shape[: self.weights.ndim - axes],
            }
        )

    @classmethod
    def over(
        cls, build: Callable[..., System], combine: str | Tail = "mean", **ranges: Range
    ) -> Ensemble:
        """One pulse for all values of some constants, each within its `Range`.

        The solver picks the points, and adds more until the figures hold over the whole of the
        ranges, to 5%. `solution.points` has the values that go with `solution.infidelities`.

        Args:
            build: Gets the values of each range by its name, as tensors of one length, and returns
                the `System` that has this length as its last batch axis.
            combine: `"mean"`, `"worst"` or a `Tail`.
            **ranges: A `Range` for each constant. One with batch axes gives its values those axes
                in front, and makes a batch of problems.

        Example:
            `Ensemble.over(lambda d: System(d[:, None, None] * Z, [X, Y]), d=Range(-1, 1))`
        """
        return cls.sampled(Sampling.first(build, ranges, ends=combine != "mean"), combine)

    @classmethod
    def sampled(cls, sampling: Sampling, combine: str | Tail) -> Ensemble:
        """On the points of `sampling`."""
        values, weights = sampling.points()
        system = sampling.build(**values)
        if not isinstance(system, System):
            raise TypeError(f"build must return one batched qp.System, but returned {system!r}.")
        if system.batch_shape[-1:] != (sampling.size,):
            raise ValueError(
                f"build got {sampling.size} values of each range, but returned a system of batch "
                f"shape {system.batch_shape}. Make them its last batch axis, as in "
                "values[:, None, None] * matrix."
            )
        ensemble = cls(system, weights, 1, combine)
        ensemble.sampling = sampling
        return ensemble

    @property
    def fraction(self) -> float:
        """Of the weight, whose terminal costs count: 1 for the mean, and 0 for the worst alone."""
        return self.combine.fraction if isinstance(self.combine, Tail) else FRACTIONS[self.combine]

    def _normalised(self, value: Any) -> Tensor:
        weights = not_negative(as_real_tensor(value, "weights"), "weights")
        if weights.numel() > 1 and not self.shape:
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}, but the ensemble has no axes. Give the "
                "system one batch entry per weight, or drop weights."
            )
        batch = weights.shape[: max(0, weights.ndim - len(self.shape))]
        try:
            weights = weights.expand((*batch, *self.shape))
        except RuntimeError:
            raise ValueError(
                f"weights has shape {tuple(weights.shape)}, but the ensemble has {self.shape}. "
                "Give one weight per system."
            ) from None
        totals = weights.reshape(*batch, -1).sum(-1)
        if (totals == 0).any():
            raise ValueError("weights are all zero. Give at least one system a positive weight.")
        return weights / totals.reshape((*batch, *[1] * len(self.shape)))

    def __repr__(self) -> str:
        return f"Ensemble({self.system!r}, shape={self.shape}, combine={self.combine!r})"


def _stack(systems: Sequence[System]) -> System:
    """One batched system from unbatched ones."""
    kinds = {(system.levels, system.inputs, system.batch_shape) for system in systems}
    if len(kinds) != 1 or systems[0].batch_shape:
        raise ValueError(
            "system must list at least one system, all unbatched and with equal levels and inputs, "
            f"but got {list(systems)}. Or pass one batched system."
        )
    first = systems[0]
    terms = [system.terms for system in systems]
    most = max((each.jumps for each in terms), key=len)
    absent = [jump.with_values(torch.zeros_like(jump.values)) for jump in most]
    padded = [[*each.jumps, *absent[len(each.jumps) :]] for each in terms]
    shared: dict[str, Any] = {
        "jumps": list(zip(*padded, strict=True)),
        "hermitian": all(system.hermitian for system in systems),
        "inputs": first.inputs,
    }
    forms = {(len(s.terms.operators), s.function.function if s.function else None) for s in systems}
    parameters = [s.function.parameters if s.function else None for s in systems]
    if any(system.rates for system in systems):
        rates = zip_longest(*(system.rates for system in systems), [None] * len(most))
        chosen = [Rate(_ChosenRate(systems, own[:-1]), signed=True) for own in rates]
        return _stack_functions(
            systems, shared | {"jumps": [*zip(shared["jumps"], chosen, strict=True)]}
        )
    if len(forms) > 1 or not first.terms.operators or any(p is not None for p in parameters):
        return _stack_functions(systems, shared)
    return System(
        [each.drift for each in terms],
        list(zip(*(each.operators for each in terms), strict=True)),
        coefficients=first.function.function if first.function else None,
        **shared,
    )


def _stack_functions(systems: Sequence[System], shared: dict[str, Any]) -> System:
    """Systems of different forms: every member computes all Hamiltonians, and keeps its own."""
    numbered = list(enumerate(systems))

    def chosen(u: Tensor, t: Tensor, p: dict[str, Tensor]) -> Tensor:
        terms = [torch.where(p[INDEX] == i, _hamiltonian(s, u, t, p), 0) for i, s in numbered]
        return torch.stack(terms).sum(0)

    free = named_once(system.function.free for system in systems if system.function)
    return System.from_function(chosen, parameters={INDEX: range(len(systems)), **free}, **shared)


class _ChosenRate:
    """One jump's rate in listed systems, which is 1 where its matrix holds it."""

    def __init__(self, systems: Sequence[System], rates: Sequence[Rate | None]) -> None:
        self.functions, self.rates = [system.function for system in systems], rates

    def __call__(self, u: Tensor, t: Tensor, p: dict[str, Tensor]) -> Tensor:
        total = torch.ones_like(t)
        for index, (function, rate) in enumerate(zip(self.functions, self.rates, strict=True)):
            if function is not None and rate is not None:
                total = torch.where(
                    p[INDEX] == index,
                    rate(u, t, as_vectors(function.values(p), function.free)),
                    total,
                )
        return total


def _hamiltonian(system: System, u: Tensor, t: Tensor, p: dict[str, Tensor]) -> Tensor:
    values = u
    if (function := system.of_hamiltonian) is not None:
        values = function.call(u.to(system.precision), t.to(system.precision), constants=p)
    if system.drift is None:
        return values.to(u.dtype.to_complex())
    operators = torch.stack([system.drift, *system.operators]).to(u.device, u.dtype.to_complex())
    return operators[0] + (values.reshape(-1, 1, 1) * operators[1:]).sum(0)
