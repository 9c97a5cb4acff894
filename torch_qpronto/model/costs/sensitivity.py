"""How much a gate or transfer suffers from a small disturbance εV, be it constant or noise.

With A(ω) = ∫ e^{iωt} U†VU dt and the k initial kets ψ, the filter function is

    F(ω) = ‖Aψ‖² − |Σ⟨ψ|A|ψ⟩|² / k,

and to second order the infidelity is ε² F(0) / k, or ∫ S F dω / (2πk) for noise of spectrum S.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_qpronto.model.convert import as_real_tensor, is_qobj
from torch_qpronto.model.costs.builtin import Cost
from torch_qpronto.model.expansion import RunningTerm
from torch_qpronto.model.function import UserFunction
from torch_qpronto.model.layout import Layout
from torch_qpronto.model.operators import as_operator, hermitian_part
from torch_qpronto.model.pulses.per_sample import as_rows
from torch_qpronto.model.time_function import not_negative


class Sensitivity(Cost):
    """The coefficient of ε² in the infidelity that H + ε·operator causes, or that under noise.

    It is for closed systems with kets, and any guess but a `Curve`. A goal stops a solve whatever
    its sensitivity is, so let it converge instead.

    Each ket is propagated with its first-order response, as a system of 2n levels, so the integrals
    over time are exact. The work grows with the disturbances and the frequencies. Many frequencies
    are replaced by a Gauss rule of about T (ω_max − ω_min) / 4 + 15, unless the spectrum is batched
    or requires grad, or the duration is `Free` with no upper bound.

    Args:
        operator: A Hermitian matrix, or a torch function of the inputs u that returns one. The
            systems of an ensemble share it.
        weight: A number or `(..., 1)`. With the variance of ε, the cost is the expected infidelity.
        spectrum: The two-sided spectrum S of ε(t): a function of one ω, or its values
            `(..., frequencies)`. The cost is then weight · ∫ S F dω / (2πk), with the
            `filter_function` F.
        frequencies: Rising angular frequencies, over which the trapezoid rule integrates. For a
            full gate F is even, so positive ones with twice the weight will do.
    """

    reported = False  # whether the solution gets F at each frequency

    def __init__(
        self, operator: Any, weight: Any = 1, spectrum: Any = None, frequencies: Any = None
    ) -> None:
        self.operator = as_disturbance(operator, "Sensitivity's operator")
        self.weight = _one_weight(weight)
        if (spectrum is None) != (frequencies is None):
            raise TypeError(
                "Sensitivity takes spectrum and frequencies together. Pass both for noise, or "
                "neither for a constant disturbance."
            )
        omega, shares = self.weight.new_zeros(1), self.weight.new_ones(1)
        if spectrum is not None:
            omega = _ascending(frequencies)
            widths = (pad(omega.diff(), (0, 1)) + pad(omega.diff(), (1, 0))) / 2
            shares = _densities(spectrum, omega) * widths / (2 * math.pi)
        self.frequencies, self.shares = omega, shares  # the cost is weight · Σ share · F / k
        self.check_batches()

    def tensors(self, time: float) -> dict[str, tuple[Tensor, int]]:
        named = {"Sensitivity's weight": (self.weight, 1), "spectrum": (self.shares, 1)}
        if isinstance(self.operator, Tensor):
            named["Sensitivity's operator"] = self.operator, 2
        return named

    def bind(self, layout: Layout) -> RunningTerm:
        raise TypeError(
            "Sensitivity is no running term: `with_sensitivities` adds it to a problem."
        )

    def quadrature(self, duration: float) -> tuple[Tensor, Tensor]:
        """Frequencies (count,) and the weight (..., count) of F at each, for times to `duration`.

        F holds no faster oscillation than e^{iωT}, so it is a polynomial in ω to rounding, and a
        few Gauss nodes can stand in for many frequencies.
        """
        omega, shares = self.frequencies, self.shares
        if shares.ndim == 1 and not shares.requires_grad and len(omega) > 1 and shares.any():
            omega, shares = omega[shares > 0], shares[shares > 0]
            angle = duration * float(omega[-1] - omega[0]) / 2
            if (count := (angle + 12 * angle ** (1 / 3) + 8) / 2) < len(omega) / 2:
                rule = _gauss_rule(omega.cpu().numpy(), shares.cpu().numpy(), math.ceil(count))
                omega, shares = (torch.from_numpy(part).to(omega) for part in rule)
        return omega, self.weight * shares.to(self.weight.device)


def as_disturbance(operator: Any, name: str) -> Tensor | UserFunction:
    if callable(operator) and not is_qobj(operator):
        return UserFunction(operator, None, name, "u")
    return hermitian_part(as_operator(operator, name), name)


def _one_weight(value: Any) -> Tensor:
    weight = not_negative(
        as_real_tensor(as_rows(value), "Sensitivity's weight"), "Sensitivity's weight"
    )
    if weight.shape[-1:] not in ((), (1,)):
        raise ValueError(
            f"Sensitivity's weight must be a number, but has shape {tuple(weight.shape)}. For one "
            "weight in each problem of a batch, pass the shape (B, 1)."
        )
    return torch.atleast_1d(weight)


def _ascending(value: Any) -> Tensor:
    omega = as_real_tensor(value, "frequencies").detach()
    if omega.ndim != 1 or len(omega) < 2 or not (omega.diff() > 0).all():
        raise ValueError(
            f"frequencies must be a list of two or more rising numbers, but has shape "
            f"{tuple(omega.shape)} or does not rise. Pass np.geomspace(low, high, count), say."
        )
    return omega


def _densities(spectrum: Callable[[Any], Any] | Any, omega: Tensor) -> Tensor:
    """S (..., frequencies), from a function of one frequency or from its values."""
    values = spectrum
    if callable(spectrum):
        try:
            values = [spectrum(frequency) for frequency in omega.tolist()]
        except (TypeError, AttributeError):  # torch's functions take no floats
            values = [spectrum(frequency) for frequency in omega]
        except ZeroDivisionError:
            raise ValueError(
                "spectrum divides by zero at one of the frequencies. Leave ω = 0 out of them."
            ) from None
    densities = not_negative(as_real_tensor(values, "spectrum"), "spectrum").to(omega.device)
    densities = densities.movedim(0, -1) if callable(spectrum) else densities
    if densities.shape[-1:] != omega.shape:
        raise ValueError(
            f"spectrum has shape {tuple(densities.shape)}, but there are {len(omega)} frequencies. "
            "Pass a function of ω, or one value for each frequency."
        )
    return densities


def _gauss_rule(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """`count` nodes and weights that sum polynomials below degree 2·count alike (Golub–Welsch)."""
    middle, basis = (points[0] + points[-1]) / 2, np.sqrt(weights / weights.sum())[:, None]
    for _ in range(count - 1):  # Lanczos' vectors
        basis = np.linalg.qr(np.column_stack([basis, (points - middle) * basis[:, -1]])).Q
    nodes, vectors = np.linalg.eigh(basis.T @ ((points - middle)[:, None] * basis))
    return nodes + middle, weights.sum() * vectors[0] ** 2
