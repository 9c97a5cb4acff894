"""What a problem's basis, line and free constants must be, as far as it shows without binding."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from torch_qpronto.model.convert import broadcast_batches
from torch_qpronto.model.finer import SizeError
from torch_qpronto.model.function import UserFunction
from torch_qpronto.model.layout import Part
from torch_qpronto.model.pulses.bases import LinearBasis
from torch_qpronto.model.pulses.free import Free, named_once
from torch_qpronto.model.pulses.line import Line
from torch_qpronto.model.pulses.sources import PulseBasis, Shape
from torch_qpronto.model.systems.ensemble import Ensemble
from torch_qpronto.model.systems.system import System

LARGEST_BASIS = 3e9  # bytes


def check_kinds(basis: Any, line: Any) -> None:
    if basis is not None and not isinstance(basis, PulseBasis):
        raise TypeError(
            "basis must be a qp.Fourier, Splines, Basis, Shape or PhaseOnly, but got "
            f"{type(basis).__name__}. For a matrix, pass qp.Basis(matrix)."
        )
    if line is not None and not isinstance(line, Line):
        raise TypeError(
            f"line must be a qp.Line, but got {type(line).__name__}. Wrap its stages, as in "
            "qp.Line(qp.GaussianFilter(1.0))."
        )


def check_size(basis: PulseBasis | None, values: int) -> None:
    """A basis is tabulated at the pulse's `values`, and made orthonormal, in dense matrices."""
    if (
        isinstance(basis, LinearBasis)
        and (size := 8 * basis.size * (6 * basis.size + 4 * values)) > LARGEST_BASIS
    ):
        raise SizeError(
            f"basis has {basis.size:,} functions, whose matrices would take {size / 1e9:,.1f} GB. "
            f"The limit is {LARGEST_BASIS / 1e9:g} GB. Use fewer, or drop the basis: every sample "
            "is then an unknown."
        )


def sampled_only(basis: PulseBasis | None, line: Line | None) -> list[Part]:
    return [part for part in (basis, line) if part is not None and part.needs_samples]


def ensemble_shape(system: System | Ensemble, line: Line | None) -> tuple[int, ...]:
    """A line's batch axes are the system's. An ensemble of one system covers all of them."""
    if not isinstance(system, Ensemble):
        return ()
    if line is None or not line.batch_shape:
        return system.shape
    if system.sampling is not None and line.batch_shape[-1] > 1:
        raise ValueError(
            "The line's last batch axis is the ensemble's, whose points Ensemble.over chooses. "
            "Give that axis size 1, or list the systems with qp.Ensemble(system)."
        )
    if not system.system.batch_shape:
        return line.batch_shape
    own = line.batch_shape[-len(system.shape) :] if system.shape else ()
    return broadcast_batches({"the ensemble": system.shape, "the line": own})


def free_constants(parts: tuple[Any, ...], duration: Any, basis: Any) -> dict[str, Free]:
    """By name, from all `parts` and the `duration`."""
    own = {"duration": duration} if isinstance(duration, Free) else {}
    named = named_once([*free_in((*parts, basis)), own])
    for name in named:
        taken = name == "weights" and isinstance(basis, LinearBasis)
        if taken or not isinstance(name, str) or (name == "duration" and not own):
            raise ValueError(
                f"A Free cannot be named {name!r} here: its name is a string, and 'duration' and "
                "'weights' stand for the problem's own in solution.variables. Rename it."
            )
    if isinstance(basis, Shape) and not named:
        raise ValueError(
            "Shape has no Free parameter, so there is nothing to optimise. Pass qp.Free(initial) "
            "for the unknown ones, or score the pulse with qp.evaluate."
        )
    return named


def free_in(part: Any) -> Iterator[Mapping[str, Free]]:
    """Those of each function in a part, or in a sequence of parts."""
    if isinstance(part, UserFunction):
        yield part.free
    elif isinstance(part, Part | tuple | list):
        for item in vars(part).values() if isinstance(part, Part) else part:
            yield from free_in(item)
