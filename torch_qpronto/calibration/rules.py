"""Ask a problem which pulses near a given one it allows: its basis and its limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.api.given import lean_batch, limits_of
from torch_qpronto.model.problem import Problem
from torch_qpronto.model.pulses.binding import bind_parametrised
from torch_qpronto.model.pulses.free import as_entries, as_vectors
from torch_qpronto.model.pulses.sources import Shape
from torch_qpronto.results.populations import limited_populations
from torch_qpronto.results.pulse import Pulse


class Rules:
    """The unknowns are the solver's own, less their values at `start`, and come as rows.

    Only a `Shape`'s constants move. Those of the device and the duration are no part of a pulse.
    """

    def __init__(self, problem: Problem, start: Pulse) -> None:
        assert problem.samples is not None
        self.problem, self.start = problem, start
        bound = bind_parametrised(problem, problem.samples, False, lean_batch(problem))
        self.units = bound.played.unit[0].numpy(force=True)  # inputs that turn by about a radian
        self._map, constants = bound.parametrisation, bound.parametrisation.constants
        values = as_entries(start.variables or {}, problem.free) | {"duration": start.duration}
        if lacking := sorted(constants.columns.keys() - values.keys()):
            raise ValueError(
                f"solution lacks the Free constants {lacking}. Pass a solution of this problem."
            )
        offsets = torch.zeros_like(constants.initial)
        for name, column in constants.columns.items():
            offsets[:, column] = values[name].to(offsets) - constants.initial[:, column]
        self._origin = self._map.fit(offsets, start.controls[None].to(offsets)).detach()
        self.tuned = list(problem.basis.function.free) if isinstance(problem.basis, Shape) else []
        self._moves = torch.ones_like(self._origin)
        self._moves[:, : constants.count] = 0
        self._moves[:, [constants.columns[name] for name in self.tuned]] = 1
        fixed = problem.replace(duration=start.duration) if "duration" in problem.free else problem
        self._limits = limits_of(fixed)
        self.limits_states = self._limits is not None and bool(self._limits.on_states.any())

    @property
    def size(self) -> int:
        return self._origin.shape[1]

    @torch.no_grad()
    def samples(self, unknowns: np.ndarray) -> np.ndarray:
        played = self._map.samples(self._variables(unknowns), played_only=True).played
        return played.flatten(1).numpy(force=True)

    def constants(self, unknowns: np.ndarray) -> dict[str, Tensor]:
        """The values of the `Shape`'s constants."""
        constants = self._map.constants
        values = constants.initial + self._map.split(self._variables(unknowns)[:, None])[0][:, 0]
        return {name: values[:, constants.columns[name]].detach().cpu() for name in self.tuned}

    @torch.no_grad()
    def input_limits(self, samples: np.ndarray) -> np.ndarray:
        """c ≤ 0 for the limits on the inputs."""
        if self._limits is None:
            return samples[:, :0]
        return self._limits.values(self._controls(samples), None).numpy(force=True)

    def keeps_pins(self) -> bool:
        controls = self.start.controls[None].to(self._origin)
        return self._limits is None or bool(self._limits.keeps_pins(controls))

    @torch.no_grad()
    def other_limits(self, unknowns: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """c ≤ 0 for the bounds of the `Shape`'s constants, and for the model's populations."""
        constants, parts = self.constants(unknowns), [torch.zeros(len(samples), 0)]
        for name, values in constants.items():
            free, column = self.problem.free[name], self._map.constants.columns[name]
            sides = torch.stack([free.lower.cpu() - values, values - free.upper.cpu()], 1)
            parts.append((sides / self._map.scales[0, column].cpu()).clamp(min=-1))
        if self.limits_states:
            scored = evaluate(self.problem, self.pulse(self._controls(samples), constants))
            for occupied, limit in limited_populations(scored):
                # Each ket's worst in as many stretches as there are samples, whatever the nodes.
                size = self.start.controls.shape[0], occupied.shape[3]
                shares = adaptive_max_pool2d((occupied / limit - 1)[:, :, 1:], size)
                parts.append(shares.flatten(1).cpu())
        return torch.cat(parts, 1).double().numpy()

    def pulse(self, controls: Tensor, constants: dict[str, Tensor]) -> Pulse:
        """A batch, with the first pulse's constants but for these."""
        fixed = self.start.variables or {}
        variables = {name: x.expand(len(controls), *x.shape) for name, x in fixed.items()}
        variables |= as_vectors(constants, {name: self.problem.free[name] for name in constants})
        return replace(self.start, controls=controls, variables=variables)

    def _variables(self, unknowns: np.ndarray) -> Tensor:
        return self._origin + self._moves * torch.tensor(unknowns).to(self._origin)

    def _controls(self, samples: np.ndarray) -> Tensor:
        return torch.tensor(samples).to(self._origin).view(-1, *self.start.controls.shape)
