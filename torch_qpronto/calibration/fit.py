"""Learn a device's constants from the counts of circuits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qpronto.calibration.circuits import Circuits
from torch_qpronto.calibration.likelihood import DECAY_PRIOR, Likelihood
from torch_qpronto.calibration.prediction import Predictor
from torch_qpronto.model.convert import as_items, as_number, as_tensor
from torch_qpronto.model.problem import Problem
from torch_qpronto.results.warnings import warn


@dataclass(frozen=True, eq=False)
class Fit:
    """A device's most probable constants. It prints as a table.

    Attributes:
        values: Each constant by its name.
        errors: Their standard deviations. A complex one holds those of the two parts.
        covariance: In the order of `values`, with the real and then the imaginary part of a
            complex constant.
        problem: What `build` returns for `values`, ready to be solved again.
        decay: The share of the state that each repetition randomises, beyond the model's jumps.
        misfit: The deviance for each degree of freedom, which is near 1 if the model explains the
            counts. Above that, the errors grow with its root.
        ignored: For each circuit, whether its counts were missing or contradicted all others.
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    covariance: Tensor
    problem: Problem
    decay: float
    misfit: float
    ignored: Tensor

    def __str__(self) -> str:
        width = max(map(len, self.values))
        lines = [f"{k:{width}}  {x:.8g} ± {self.errors[k]:.2g}" for k, x in self.values.items()]
        used = f"{int((~self.ignored).sum())} of {len(self.ignored)} circuits"
        return "\n".join([*lines, f"{used}, misfit {self.misfit:.2f}, decay {self.decay:.1e}"])


def fit(
    build: Callable[..., Problem],
    priors: Mapping[str, tuple[complex, float]],
    circuits: Circuits | Sequence[Circuits],
    counts: Any,
    readout: Any = None,
) -> Fit:
    """Find the constants of a model, with their errors, from what the device did with circuits.

    Args:
        build: Gets each constant as a Python number by its name, and returns the `Problem` of that
            device. Its gate's subspace holds the qubits. Its costs, limits and basis play no part.
        priors: The mean and the standard deviation of each constant, before the counts. A complex
            mean makes it a complex constant.
        circuits: The `Circuits` that were played, or a list of them from several rounds.
        counts: How often each circuit gave each outcome, (circuits, outcomes), or a list of those.
            A row with a NaN is skipped.
        readout: The probability [outcome, state] of each reading, or a list with that matrix for
            each qubit. By default the readout is perfect. Shots that leaked count as discarded,
            unless it has a column for every level of the model.

    Returns:
        The `Fit`. A warning tells if the model cannot explain the counts.
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function from constants to a qp.Problem, but is "
            f"{type(build).__name__}."
        )
    constants = _Priors(priors)
    rounds = as_items(circuits, "circuits", Circuits, "qp.Circuits.random(solution, 12, qubits=2)")
    if not rounds:
        raise ValueError("circuits is empty. Pass qp.Circuits.random(solution, 12, qubits=2).")
    with torch.no_grad():
        predictor = Predictor(build(**constants.at(0)), rounds, readout)
        tables = [counts] if isinstance(circuits, Circuits) else counts
        table = _checked_counts(tables, rounds, predictor.outcomes)
        first = predictor.populations(build(**constants.at(0)))

        def populations(x: np.ndarray) -> np.ndarray:
            try:
                problem = build(**constants.at(x))
            except ValueError:  # a trial beyond what a device can have, such as a negative time
                return np.full_like(first, np.nan)
            return predictor.populations(problem)

        likelihood = Likelihood(populations, predictor, table)
        estimate = likelihood.most_probable(len(constants.spreads))
        covariance = likelihood.covariance(estimate)[:-1, :-1]
    covariance *= np.outer(constants.spreads, constants.spreads)
    if not estimate.is_plausible:
        warn(
            f"The model and the priors do not explain the counts: the misfit is "
            f"{estimate.misfit:.3g}, and a constant lies {abs(estimate.x).max():.2g} deviations "
            "from its prior. Check the frames, the order of the outcomes and the readout, or add "
            "the constants that the model lacks.",
            UserWarning,
        )
    values = constants.at(estimate.x[:-1])
    return Fit(
        values,
        constants.named(covariance.diagonal() ** 0.5),
        torch.from_numpy(covariance),
        build(**values),
        max(float(1 - np.exp(-DECAY_PRIOR * estimate.x[-1])), 0.0),
        estimate.misfit,
        torch.from_numpy(~estimate.used),
    )


class _Priors:
    """As arrays of real numbers, in which a complex constant has two."""

    def __init__(self, priors: Any) -> None:
        if not (isinstance(priors, Mapping) and priors):
            raise TypeError(
                "priors must give each constant a mean and a deviation, as in "
                f"{{'detuning': (0, 0.01)}}, but got {priors!r:.80}."
            )
        self._sizes, means, spreads = {}, list[float](), list[float]()
        for name, prior in priors.items():
            label = f"priors[{name!r}]"
            paired = isinstance(prior, tuple | list) and len(prior) == 2
            if not paired or (mean := as_tensor(prior[0], label).detach()).ndim:
                raise TypeError(
                    f"{label} must be two numbers (mean, deviation), not {prior!r:.60}."
                )
            parts = torch.view_as_real(mean).tolist() if mean.is_complex() else [mean.item()]
            self._sizes[name] = len(parts)
            means += parts
            spreads += [as_number(prior[1], f"The deviation in {label}")] * len(parts)
        self._means, self.spreads = np.array(means), np.array(spreads)

    def at(self, x: np.ndarray | float) -> dict[str, Any]:
        return self.named(self._means + self.spreads * x)

    def named(self, numbers: np.ndarray) -> dict[str, Any]:
        parts = iter(numbers.tolist())
        return {
            name: complex(next(parts), next(parts)) if size == 2 else next(parts)
            for name, size in self._sizes.items()
        }


def _checked_counts(tables: Any, rounds: Sequence[Circuits], outcomes: int) -> np.ndarray:
    wanted = [(len(circuits), outcomes) for circuits in rounds]
    try:
        arrays = [
            np.array(each.tolist() if hasattr(each, "tolist") else each, float) for each in tables
        ]
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"counts must be a table of numbers {wanted[0]} for each Circuits."
        ) from error
    if (shapes := [each.shape for each in arrays]) != wanted:
        raise ValueError(
            f"counts must have a row for each circuit and a column for each outcome, {wanted}, but "
            f"has the shapes {shapes!r:.80}. Give one table for each Circuits."
        )
    table = np.vstack(arrays)
    known = table[~np.isnan(table).any(1)]
    if not known.any() or not (np.isfinite(known) & (known >= 0)).all():
        raise ValueError("counts must be finite, not negative, and not all zero or NaN.")
    if (abs(known - known.round()) > 1e-6).any() and known.sum(1).max() < 2:
        raise ValueError("counts look like probabilities. Multiply them by the number of shots.")
    return table
