"""Problems from what a data sheet says: superconducting chips, nuclear spins and Rydberg atoms."""

from torch_qpronto.devices.atoms import Atoms
from torch_qpronto.devices.chips.chip import Chip
from torch_qpronto.devices.chips.drives import Drive, FluxDrive
from torch_qpronto.devices.chips.modes import Coupler, Fluxonium, Resonator, Transmon
from torch_qpronto.devices.spins import Spins, ppm
from torch_qpronto.devices.standard import bb1, corpse, drag, hyperbolic_secant, wurst

__all__ = [
    "Atoms",
    "Chip",
    "Coupler",
    "Drive",
    "FluxDrive",
    "Fluxonium",
    "Resonator",
    "Spins",
    "Transmon",
    "bb1",
    "corpse",
    "drag",
    "hyperbolic_secant",
    "ppm",
    "wurst",
]
