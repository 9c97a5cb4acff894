"""What a device adds to its waveforms, so that a file plays the whole gate."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Carrier:
    """A carrier on one port. It plays Re[(I + iQ) e^{i(2πft + φ)}], and φ starts at zero."""

    name: str
    port: str
    frequency: float = 0.0  # f, in Hz
    correction: float | None = None  # added to φ after the pulse: a qubit's virtual Z
    is_mixed: bool = True  # whether its port has I and Q, as a flux line's has not


@dataclass(frozen=True)
class Register:
    """Rydberg atoms."""

    positions: list[list[float]]  # x, y and z in µm
    c6: float  # in rad µm⁶/µs
    z_angles: list[float]  # the phase that a gate leaves on each atom's g, if it is a gate


@dataclass(frozen=True)
class Schedule:
    gate: str = "pulse"
    qubits: tuple[int, ...] = (0,)
    frames: tuple[Carrier, ...] = ()  # one for each channel, then those that only take a correction
    delays: tuple[float, float] = (0.0, 0.0)  # before and after the waveforms, in seconds
    register: Register | None = None
