"""Read from H which inputs are the quadratures of one drive, and which are no field at all.

Levels are taken in rising order, so a lowering operator a lies above the diagonal. There a + a† and
i(a − a†) differ by the factor i, and so do the two derivatives of a e^{iφ} + a† e^{−iφ} in φ.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.model.layout import Batch
from torch_qpronto.model.systems.generator import matrix_amplitudes, real_amplitudes
from torch_qpronto.model.systems.operator import DenseOperator, SparseOperator
from torch_qpronto.model.systems.scales import PROBE_TIMES
from torch_qpronto.model.systems.system import System
from torch_qpronto.storage.roles import UNKNOWN, Roles

IN_QUADRATURE = 0.9  # the least sine between two operators: dressing and mixers skew them a little
MOST_INPUTS = 512  # whose pairs are compared
MOST_SYSTEMS = 64  # of a batch, evenly spread


def input_roles(system: System, duration: float, device: torch.device) -> Roles:
    if system.inputs > MOST_INPUTS or (system.of_hamiltonian is None and system.inputs == 1):
        return UNKNOWN
    if system.of_hamiltonian is None:
        parts = _lowering_parts(system)
        return Roles(_ladders(parts), apart=_are_apart(parts))
    first, second = _derivatives(system, duration, device)
    turns = _sign(first[..., None, :], second[..., None, :])[:, 0, 0]
    bends = np.abs(second).max((0, 2), initial=0) > 0
    phases, nonlinear = (tuple(each.nonzero()[0].tolist()) for each in (turns, bends))
    return Roles(_ladders(first), phases, nonlinear, _are_apart(first))


def behind(roles: Roles, mixings: Iterable[Tensor]) -> Roles:
    """Less the pairs that a line's matrix mirrors, since that may be the mixer's own sign."""
    ladders = roles.ladders
    for m in mixings:
        ladders = tuple(
            (i, q, sign)
            for i, q, sign in ladders
            if (m[..., i, i] * m[..., q, q] >= m[..., i, q] * m[..., q, i]).all()
        )
    return replace(roles, ladders=ladders)


def _are_apart(directions: np.ndarray) -> bool:
    return directions.shape[-2] == 2 and not directions.all(-2).any()


def _ladders(directions: np.ndarray) -> tuple[tuple[int, int, int], ...]:
    """Of a real and an imaginary operator, the real one is I, since a mixer drives a + a†."""
    signs, imaginary = _sign(directions, directions), np.abs(directions.real).sum((0, 2)) == 0
    pairs = zip(*(each.tolist() for each in signs.nonzero()), strict=True)
    ordered = [(q, i) if imaginary[i] > imaginary[q] else (i, q) for i, q in pairs if i < q]
    return tuple((i, q, int(signs[i, q])) for i, q in ordered)


def _sign(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """±1 where a row of `second` is ±i times one of `first`, in all cases along the first axis."""
    sizes = [np.linalg.norm(each, axis=-1, keepdims=True) for each in (first, second)]
    least = IN_QUADRATURE * sizes[0] * sizes[1].swapaxes(-1, -2)
    sines = (first.conj() @ second.swapaxes(-1, -2)).imag
    return (sines >= least).all(0).astype(int) - (sines <= -least).all(0)


def _lowering_parts(system: System) -> np.ndarray:
    """Each operator's entries above the diagonal: (systems or 1, operators, entries)."""
    operators = system.terms.operators
    if all(isinstance(each, DenseOperator) for each in operators):
        matrices = np.broadcast_arrays(*(each.values.numpy(force=True) for each in operators))
        above = np.arange(system.levels)[:, None] < np.arange(system.levels)
        entries = np.stack([each[..., above] for each in matrices], -2)
    else:
        stacked = SparseOperator.stack([each.sparse() for each in operators], -2)
        entries = stacked.values[..., stacked.pattern.rows < stacked.pattern.columns].numpy(
            force=True
        )
    if entries.ndim == 2:
        return entries[None]
    whole = np.broadcast_to(entries, (*system.batch_shape, *entries.shape[-2:]))
    return whole[np.unravel_index(_spread(math.prod(system.batch_shape)), system.batch_shape)]


@torch.no_grad()
def _derivatives(system: System, duration: float, device: torch.device) -> list[np.ndarray]:
    """∂H/∂u and ∂²H/∂u² of each input, above the diagonal: (cases, m, entries) each."""
    assert system.of_hamiltonian is not None
    function = system.of_hamiltonian.bind(
        Batch(system.batch_shape, (), torch.float64, device), True
    )
    times = duration * torch.tensor(PROBE_TIMES, dtype=torch.float64, device=device).view(1, -1, 1)
    counts = torch.arange(len(PROBE_TIMES) * system.inputs, dtype=torch.float64, device=device)
    controls = 0.3 * (1 + counts).sin().view(*times.shape, -1)
    count, levels, found = len(system.terms.operators), system.levels, []
    parts = _lowering_parts(system)[:, None] if count else None
    for order in 1, 2:
        transform = real_amplitudes if count else matrix_amplitudes
        slopes = function.map(transform, controls, times, order=order)[:, :, 0]
        slopes = slopes.diagonal(dim1=2, dim2=3).mT if order == 2 else slopes
        weights = np.nan_to_num(slopes.numpy(force=True)[_spread(len(slopes))], posinf=0, neginf=0)
        if parts is None:
            above = 2 * np.ravel_multi_index(np.triu_indices(levels, 1), (levels, levels))
            found.append(np.concatenate(weights[..., above] + 1j * weights[..., above + 1]))
        else:
            found.append(np.concatenate(weights @ parts))
    return found


def _spread(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, MOST_SYSTEMS)).astype(int)
