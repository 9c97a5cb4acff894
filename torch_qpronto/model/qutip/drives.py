"""QuTiP's coefficients of t as a torch function, although they may be any Python code."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

HERMITIAN = 1e-9  # the anti-Hermitian share of the drives that rounding explains
STEP = 1e-5  # of the longest time, for differences in t

Coefficient = Callable[[float], complex]


class Tabulated(ABC):
    """Real functions of t, made of QuTiP's coefficients. Their clock is `start` ahead of t."""

    def __init__(self, functions: list[Coefficient], start: float) -> None:
        self.functions, self.start = functions, start

    def check(self, times: Any) -> None:
        """Refuse wrong values, at those `times` of their clock where they are defined."""
        rows = []
        for time in times:
            with suppress(ArithmeticError, LookupError, ValueError):
                rows.append([function(time) for function in self.functions])
        self._real_weights(np.array(rows, complex).reshape(-1, len(self.functions)))

    def weights(self, times: np.ndarray, order: int) -> np.ndarray:
        """(*times.shape, count), differentiated `order` times."""
        if order:
            step = STEP ** (1 / order) * (np.abs(times).max() or 1.0)
            late, early = (self.weights(times + shift, order - 1) for shift in (step, -step))
            return (late - early) / (2 * step)
        distinct, places = np.unique(times + self.start, return_inverse=True)
        values = [[function(time) for function in self.functions] for time in distinct.tolist()]
        weights = self._real_weights(np.array(values, complex))
        return weights[places.ravel()].reshape(*times.shape, weights.shape[1])

    @abstractmethod
    def _real_weights(self, values: np.ndarray) -> np.ndarray:
        """(times, count) from the functions' values (times, functions)."""


class FixedRate(Tabulated):
    """The rate Re Σ mixing_kl g_k g_l*, or without a `mixing` the value of its one function."""

    def __init__(self, functions: list[Coefficient], mixing: Any, start: float) -> None:
        super().__init__(functions, start)
        self.mixing = mixing

    def __call__(self, u: Tensor, t: Tensor) -> Tensor:
        return _OfTime.apply(t, self, 0)

    def _real_weights(self, values: np.ndarray) -> np.ndarray:
        if self.mixing is not None:
            return np.einsum("tk,kl,tl->t", values, self.mixing, values.conj()).real[:, None]
        if (abs(values.imag) > HERMITIAN * abs(values)).any():
            raise ValueError("A dissipator's coefficient is its rate, and must be real. Check it.")
        return values.real


class FixedDrives(Tabulated):
    """Σ f_k(t) O_k as real weights of Hermitian operators.

    With O = A + iB, the Hermitian part of fO is Re f · A − Im f · B. The other parts must cancel,
    as they do in f a + f* a†.
    """

    def __init__(self, terms: list[tuple[Any, Coefficient]], start: float) -> None:
        super().__init__([function for _, function in terms], start)
        # QuTiP's arithmetic drops small entries, so each operator's size moves into its weight.
        self.sizes = np.array([op.norm("max") or 1.0 for op, _ in terms])
        units = [op / size for (op, _), size in zip(terms, self.sizes, strict=True)]
        parts = [part for op in units for part in ((op + op.dag()) / 2, (op - op.dag()) / 2j)]
        self.overlaps = np.array([[(a * b).tr().real for b in parts] for a in parts])
        self.used = [index for index in range(len(parts)) if self.overlaps[index, index] > 0]
        self.operators = [parts[index] for index in self.used]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"start": 0.0, "sizes": 1.0} | state)  # older pickles lack these

    def __call__(self, u: Tensor, t: Tensor) -> Tensor:
        return torch.cat([u, _OfTime.apply(t, self, 0)])

    def _real_weights(self, values: np.ndarray) -> np.ndarray:
        shape, values = (len(values), len(self.overlaps)), values * self.sizes
        hermitian = np.stack([values.real, -values.imag], -1).reshape(shape)
        rest = np.stack([values.imag, values.real], -1).reshape(shape)
        excess = np.einsum("ta,ab,tb->t", rest, self.overlaps, rest)
        if (excess > HERMITIAN * np.abs(values).repeat(2, 1) ** 2 @ self.overlaps.diagonal()).any():
            raise ValueError(
                "H must be Hermitian, but its fixed drives are not. Beside [op, f], list "
                "[op.dag(), g] with g the conjugate of f."
            )
        return hermitian[:, self.used]


class _OfTime(torch.autograd.Function):
    """Takes all times of a `vmap` at once, so the coefficients are never traced."""

    @staticmethod
    def forward(t: Tensor, drives: Tabulated, order: int) -> Tensor:
        return torch.from_numpy(drives.weights(t.numpy(force=True).astype(float), order)).to(t)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        t, ctx.drives, ctx.order = inputs
        ctx.save_for_backward(t)
        ctx.save_for_forward(t)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return (gradient * _rate(ctx)).sum(-1), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return _rate(ctx) * tangents[0][..., None]

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return _OfTime.apply(*inputs), in_dims[0]


def _rate(ctx: Any) -> Tensor:
    return _OfTime.apply(*ctx.saved_tensors, ctx.drives, ctx.order + 1)
