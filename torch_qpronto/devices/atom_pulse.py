"""The problem of a gate or a transfer on Rydberg atoms."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qpronto.api.evaluate import evaluate
from torch_qpronto.api.solve import solve
from torch_qpronto.devices.constants import TAU, Values, flat_top, stacked
from torch_qpronto.devices.design import Design, each_problem
from torch_qpronto.model.constraints import Bounds, Constraint
from torch_qpronto.model.pulses.bases import Splines
from torch_qpronto.model.systems.system import System
from torch_qpronto.model.targets.builtin import Gate, StateTransfer
from torch_qpronto.model.warn import silenced

if TYPE_CHECKING:
    from torch_qpronto.devices.atoms import Atoms

MOST_STATES = 2**17
MOST_NAMED = 4096  # levels, in plots
SPLINES = 32
HEADROOM = 0.95  # of a limit, in a guess
TRIES, TRIED_SAMPLES = 128, 24  # of the pulses among which a gate's guess is the best
RACERS, RACED_ITERATIONS = 12, 15


@dataclass(frozen=True, eq=False, kw_only=True)
class AtomPulse(Design):
    """It has a gate's `name` and `unitary`, or the `ends` of a transfer."""

    atoms: Atoms
    name: str = "transfer"
    unitary: Tensor | None = None
    ends: tuple[dict[str, Tensor], ...] = ()

    @property
    def letters(self) -> str:
        """An atom's levels. The laser joins the last two."""
        return "gr" if self.unitary is None else "01r"

    @cached_property
    def states(self) -> Tensor:
        """Each atom's level in each state that the blockade allows: (n, atoms), in rising order."""
        base, (earlier, later) = len(self.letters), self.atoms.blockaded
        states = torch.zeros(1, 0, dtype=torch.int64)
        for atom in range(self.atoms.count):
            levels = torch.arange(base).repeat(len(states))[:, None]
            states = torch.cat([states.repeat_interleave(base, 0), levels], 1)
            excited = states == base - 1
            states = states[~(excited[:, atom] & excited[:, earlier[later == atom]].any(1))]
            if len(states) > MOST_STATES or base ** (atom + 1) > 2**62:
                raise ValueError(
                    f"{self.atoms.count} atoms are too many: they would have over {MOST_STATES:,} "
                    "states. Use fewer, or pass blockade= to keep neighbours from both being in r."
                )
        return states

    @cached_property
    def _place_values(self) -> Tensor:
        return len(self.letters) ** torch.arange(self.atoms.count - 1, -1, -1)

    @cached_property
    def _codes(self) -> Tensor:
        return (self.states * self._place_values).sum(1)

    def system(self, values: Values) -> System:
        excited, size = self.states == len(self.letters) - 1, len(self.states)
        every, (upper, atom) = torch.arange(size), excited.nonzero().T
        lower = torch.searchsorted(self._codes, self._codes[upper] - self._place_values[atom])
        first, second = self.atoms.pairs
        closeness = self.atoms.distances**-6 @ (excited[:, first] & excited[:, second]).double().T
        closeness = closeness if values is self.nominal else closeness[..., None, :]
        number = excited.sum(1).double()
        energies = values["c6"][..., None] * closeness - values["shift"][..., None] * number
        rows, columns = torch.cat([lower, upper]), torch.cat([upper, lower])
        drive = _sparse(rows, columns, values["gain"][..., None] / 2, size)
        jumps = None
        if self.decay:
            root = values["lifetime"].rsqrt()[..., None]
            own = [atom == each for each in range(self.atoms.count)]
            jumps = [_sparse(lower[chosen], upper[chosen], root, size) for chosen in own]
        drift, detuning = (_sparse(every, every, each, size) for each in (energies, -number))
        return System(drift, [drive, detuning], jumps=jumps)

    def jump_names(self) -> list[str]:
        return [f"atom {atom}" for atom in range(self.atoms.count)]

    def target(self) -> Gate | StateTransfer:
        if self.unitary is None:
            initial, final = map(self._ket, self.ends)
            return StateTransfer(initial, final)
        qubits = (self.states < 2).all(1).nonzero()[:, 0]
        return Gate(self.unitary, qubits.tolist(), phase="virtual-z")

    def _ket(self, amplitudes: dict[str, Tensor]) -> Tensor:
        ket = torch.zeros(len(self.states), 1, dtype=torch.complex128)
        for word, amplitude in amplitudes.items():
            found = self._codes == int(word.replace("g", "0").replace("r", "1"), 2)
            if not found.any():
                raise ValueError(f"The blockade forbids the state {word!r}. Choose another.")
            ket = ket + amplitude[..., None, None] * found[:, None]
        return ket / ket.norm(dim=-2, keepdim=True)

    @cached_property
    def _largest(self) -> Tensor:
        """Of Ω and of |δ|: (..., 2)."""
        infinite = torch.tensor(math.inf, dtype=torch.float64)
        limits = self.atoms.rabi, self.atoms.detuning
        return stacked([infinite if limit is None else limit for limit in limits])

    def limits(self) -> list[Constraint]:
        lower = torch.where(torch.tensor([True, False]), 0, -self._largest)
        return [Bounds(each_problem(lower), each_problem(self._largest)), *self.zero_ends([0])]

    def basis(self) -> Splines:
        return Splines(min(SPLINES, self.samples))

    @torch.no_grad()
    def guess(self) -> Tensor:
        fractions = self.middles / self.duration
        return self._sweep(fractions) if self.unitary is None else self._best_tried(fractions)

    def _sweep(self, fractions: Tensor) -> Tensor:
        """An adiabatic passage, whose δ rises if the atoms are to be excited."""
        before, after = (max(word.count("r") for word in state) for state in self.ends)
        peaks = (HEADROOM * self._largest).minimum(torch.tensor([2, 4]) * TAU / self.duration)
        detuning = (2 * fractions - 1) * (1 if after >= before else -1)
        return peaks[..., None, :] * stacked([(math.pi * fractions).sin(), detuning])

    def _best_tried(self, fractions: Tensor) -> Tensor:
        """Of flat tops of one to four Rabi cycles, under a δ with one slow ripple."""
        plain = replace(self, constants=self.nominal, samples=TRIED_SAMPLES, decay=False, parts={})
        problem = plain.problem().replace(basis=None, constraints=plain.limits()[:1])
        tries = torch.quasirandom.SobolEngine(4).draw(TRIES, dtype=torch.float64)
        tries = tries.view(TRIES, *[1] * len(problem.batch_shape), 4)

        def pulses(settings: Tensor, times: Tensor) -> Tensor:
            strength, offset, depth, cycles = settings[..., None].unbind(-2)
            most = (HEADROOM * self._largest[..., :1]).clamp(
                max=2 * self.atoms.count * TAU / self.duration
            )
            rabi = most * (1 - strength**2 / 2)
            ripple = (2 * depth - 1) * (TAU * (0.5 + 1.5 * cycles) * (times - 0.5)).cos()
            detuning = (rabi * (2 * offset - 1 + ripple)).clamp(
                -HEADROOM * self._largest[..., 1:], HEADROOM * self._largest[..., 1:]
            )
            return stacked([rabi * flat_top(times - 0.5, 0.06, 0.88), detuning])

        tried = pulses(tries, plain.middles / self.duration)
        errors = evaluate(problem, tried).infidelity
        assert errors is not None
        if self.atoms.count < 3:
            return pulses(tries.view(TRIES, 4)[errors.argmin(0)], fractions)
        # More atoms have many poor minima, so the best tries race for a few iterations.
        chosen = errors.topk(RACERS, 0, largest=False).indices[..., None, None]
        starts = tried.expand(*errors.shape, -1, -1).take_along_dim(chosen, 0)
        with silenced(Warning):
            raced = solve(problem, starts, infidelity=1e-5, max_iterations=RACED_ITERATIONS)
        return raced.best().pulse.resample(self.samples).controls

    def level_names(self) -> list[str]:
        return ["".join(self.letters[level] for level in state) for state in self.states.tolist()]

    def labels(self) -> dict[str, Any]:
        words = self.level_names() if len(self.states) <= MOST_NAMED else []
        return {
            "device": "Atoms",
            "task": self.name,
            "time": "µs",
            "channels": [
                {"name": name, "inputs": [index], "unit": "rad/µs"}
                for index, name in enumerate(("Ω", "δ"))
            ],
            "levels": words,
            "kets": [word for word in words if set(word) <= {"0", "1"}],
        }

    def sheet(self) -> dict[str, Tensor]:
        places = torch.nn.functional.pad(
            self.atoms.positions, (0, 3 - self.atoms.positions.shape[-1])
        )
        perfect = math.inf if self.atoms.blockaded.numel() else 0
        return {"positions": places.flatten(-2), "c6": self.nominal["c6"][..., None] + perfect}


def _sparse(rows: Tensor, columns: Tensor, values: Tensor, size: int) -> Tensor:
    """Matrices (..., size, size) that hold `values` (..., count) at `rows` and `columns`."""
    values = values.expand(*values.shape[:-1], len(rows))
    *batch, entry = torch.ones_like(values).nonzero().T
    indices, shape = torch.stack([*batch, rows[entry], columns[entry]]), values.shape[:-1]
    return torch.sparse_coo_tensor(
        indices, values.flatten(), (*shape, size, size), check_invariants=True
    )
