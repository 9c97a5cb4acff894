"""A chip's Hamiltonian and operators on a finite set of states, in the dressed basis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_qpronto.devices.chips.dressing import dress
from torch_qpronto.devices.chips.modes import lowering
from torch_qpronto.devices.constants import Values, relaxation, scaled
from torch_qpronto.model.finer import SizeError

if TYPE_CHECKING:
    from torch_qpronto.devices.chips.chip import Chip

MOST_STATES = 2000
LEAST_WEIGHT = 0.6  # of a bare state in its dressed one. On resonance it is ½

State = tuple[int, ...]  # the level of each mode


def product_states(levels: Sequence[int], most_quanta: float) -> list[State]:
    """All that hold at most so many quanta, with the first mode as the most significant."""
    states: list[State] = [()]
    for count in levels:
        states = [
            (*state, level)
            for state in states
            for level in range(int(min(count, most_quanta - sum(state) + 1, MOST_STATES + 1)))
        ]
        if len(states) > MOST_STATES:
            raise SizeError(
                f"This chip's model would have over {MOST_STATES} states. Make a Chip of only the "
                "modes that the gate touches, or give some of them fewer levels."
            )
    return states


def state_name(state: State) -> str:
    return ("," if max(state) > 9 else "").join(map(str, state))


class Circuit:
    """Level k is the dressed state that is most like the bare `states[k]`. Energies are in GHz."""

    def __init__(self, chip: Chip, values: Values, states: list[State]) -> None:
        self.chip, self.values, self.states = chip, values, states
        table = torch.tensor(states)
        self.quanta = table.sum(1).double()
        self._levels = dict(zip(chip.modes, table.T, strict=True))
        self._changes = (table[:, None] != table).sum(-1)  # how many modes differ
        self._charges: dict[str, Tensor] = {}

        energies = torch.zeros(())
        for name, mode in chip.modes.items():
            own, self._charges[name] = mode.spectrum(self.of(name), self._count(name))
            energies = energies + own[..., self._levels[name]]
        hamiltonian = energies.diag_embed()
        for (first, second), key in chip.coupling_names.items():
            hamiltonian = hamiltonian + scaled(values[key], self._coupling(first, second))
        self.bare_hamiltonian = hamiltonian
        kets, self.hamiltonian = dress(hamiltonian)
        # Rounding aside, quanta are conserved. Exact zeros keep the operators sparse.
        kets = kets * (self.quanta[:, None] == self.quanta) if chip.is_ladder else kets
        self.kets = kets.to(torch.complex128)

    def of(self, mode: str) -> Values:
        """The constants of one mode, by their own names."""
        return {key: self.values[f"{mode}.{key}"] for key in self.chip.modes[mode].constants}

    def index(self, levels: Mapping[str, int]) -> int:
        """Of the dressed state with these levels, and the other modes in their ground states."""
        state = tuple(levels.get(name, 0) for name in self.chip.modes)
        place = self.states.index(state)
        weights = self.kets.detach()[..., place].abs().square().reshape(-1, len(self.states))
        worst = weights[weights[:, place].argmin()]
        if worst[place] < LEAST_WEIGHT:
            other = int(worst.index_fill(0, torch.tensor(place), 0).argmax())
            raise ValueError(
                f"The dressed state |{state_name(state)}⟩ of {', '.join(self.chip.modes)} cannot "
                f"be labelled: it is {worst[place]:.0%} of that bare state, and {worst[other]:.0%} "
                f"of |{state_name(self.states[other])}⟩. Those two are resonant: detune the modes, "
                "or lower their coupling."
            )
        return place

    def energy(self, levels: Mapping[str, int]) -> Tensor:
        """Of that dressed state, above the ground state."""
        place = self.index(levels)
        return (self.hamiltonian[..., place, place] - self.hamiltonian[..., 0, 0]).real

    def lowering(self, mode: str) -> Tensor:
        return self._dressed(mode, lowering(self._count(mode)))

    def number(self, mode: str) -> Tensor:
        return self._dressed(mode, torch.arange(self._count(mode)).diag())

    def charge(self, mode: str) -> Tensor:
        return self._dressed(mode, self._charges[mode])

    def jumps(self) -> dict[str, Tensor]:
        jumps: dict[str, Tensor] = {}
        for name in self.chip.modes:
            own = self.of(name)
            kinds = relaxation(own.get("t1"), own.get("t2"), self.lowering(name), self.number(name))
            jumps |= {f"{name} {kind}": jump for kind, jump in kinds.items()}
        return jumps

    def _coupling(self, first: str, second: str) -> Tensor:
        """a†b + ab†, or with a fluxonium the whole product of the charges."""
        product = self._spread(first, self._charges[first]) * self._only(first, second)
        product = product * self._spread(second, self._charges[second])
        if self.chip.modes[first].is_ladder and self.chip.modes[second].is_ladder:
            return product * (self.quanta[:, None] == self.quanta)
        return product

    def bare(self, mode: str, matrix: Tensor) -> Tensor:
        """One mode's `matrix`, on the bare states."""
        return self._spread(mode, matrix) * self._only(mode)

    def _dressed(self, mode: str, matrix: Tensor) -> Tensor:
        return self.kets.mH @ self.bare(mode, matrix).to(self.kets.dtype) @ self.kets

    def _spread(self, mode: str, matrix: Tensor) -> Tensor:
        """The entry of one mode's `matrix` for each pair of states."""
        levels = self._levels[mode]
        return matrix[..., levels[:, None], levels]

    def _only(self, *modes: str) -> Tensor:
        """The pairs of states that agree in all other modes."""
        own = [self._levels[name][:, None] != self._levels[name] for name in modes]
        return self._changes == torch.stack(own).sum(0)

    def _count(self, mode: str) -> int:
        return max(2, int(self._levels[mode].max()) + 1)
