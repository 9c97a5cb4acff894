"""Refuse an axis that makes a batch of problems, where it was most likely meant as time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from torch_qpronto.model.constraints import PopulationLimit, SlewLimit
from torch_qpronto.model.costs.builtin import Population, Smoothness
from torch_qpronto.model.layout import Part
from torch_qpronto.model.time_function import TimeFunction
from torch_qpronto.storage.lengths import even_counts


def time_functions(parts: Iterable[Part]) -> list[tuple[Part, TimeFunction]]:
    """The weights and limits of `parts`."""
    values = ((part, value) for part in parts for value in vars(part).values())
    return [(part, value) for part, value in values if isinstance(value, TimeFunction)]


def refuse_time_axes(
    shapes: Mapping[str, Sequence[int]],
    parts: Iterable[Part],
    duration: Tensor | None,
    samples: int,
) -> None:
    """`shapes` are the batch axes of all tensors of a problem, by name.

    `duration` is `None` if it is known to be meant as a batch.
    """
    suspects: list[tuple[str, int]] = []
    if duration is not None and duration.shape == (samples,):
        suspects.append(("duration", samples))
    for part, value in time_functions(parts):
        if value.constant is None or value.is_batch or value.constant.ndim <= value.trailing:
            continue
        steps, nodes = (
            isinstance(part, SlewLimit | Smoothness),
            isinstance(part, Population | PopulationLimit),
        )
        if (rows := value.constant.shape[-1 - value.trailing]) in (
            samples,
            samples - steps + nodes,
        ):
            suspects.append((value.name, rows))
    lengths = [shape[-1] for shape in shapes.values() if len(shape)]
    for name, rows in suspects:
        if rows == 1 or lengths.count(rows) > sum(rows == other for _, other in suspects):
            continue
        if name == "duration" and duration is not None:
            refuse_lengths(duration, " For a batch of durations, pass qp.PerProblem(durations).")
        raise ValueError(
            f"{name} has {rows} rows, as if one for each of the {samples} samples, but they would "
            f"make a batch of {rows} problems. Pass qp.PerSample(values) for values that change in "
            "time, or qp.PerProblem(values) for a batch."
        )


def refuse_lengths(lengths: Any, otherwise: str = "") -> NoReturn:
    """`lengths` were given as the duration, one for each sample."""
    lengths = lengths.numpy(force=True).ravel()
    usable = np.isfinite(lengths).all() and (lengths > 0).all()
    grid = "samples=N, with a sample that divides every length"
    if usable and (counts := even_counts(lengths)) is not None:
        runs = np.array2string(counts, threshold=12, separator=", ")
        grid = f"samples={counts.sum()}, in which these pieces are runs of {runs} samples"
    raise ValueError(
        "duration has a length for each sample, but samples are all equally long. Use the even "
        f"grid duration={lengths.sum():.12g} and {grid}. Hold the samples of a delay at zero by "
        "equal Bounds: qp.Bounds(qp.PerSample(lower), qp.PerSample(upper)) with both 0 "
        f"there.{otherwise}"
    )
